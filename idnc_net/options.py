"""The settings of both sides, with their defaults and checks. Flags and keywords share them."""

import math
import os
import re
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import KW_ONLY, replace
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

from idnc_net.errors import UsageError, describe
from idnc_net.events import Event, Listening, Offered
from idnc_net.frozen import frozen
from idnc_net.keys.shared import read_secret
from idnc_net.units import parse_rate

if TYPE_CHECKING:
    from idnc_net.keys.signing import Signer, Trust
    from idnc_net.protocol.wire.sealing import Sealer

PathName = str | os.PathLike[str]
P = ParamSpec("P")
Options = TypeVar("Options")
First = TypeVar("First")
Item = TypeVar("Item", bound=PathName)
Result = TypeVar("Result")

# Below this, beacons alone would pass the cap.
_MIN_RATE = 50e3
# A peer may be silent for a few beacons or ACKs without anything being wrong.
_MIN_TIMEOUT = 0.5
# Parity for more loss than this would be over ten times the data.
_MAX_EXPECTED_LOSS = 0.9


def check_range(name: str, value: float | None, low: float, high: float = math.inf) -> None:
    if value is not None and not (low <= value <= high and math.isfinite(value)):
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise UsageError(f"{name} must be {allowed}, not {value:g}")


def expand_home(path: PathName) -> PathName:
    """No shell expands the `~` of a config file's value, a keyword or `--output=~/in`."""
    return os.path.expanduser(path) if os.fspath(path)[:1] == "~" else path


def _several(value: Item | Sequence[Item] | None) -> tuple[Item, ...]:
    """A repeatable option's values, each once. One value needs no list around it."""
    values = [value] if isinstance(value, str | os.PathLike) else value or ()
    return tuple(dict.fromkeys(values))


def _refuse_with(mode: str, why: str, **given: object) -> None:
    for name, value in given.items():
        if value:
            raise UsageError(f"--{name.replace('_', '-')} does not go with {mode}: {why}")


def _endpoint(text: str) -> tuple[str, int | None]:
    """From HOST, HOST:PORT, an IPv6 address, or [ADDRESS]:PORT."""
    match = re.fullmatch(r"(?:\[([^\s\[\]]+)\]|([^\s\[\]:/]+))(?::([0-9]{1,9}))?", text)
    if match:
        port = None if match[3] is None else int(match[3])
        check_range("the sender's port", port, 1, 65535)
        return match[1] or match[2], port
    try:
        return str(IPv6Address(text)), None
    except ValueError:
        raise UsageError(f"sender must be HOST, HOST:PORT or [IPV6]:PORT, not {text!r}") from None


def _address(name: str, text: str) -> IPv4Address | IPv6Address:
    try:
        return ip_address(text)
    except ValueError:
        raise UsageError(f"{name} must be an IP address, not {text!r}") from None


@frozen
class CommonOptions:
    _: KW_ONLY
    group: str = "239.1.1.1"
    port: int = 7650
    interface: str | Sequence[str] | None = None
    key_file: PathName | None = None
    timeout: float = 30.0
    name: str | None = None
    dscp: int = 0
    one_way: bool = False
    on_event: Callable[[Event], None] | None = None

    def __post_init__(self) -> None:
        if not self.address.is_multicast:
            raise UsageError(f"group {self.group} is not a multicast address, such as 239.1.1.1")
        if "%" in self.group:
            raise UsageError(f"group {self.group} has a zone: name that with --interface")
        if "" in self.interfaces:
            raise UsageError("interface must not be empty")
        self._expand("key_file")
        check_range("port", self.port, 1, 65535)
        check_range("timeout", self.timeout, _MIN_TIMEOUT)
        check_range("dscp", self.dscp, 0, 63)

    def _expand(self, *names: str) -> None:
        for name in names:
            if (path := getattr(self, name)) is not None:
                object.__setattr__(self, name, expand_home(path))

    @property
    def interfaces(self) -> tuple[str, ...]:
        """The names or addresses that were asked for. Empty leaves the choice to us."""
        return _several(self.interface)

    @property
    def address(self) -> IPv4Address | IPv6Address:
        return _address("group", self.group)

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


