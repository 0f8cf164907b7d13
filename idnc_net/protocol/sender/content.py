"""What a transfer sends, and where to."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from idnc_net.protocol.contracts.source import Source
from idnc_net.protocol.wire.headers import Address

_ETHERNET_HEADER = 14
IP_AND_UDP = {4: 28, 6: 48}


class Content(Protocol):
    """Files or a stream, which each session turns into blocks in its own way."""

    @property
    def formats(self) -> Sequence[int]:
        """The best first."""

    def open(self, content_format: int, block_size: int, /) -> Source:
        """May be slow, so worker threads call it, even several at once."""

    def close(self) -> None: ...


class Route(NamedTuple):
    """Where datagrams go, or came from."""

    address: Address
    socket: int = 0  # which of the sender's sockets
    local: str = ""  # the sender's own address, if replies must come from the one that was asked

    @property
    def framing(self) -> int:
        """The bytes of headers around a datagram."""
        return _ETHERNET_HEADER + IP_AND_UDP[6 if ":" in self.address[0] else 4]


class Group(NamedTuple):
    """The multicast group on one interface."""

    route: Route
    block_size: int
