"""What both ends of a live feed tell their owners. Counts are of messages; times are seconds."""

from dataclasses import dataclass

from idnc_net.events import Event


@dataclass(frozen=True)
class FeedReceiverStatus:
    """One receiver of a feed, as its sender last heard."""

    name: str
    address: str
    delivered: int
    repaired: int
    late: int
    lost: int
    delay: float | None
    loss: float  # the share of packets that it misses, before repair
    round_trip: float


@dataclass(frozen=True)
class FeedStarted(Event):
    """A receiver has begun to follow a sender."""

    kind = "feed_started"
    session: str
    name: str
    sender: str
    latency: float


@dataclass(frozen=True)
class FeedStatus(Event):
    """Comes once a second. Counts run from the program's start; a sender adds its receivers'."""

    kind = "feed_status"
    session: str
    name: str
    delivered: int
    repaired: int  # the part of `delivered` that needed a repair
    late: int  # whole, but past the deadline or not read in time, and so not delivered
    lost: int  # never whole
    delay: float | None  # the last second's median; a sender gives its slowest receiver's
    worst_delay: float | None
    rate: float  # bit/s: what was delivered, or what a sender put on the wire
    sent: int = 0  # this field and the rest are filled in by senders only
    dropped: int = 0  # for want of room under --rate, or while the sender stood still
    source_packets: int = 0
    repair_packets: int = 0
    wire_bytes: int = 0
    receivers: int = 0
    worst: tuple[FeedReceiverStatus, ...] = ()  # those that have missed the most


@dataclass(frozen=True)
class FeedEnded(Event):
    """A sender has ended, or a receiver has stopped following one."""

    kind = "feed_ended"
    reason: str | None  # None if the sender's input ended
    status: FeedStatus