@frozen
class SendOptions(CommonOptions):
    _: KW_ONLY
    receivers: int | None = None
    wait: float = 30.0
    rate: float | str | None = None
    ttl: int = 1
    scheduler: str = "mwvs"
    norm: float = 3.0
    block_size: int | None = None
    in_step: bool = False
    secondary: bool = True
    compress: bool = True
    exclude: str | Sequence[str] = ()
    dry_run: bool = False
    expect_loss: float = 0.05
    rounds: int = 1  # 0: until stopped
    unicast: bool = False
    hosts: PathName | None = None
    sign: PathName | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("wait", self.wait, 0)
        check_range("ttl", self.ttl, 0, 255)
        if self.rate is not None:
            check_range("rate, in bit/s,", self.bits_per_second, _MIN_RATE)
        if self.name is not None and (self.name in ("", ".", "..") or "/" in self.name):
            raise UsageError(f"name must be a plain file name, not {self.name!r}")
        if "" in self.excludes:
            raise UsageError("exclude must not be empty")
        check_range("expect-loss", self.expect_loss, 0, _MAX_EXPECTED_LOSS)
        check_range("rounds", self.rounds, 0)
        self._check_one_way()
        self._expand("hosts", "sign")

    def _check_one_way(self) -> None:
        if not self.one_way:
            for name in ("expect_loss", "rounds"):
                if getattr(self, name) != getattr(SendOptions, name):
                    raise UsageError(f"--{name.replace('_', '-')} works only with --one-way")
            return
        _refuse_with(
            "--one-way",
            "it needs answers from the receivers",
            receivers=self.receivers,
            hosts=self.hosts,
            unicast=self.unicast,
            dry_run=self.dry_run,
            in_step=self.in_step,
        )
        if self.rate is None:
            raise UsageError("--one-way needs --rate, because no receiver can say what it can take")

    @property
    def _signed(self) -> bool:
        return self.sign is not None

    def signer(self) -> "Signer | None":
        if self.sign is None:
            return None
        from idnc_net.keys.files import read_signer

        return read_signer(self.sign)

    @property
    def excludes(self) -> tuple[str, ...]:
        return _several(self.exclude)

    @property
    def bits_per_second(self) -> float:
        if self.rate is None:
            return math.inf
        return parse_rate(self.rate) if isinstance(self.rate, str) else self.rate


@frozen
class ReceiveOptions(CommonOptions):
    _: KW_ONLY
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
    reuse: PathName | Sequence[PathName] = ()
    archive: bool = False
    delete: bool = False
    sender: str | None = None
    trust: PathName | Sequence[PathName] = ()
    allow_older: bool = False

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
        if self.to is not None:
            why = "it applies to the files in an output folder"
            _refuse_with("--to", why, archive=self.archive, delete=self.delete)
        if self.sender_endpoint and self.one_way:
            _refuse_with("--one-way", "such a receiver transmits nothing", sender=self.sender)
        for path in self.reuse_paths:
            try:
                os.stat(path)
            except (OSError, ValueError) as error:
                raise UsageError(f"cannot reuse {path}: {describe(error)}") from None
        self._expand("output", "to")

    @property
    def reuse_paths(self) -> tuple[str, ...]:
        return tuple(os.fspath(expand_home(path)) for path in _several(self.reuse))

    @property
    def trust_paths(self) -> tuple[str, ...]:
        return tuple(os.fspath(expand_home(path)) for path in _several(self.trust))

    @property
    def _signed(self) -> bool:
        return bool(self.trust_paths)

    def trusted(self) -> "Trust | None":
        if not self.trust_paths:
            return None
        from idnc_net.keys.files import read_public_keys
        from idnc_net.keys.signing import Trust

        return Trust(key for path in self.trust_paths for key in read_public_keys(path))

    @property
    def sender_endpoint(self) -> tuple[str, int | None] | None:
        """The host to ask directly, and its port if one was named."""
        return None if self.sender is None else _endpoint(self.sender)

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
