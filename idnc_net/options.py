"""The settings of both sides, with their defaults and checks. Flags and keywords share them."""

import math
import os
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

from idnc_net.errors import UsageError
from idnc_net.events import Event
from idnc_net.keys.shared import read_secret
from idnc_net.units import parse_rate

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer

PathName = str | os.PathLike[str]
P = ParamSpec("P")
Options = TypeVar("Options")
First = TypeVar("First")
Result = TypeVar("Result")

# Below this, beacons alone would pass the cap.
_MIN_RATE = 50e3
# A peer may be silent for a few beacons or ACKs without anything being wrong.
_MIN_TIMEOUT = 0.5


def check_range(name: str, value: float | None, low: float, high: float = math.inf) -> None:
    if value is not None and not (low <= value <= high and math.isfinite(value)):
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise UsageError(f"{name} must be {allowed}, not {value:g}")


def _address(name: str, text: str) -> IPv4Address | IPv6Address:
    try:
        return ip_address(text)
    except ValueError:
        raise UsageError(f"{name} must be an IP address, not {text!r}") from None


@dataclass(frozen=True, kw_only=True)
class CommonOptions:
    group: str = "239.1.1.1"
    port: int = 7650
    interface: str | None = None
    key_file: PathName | None = None
    timeout: float = 30.0
    name: str | None = None
    dscp: int = 0
    on_event: Callable[[Event], None] | None = None

    def __post_init__(self) -> None:
        if not self.address.is_multicast:
            raise UsageError(f"group {self.group} is not a multicast address, such as 239.1.1.1")
        if "%" in self.group:
            raise UsageError(f"group {self.group} has a zone: name that with --interface")
        if self.interface == "":
            raise UsageError("interface must not be empty")
        check_range("port", self.port, 1, 65535)
        check_range("timeout", self.timeout, _MIN_TIMEOUT)
        check_range("dscp", self.dscp, 0, 63)

    @property
    def address(self) -> IPv4Address | IPv6Address:
        return _address("group", self.group)

    def emit(self, event: Event) -> None:
        if self.on_event:
            self.on_event(event)

    def sealer(self) -> "Sealer | None":
        if self.key_file is None:
            return None
        from idnc_net.protocol.wire.sealing import Sealer  # slow to import, and often not needed

        return Sealer(read_secret(self.key_file))


@dataclass(frozen=True, kw_only=True)
class SendOptions(CommonOptions):
    receivers: int | None = None
    wait: float = 30.0
    rate: float | str | None = None
    ttl: int = 1
    scheduler: str = "mwvs"
    norm: float = 3.0
    block_size: int | None = None
    in_step: bool = False
    secondary: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("wait", self.wait, 0)
        check_range("ttl", self.ttl, 0, 255)
        if self.rate is not None:
            check_range("rate, in bit/s,", self.bits_per_second, _MIN_RATE)
        if self.name is not None and (self.name in ("", ".", "..") or "/" in self.name):
            raise UsageError(f"name must be a plain file name, not {self.name!r}")

    @property
    def bits_per_second(self) -> float:
        if self.rate is None:
            return math.inf
        return parse_rate(self.rate) if isinstance(self.rate, str) else self.rate


@dataclass(frozen=True, kw_only=True)
class ReceiveOptions(CommonOptions):
    output: PathName = "received"
    once: bool = False
    only: str | Sequence[str] = ()
    to: PathName | None = None
    source: str | None = None
    # A third of a second at 100 Mbit/s, after the kernel's overhead.
    socket_buffer: int = 8 << 20
    # Outlasts the span of a sender's repairs.
    side_store: int = 32 << 20
    loss: float = 0.0
    loss_burst: float | None = None
    ack_loss: float = 0.0
    seed: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("loss", self.loss, 0, 1)
        check_range("ack-loss", self.ack_loss, 0, 1)
        check_range("socket-buffer", self.socket_buffer, 64e3, 1e9)
        check_range("side-store", self.side_store, 0)
        check_range("loss-burst", self.loss_burst, 1)
        if self.loss_burst is not None and 0 < self.loss < 1:  # bursts need gaps between them
            least = round(self.loss / (1 - self.loss), 6)
            check_range(f"loss-burst, for a loss of {self.loss:g},", self.loss_burst, least)
        source = self.source_address
        if source and (source.is_multicast or source.version != self.address.version):
            raise UsageError(f"source must be a host's IPv{self.address.version} address")

    @property
    def source_address(self) -> IPv4Address | IPv6Address | None:
        return None if self.source is None else _address("source", self.source)


Running = Coroutine[Any, Any, Result]


def keywords_of(
    options: Callable[P, Options],
) -> Callable[
    [Callable[[First, Options], Running[Result]]], Callable[Concatenate[First, P], Running[Result]]
]:
    """Let a function that takes an options object be called with its fields, fully typed."""

    def decorate(
        function: Callable[[First, Options], Running[Result]],
    ) -> Callable[Concatenate[First, P], Running[Result]]:
        async def call(first: First, /, *args: P.args, **keywords: P.kwargs) -> Result:
            return await function(first, options(*args, **keywords))

        for attribute in ("__module__", "__name__", "__qualname__", "__doc__"):
            setattr(call, attribute, getattr(function, attribute))
        return call

    return decorate
