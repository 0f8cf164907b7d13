"""The settings of a feed's two ends: which of the commands' options work, and what `live` means."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from ipaddress import ip_address
from typing import ClassVar, NamedTuple
from urllib.parse import urlsplit

from idnc_net.errors import UsageError
from idnc_net.options import CommonOptions, ReceiveOptions, SendOptions
from idnc_net.protocol.live.packets import MAX_LATENCY, MIN_LATENCY

PIPE = "-"
# Every other option is refused, so a new one is too, until it is made to work.
_BOTH = {"group", "port", "interface", "key_file", "timeout", "name", "dscp", "live", "trace"}
_SENDER = {"latency", "rate", "ttl", "scheduler", "norm", "block_size", "unicast"}
_RECEIVER = {"unordered", "once", "source", "sender", "socket_buffer"}
_EXPERIMENTS = {"loss", "loss_burst", "loss_trace", "ack_loss", "seed"}
_WORKING = {"on_event", *_BOTH, *_SENDER, *_RECEIVER, *_EXPERIMENTS}
_UNSIGNED = "feeds are not signed, so use --key-file"
_NO_WAITING = "a feed waits for nobody"
_REASONS = {
    **dict.fromkeys(("trust", "sign"), _UNSIGNED),
    **dict.fromkeys(("receivers", "wait", "in_step"), _NO_WAITING),
    **dict.fromkeys(("one_way", "expect_loss", "rounds"), "its repairs need answers"),
    "hosts": "a feed goes to whoever listens",
}


class UdpEndpoint(NamedTuple):
    host: str  # "" for every address of this host
    port: int

    def __str__(self) -> str:
        return f"udp://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


def refuse_for_feed(given: Mapping[str, object], defaults: Mapping[str, object]) -> None:
    """An option that only turns off what is off anyway asks for nothing, and may stay."""
    for name, value in given.items():
        if (
            name in defaults
            and name not in _WORKING
            and (value or (defaults[name] and value is not None))
        ):
            flag = ("no-" if value is False else "") + name.replace("_", "-")
            why = _REASONS.get(name, "it applies to transfers of files")
            raise UsageError(f"--{flag} does not go with --live: {why}")


def defaults_of(options: type[CommonOptions]) -> dict[str, object]:
    return {field.name: field.default for field in fields(options)}


def _udp_endpoint(options: CommonOptions) -> UdpEndpoint | None:
    text = options.live
    if text is None or text == PIPE:
        return None
    try:
        url = urlsplit(str(text).strip())
        endpoint = UdpEndpoint(url.hostname or "", url.port or 0)
    except ValueError:
        url = None
    # Players write an @ before an address that they listen on.
    if not url or url.scheme != "udp" or not endpoint.port or url.username or url.path.strip("/"):
        raise UsageError(f"--live takes udp://HOST:PORT, udp://[IPV6]:PORT or -, not {text!r}")
    if url.query or url.fragment:
        raise UsageError(f"--live takes no parameters after the port: write {endpoint}")
    try:
        looped = (ip_address(endpoint.host), endpoint.port) == (options.address, options.port)
    except ValueError:
        looped = False
    if looped:
        raise UsageError(f"--live {endpoint} is the feed's own --group and --port: change one")
    return endpoint


@dataclass(frozen=True)
class PublishOptions(SendOptions):
    for_feed: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _udp_endpoint(self)
        if not MIN_LATENCY <= self.latency <= MAX_LATENCY:
            raise UsageError(
                f"latency must be between {MIN_LATENCY * 1000:g}ms and {MAX_LATENCY:g}s, "
                f"not {self.latency:g}s; a plain number is seconds"
            )

    @property
    def udp(self) -> UdpEndpoint | None:
        return _udp_endpoint(self)


@dataclass(frozen=True)
class SubscribeOptions(ReceiveOptions):
    for_feed: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.udp and not self.udp.host:
            raise UsageError(
                f"--live needs a host to send to, such as udp://127.0.0.1:{self.udp.port}"
            )

    @property
    def udp(self) -> UdpEndpoint | None:
        return _udp_endpoint(self)
