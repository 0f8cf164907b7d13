"""The settings of a receiver."""

import os
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from ipaddress import IPv4Address, IPv6Address
from typing import TYPE_CHECKING

from idnc_net.errors import UsageError, describe
from idnc_net.options.common import (
    CommonOptions,
    PathName,
    check_range,
    expand_home,
    parse_address,
    refuse_with,
    several,
)

if TYPE_CHECKING:
    from idnc_net.keys.signing import Trust

# Each comparison is a join that every other receiver of the group hears answered.
_MIN_RECHECK = 0.5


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


@dataclass(frozen=True)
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
    atomic: bool = False
    recheck: float | None = None
    unordered: bool = False
    image: PathName | None = None
    read_back: bool = True
    loss_trace: PathName | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("loss", self.loss, 0, 1)
        check_range("ack-loss", self.ack_loss, 0, 1)
        check_range("socket-buffer", self.socket_buffer, 64e3, 1e9)
        check_range("recheck", self.recheck, _MIN_RECHECK)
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
            refuse_with("--to", why, archive=self.archive, delete=self.delete, atomic=self.atomic)
        if self.recheck is not None:
            why = "such a receiver ends after one transfer"
            refuse_with("--recheck", why, once=self.once, to=self.to, image=self.image)
        if self.image is not None:
            refuse_with(
                "--image",
                "it takes one disk image",
                to=self.to is not None,
                only=self.only,
                archive=self.archive,
                delete=self.delete,
                atomic=self.atomic,
            )
        if self.sender_endpoint and self.one_way:
            refuse_with("--one-way", "such a receiver transmits nothing", sender=self.sender)
        for path in self.reuse_paths:
            try:
                os.stat(path)
            except (OSError, ValueError) as error:
                raise UsageError(f"cannot reuse {path}: {describe(error)}") from None
        self._expand("output", "to", "image", "loss_trace")

    @property
    def reuse_paths(self) -> tuple[str, ...]:
        return tuple(os.fspath(expand_home(path)) for path in several(self.reuse))

    @property
    def trust_paths(self) -> tuple[str, ...]:
        return tuple(os.fspath(expand_home(path)) for path in several(self.trust))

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
        return None if self.source is None else parse_address("source", self.source)
