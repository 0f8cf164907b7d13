"""What an experiment consists of. The field names are the keys of a scenario file."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import groupby
from typing import Any

FORMAT = 1  # of scenario files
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
    loss_trace: str = ""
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
    scheduler: str = ""
    generation: int | None = None
    args: tuple[str, ...] = ()

    @property
    def flags(self) -> list[str]:
        """What these settings add to its command line. `args` come last, and so win."""
        rate = self.rate and f"{self.rate:.0f}"
        named = {"--rate": rate, "--scheduler": self.scheduler, "--generation": self.generation}
        return [*(word for f, v in named.items() if v for word in (f, str(v))), *self.args]

    def flag(self, name: str) -> str | None:
        return flag_value(self.flags, name)


@dataclass(frozen=True, kw_only=True)
class Data:
    # Long enough to get past start-up, and still over in seconds.
    size: int = 20_000_000
    files: int = 1
    # A file or folder to send instead of noise, and a folder whose contents receivers start with.
    path: str = ""
    previous: str = ""
    # With versions, the sender watches the data, which changes that often, so many seconds apart.
    versions: int = 0
    every: float = 2.0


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


def as_document(scenario: Scenario) -> dict[str, Any]:
    """The tables of a scenario file that describes this one run, with every default spelled out."""

    def table(settings: Any) -> dict[str, Any]:
        items = asdict(settings).items()
        return {k: list(v) if isinstance(v, tuple) else v for k, v in items if v is not None}

    def fault(fault: Fault) -> dict[str, Any]:
        at = f"{fault.at.share * 100:.12g}%" if isinstance(fault.at, Progress) else fault.at
        return table(fault) | {"at": at}

    unused = ("size", "files") if scenario.data.path else ()
    return {
        "format": FORMAT,
        "seed": scenario.seed,
        "time_limit": scenario.time_limit,
        "data": {key: value for key, value in table(scenario.data).items() if key not in unused},
        "network": table(scenario.network),
        "sender": table(scenario.sender),
        "receivers": [
            {"count": len(list(alike))} | table(receiver)
            for receiver, alike in groupby(scenario.receivers)
        ],
        "faults": list(map(fault, scenario.faults)),
    }


def flag_value(words: Sequence[str], flag: str) -> str | None:
    """The last value that a command line gives a flag."""
    found = None
    for word, following in zip(words, [*words[1:], None], strict=False):
        name, equals, value = word.partition("=")
        if name == flag:
            found = value if equals else following
    return found


def receiver_names(count: int) -> list[str]:
    return [f"r{number}" for number in range(1, count + 1)]
