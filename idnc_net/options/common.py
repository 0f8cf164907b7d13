"""The settings that both sides have, and the checks that all settings use."""

import math
import os
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from datetime import timedelta
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import TYPE_CHECKING, Any, ClassVar, Concatenate, ParamSpec, TypeVar

from idnc_net.errors import UsageError
from idnc_net.events import Event, Listening, Offered
from idnc_net.keys.shared import read_secret
from idnc_net.text.units import parse_duration, parse_share, parse_size

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer

PathName = str | os.PathLike[str]
P = ParamSpec("P")
Options = TypeVar("Options")
First = TypeVar("First")
Item = TypeVar("Item", bound=PathName)
Result = TypeVar("Result")

# A peer may be silent for a few beacons or ACKs without anything being wrong.
_MIN_TIMEOUT = 0.5
# Keywords that may also be typed as on the command line, such as wait="1s".
_TYPED_AS: dict[str, Callable[[str], float]] = {
    **dict.fromkeys(("timeout", "wait", "settle", "wait_hooks"), parse_duration),
    **dict.fromkeys(("latency", "recheck"), parse_duration),
    **dict.fromkeys(("loss", "ack_loss", "expect_loss"), parse_share),
    **dict.fromkeys(("block_size", "socket_buffer", "side_store"), parse_size),
    **dict.fromkeys(("port", "dscp", "ttl", "receivers", "rounds", "seed"), int),
    **dict.fromkeys(("generation", "report_every"), int),
    **dict.fromkeys(("norm", "loss_burst"), float),
}


def check_range(name: str, value: float | None, low: float, high: float = math.inf) -> None:
    if value is not None and not (low <= value <= high and math.isfinite(value)):
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise UsageError(f"{name} must be {allowed}, not {value:g}")


def expand_home(path: PathName) -> PathName:
    """No shell expands the `~` of a config file's value, a keyword or `--output=~/in`."""
    return os.path.expanduser(path) if os.fspath(path)[:1] == "~" else path


def several(value: Item | Sequence[Item] | None) -> tuple[Item, ...]:
    """A repeatable option's values, each once. One value needs no list around it."""
    values = [value] if isinstance(value, str | os.PathLike) else value or ()
    return tuple(dict.fromkeys(values))


def refuse_with(mode: str, why: str, **given: object) -> None:
    for name, value in given.items():
        if value:
            raise UsageError(f"--{name.replace('_', '-')} does not go with {mode}: {why}")


def parse_address(name: str, text: str) -> IPv4Address | IPv6Address:
    try:
        return ip_address(text)
    except ValueError:
        raise UsageError(f"{name} must be an IP address, not {text!r}") from None


@dataclass(frozen=True)
class CommonOptions:
    for_feed: ClassVar[bool] = False

    _: KW_ONLY
    group: str = "239.1.1.1"
    port: int = 7650
    interface: str | Sequence[str] | None = None
    key_file: PathName | None = None
    timeout: float = 30.0
    name: str | None = None
    dscp: int = 0
    one_way: bool = False
    live: str | None = None
    trace: PathName | None = None
    on_event: Callable[[Event], None] | None = None

    def __post_init__(self) -> None:
        self._read_numbers()
        if not self.address.is_multicast:
            raise UsageError(f"group {self.group} is not a multicast address, such as 239.1.1.1")
        if "%" in self.group:
            raise UsageError(f"group {self.group} has a zone: name that with --interface")
        if "" in self.interfaces:
            raise UsageError("interface must not be empty")
        if self.one_way:
            refuse_with("--one-way", "its stripes are not traced", trace=self.trace is not None)
        self._expand("key_file", "trace")
        check_range("port", self.port, 1, 65535)
        check_range("timeout", self.timeout, _MIN_TIMEOUT)
        check_range("dscp", self.dscp, 0, 63)
        if self.live is not None and not self.for_feed:
            raise UsageError("live works only with publish() and subscribe()")
        for name in () if self.for_feed else ("latency", "unordered"):
            if getattr(self, name, None) != getattr(type(self), name, None):
                raise UsageError(f"--{name} works only with --live")

    def _read_numbers(self) -> None:
        for name, parse in _TYPED_AS.items():
            value = getattr(self, name, None)
            if isinstance(value, timedelta) and parse is parse_duration:
                value = value.total_seconds()
            try:
                if value is not None:
                    number = parse(value) if isinstance(value, str) else value
                    math.isfinite(number)
                    object.__setattr__(self, name, number)
            except UsageError as error:
                raise UsageError(f"{name}: {error}") from None
            except (ValueError, TypeError, OverflowError):
                raise UsageError(f"{name} must be a number, not {value!r}") from None

    def _expand(self, *names: str) -> None:
        for name in names:
            if isinstance(path := getattr(self, name), str | os.PathLike):
                object.__setattr__(self, name, expand_home(path))

    @property
    def interfaces(self) -> tuple[str, ...]:
        """The names or addresses that were asked for. Empty leaves the choice to us."""
        return several(self.interface)

    @property
    def address(self) -> IPv4Address | IPv6Address:
        return parse_address("group", self.group)

    @property
    def _signed(self) -> bool:
        return False

    def emit(self, event: Event) -> None:
        if isinstance(event, Listening | Offered):
            event = replace(event, keyed=self.key_file is not None, signed=self._signed)
        if self.on_event:
            self.on_event(event)

    def sealer(self) -> "Sealer | None":
        if self.key_file is None:
            return None
        from idnc_net.protocol.wire.sealing import Sealer  # slow to import, and often not needed

        return Sealer(read_secret(self.key_file))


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
