"""What the state machines need from storage and from the network, without depending on either."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from idnc_net.protocol.blockmap import BlockMap
from idnc_net.protocol.wire.headers import Address, Buffer
from idnc_net.protocol.wire.messages import Offer, Phase


class Source(ABC):
    """A sender's blocks. Any method may raise TransferError, which ends the transfer."""

    offer: Offer
    meta_ready: int  # manifest and digest blocks below this one can be read
    data_ready: int  # and so can data blocks from `oldest` up to this one
    oldest: int
    size: int  # bytes so far
    ended: bool = True  # False while a stream may still grow

    @abstractmethod
    def read(self, first: int, count: int) -> Buffer:
        """Whole blocks, padded with zeros where the content ends."""

    @abstractmethod
    def advance(self, now: float, floor: int, cursor: int, hurry: bool) -> None:
        """Prepare what follows `cursor`, or with `hurry` all digests. Below `floor` is done."""

    @abstractmethod
    def close(self) -> None: ...


class Store(ABC):
    """A receiver's copy. It says what it wants in `blocks`, and may raise TransferError."""

    def __init__(self) -> None:
        self.blocks = BlockMap()
        self.phase = Phase.PREPARING
        self.accepted = False  # the manifest is sound, and something in it is wanted
        self.revision = 0  # counts changes that the sender cannot infer from what it sent
        self.rejected = 0  # counts failed hashes
        self.floor = 0
        self.done_bytes = 0
        self.total_bytes = 0
        self.paths: tuple[str, ...] = ()  # once DONE

    @abstractmethod
    def write(self, first: int, data: memoryview) -> None:
        """Keep consecutive blocks, all of them wanted, and mark them as held."""

    @abstractmethod
    def read(self, block: int) -> Buffer: ...

    @abstractmethod
    def work(self, now: float) -> bool:
        """Do a bounded piece of checking. True if more is waiting."""

    @abstractmethod
    def close(self) -> None: ...


class Arrival(NamedTuple):
    origin: Address
    time: float  # when the host got the datagram, which may be well before it was read
    drops: int  # how many the socket had dropped by then


class Batch(Protocol):
    """Datagrams read in one go. Their memory is reused, so whatever is kept must be copied."""

    @property
    def datagrams(self) -> Sequence[Buffer]: ...

    @property
    def buffer_size(self) -> int: ...

    def arrival(self, position: int) -> Arrival: ...
