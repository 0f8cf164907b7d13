"""How long a sender waits for each thing before it goes on without it.

Waiting saves air: what a late receiver holds or lacks changes the coding for everyone. So a single
transfer waits long. A daemon must not let one host delay the others, and waits only briefly.
"""

from dataclasses import dataclass
from math import inf


@dataclass(frozen=True)
class Patience:
    """All times are in seconds."""

    # Without a head count, this long after the last join is taken to mean that all are here.
    next_join: float = 0.2
    # From the first join to the start, however many more keep coming or are expected.
    all_joins: float = inf
    # A receiver that asks for unicast first listens for the group, and may lose a request or two.
    unicast_joins: float = 1.5
    # For a receiver on its way to a unicast session. It asks four times a second.
    unicast_path: float = 3.0
    # For receivers that compare their disks with the offer.
    comparing: float = 10.0
    # Or this share of the time that the quickest took to compare, if that is longer.
    comparing_share: float = 1.0
    # For frames that are packed ahead to be sent. Whoever asked for them may be gone.
    unsent_frames: float = 0.3
    # For every receiver's needs among newly listed chunks. Only a run that must repeat waits.
    all_needs: float = 0.0
    # For receivers to say that they hold new frames, which allows XORs.
    frame_reports: float = 1.0
    # For a source with no new blocks. After that, it may itself be waiting for the repairs.
    source: float = 1.0
    # For the next ACK of a large group under --rate. Longer would be slow to show a new bottleneck.
    acks: float = 1.5
    # For a receiver that is silent. Longer is more than a hiccup, and the others go on.
    silence: float = 1.0
    # For a receiver that keeps the group's window shut, before it is served apart.
    slowness: float = 0.7
    # Slow compared with the fastest receiver, and not with the median one.
    follows_fastest: bool = False
    # A stream's reader is waiting, so its losses gather for only this long before their repair.
    stream_repairs: float = 0.1
    # For hooks. Most that fail do so at once.
    hooks: float = 1.0
    # In round trips, for every report before the last repairs are coded.
    report_rounds: int = 3


# Together these leave a healthy host time to get a small change within three seconds.
DAEMON_PATIENCE = Patience(
    next_join=0.1,
    all_joins=0.3,
    unicast_joins=0.0,
    comparing=0.3,
    comparing_share=0.0,
    frame_reports=0.2,
    source=0.3,
    acks=0.5,
    silence=0.3,
    slowness=0.2,
    follows_fastest=True,
)
