"""What a reception does in each phase.

A welcome leads from JOINING to PREPARING. The store then moves it on, up to DONE. An error leads
from any earlier phase to FAILED.
"""

import enum
from typing import NamedTuple

from idnc_net.protocol.wire.messages import Phase


class Alone(enum.Enum):
    """What becomes of a reception whose sender has ended, or has been silent for too long."""

    CLOSE = enum.auto()  # nothing was begun, so there is nothing to tell
    FAIL = enum.auto()
    GO_ON = enum.auto()  # the copy needs no more blocks
    LINGER = enum.auto()  # the outcome is settled, and waits a while for the sender to hear it


class Conduct(NamedTuple):
    running: bool  # its store is at work. Otherwise it waits for an answer, and ACKs each beacon.
    takes_blocks: bool
    alone: Alone


# fmt: off
CONDUCT = {
    Phase.JOINING:   Conduct(running=False, takes_blocks=False, alone=Alone.CLOSE),
    Phase.PREPARING: Conduct(running=True,  takes_blocks=True,  alone=Alone.FAIL),
    Phase.RECEIVING: Conduct(running=True,  takes_blocks=True,  alone=Alone.FAIL),
    Phase.FINISHING: Conduct(running=True,  takes_blocks=False, alone=Alone.GO_ON),
    Phase.DONE:      Conduct(running=False, takes_blocks=False, alone=Alone.LINGER),
    Phase.FAILED:    Conduct(running=False, takes_blocks=False, alone=Alone.LINGER),
}
# fmt: on
