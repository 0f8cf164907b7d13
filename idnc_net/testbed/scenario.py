"""What an experiment consists of. The field names are the keys of a scenario file."""

from dataclasses import dataclass

SENDER = "sender"
ETHERNET_MTU = 1500


@dataclass(frozen=True, kw_only=True)
class Link:
    """The way towards the receivers: one receiver's port, or the part that all of them share."""

    loss: float = 0.0
    loss_burst: float = 1.0
    rate: float | None = None
    # About one wide-area round trip, the usual rule for a router's buffer.
    queue: float = 0.05
    delay: float = 0.0
    jitter: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Network(Link):
    mtu: int = ETHERNET_MTU
    ipv6: bool = False
    full_size_only: bool = False
    tcp: str = ""


@dataclass(frozen=True, kw_only=True)
class Receiver(Link):
    feedback_loss: float | None = None
    path_mtu: int | None = None
    holds: float | None = None
    only: tuple[str, ...] = ()
    key: str | None = None
    unprivileged: bool = False
    args: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Sender:
    rate: float | None = None
    key: str = ""
    args: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Data:
    # Long enough to get past start-up, and still over in seconds.
    size: int = 20_000_000
    files: int = 1
    # A file or folder to send instead of noise, and a folder whose contents receivers start with.
    path: str = ""
    previous: str = ""


@dataclass(frozen=True)
class Progress:
    """A moment given as the share of the data that has arrived."""

    share: float


@dataclass(frozen=True, kw_only=True)
class Fault:
    action: str
    host: str
    at: float | Progress
    duration: float | None = None
    every: float | None = None


@dataclass(frozen=True, kw_only=True)
class Scenario:
    receivers: tuple[Receiver, ...]
    data: Data = Data()
    network: Network = Network()
    sender: Sender = Sender()
    faults: tuple[Fault, ...] = ()
    seed: int = 1
    # Several times the longest example; a run that hangs must still end.
    time_limit: float = 120.0


def receiver_names(count: int) -> list[str]:
    return [f"r{number}" for number in range(1, count + 1)]
