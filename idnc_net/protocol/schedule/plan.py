"""What a planner answers: a batch to send, or why it has none."""

from collections.abc import Sequence
from dataclasses import dataclass

from idnc_net.protocol.schedule.peer_state import Recipient
from idnc_net.protocol.schedule.repair import Work


@dataclass(frozen=True)
class Send:
    work: Work
    stale: Sequence[Recipient] = ()  # with their reports, the next batch would code better


@dataclass(frozen=True)
class NeedReports:
    """Nothing is known to be wanted, or too little to code well, until receivers report."""


@dataclass(frozen=True)
class NeedSource:
    """What is to be sent next is still being read or packed."""


@dataclass(frozen=True)
class Idle:
    """This turn went on skipping blocks that nobody wants. The next may find some."""


Plan = Send | NeedReports | NeedSource | Idle
