"""What the state machines need from storage and from the network, without depending on either."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING, NamedTuple, Protocol, overload

import numpy as np
from numpy.typing import NDArray

from idnc_net.errors import TransferError
from idnc_net.events import Notice
from idnc_net.protocol.blockmap import BlockMap
from idnc_net.protocol.wire.headers import Address, Buffer
from idnc_net.protocol.wire.messages import Offer, Phase
from idnc_net.protocol.wire.xor_packets import Stretch

if TYPE_CHECKING:
    from idnc_net.protocol.cache import Cache

Offsets = NDArray[np.uint32]
# What a receiver with no old data needs: every chunk that is neither zeros nor a repeat.
NEEDS_ALL = b"\x01"


class Unreadable(TransferError):
    """A store cannot give a block that it has reported as held. Its next report says so."""


class Demand(NamedTuple):
    """What a sender's receivers are waiting for, so that its source prepares the right blocks."""

    floor: int  # no data block below this one will be asked for again
    cursor: int  # how far the first pass has got
    preparing: bool = False  # someone compares its disk, and so needs every digest soon
    rate: float = inf  # bytes a second that the network takes
    needs: Sequence[bytes] = ()  # one for each receiver that needs blocks: its `Store.needs`


@dataclass
class Savings:
    """Bytes of the content that did not have to be sent, by cause."""

    present: int = 0  # no receiver needed them
    zeros: int = 0
    repeats: int = 0
    compression: int = 0


class Source(ABC):
    """A sender's blocks. Any method may raise TransferError, which ends the transfer."""

    offer: Offer
    meta_ready: int  # manifest and digest blocks below this one can be read
    data_ready: int  # and so can data blocks from `oldest` up to this one
    oldest: int
    size: int  # bytes so far
    ended: bool = True  # False while a stream may still grow
    growing: bool = False  # more blocks of files are being prepared
    prepared: bool = True  # False until all that NEEDS_ALL stands for is below `data_ready`

    @abstractmethod
    def read(self, first: int, count: int) -> Buffer:
        """Whole blocks, padded with zeros where the content ends."""

    def in_memory(self, first: int, end: int) -> list[Stretch]:
        """What it has at hand of the range that a batch of XORs spans. The rest is `read`."""
        return []

    @abstractmethod
    def advance(self, now: float, demand: Demand) -> None:
        """Make more blocks ready. Work that takes long goes on in the background."""

    def savings(self) -> Savings:
        return Savings()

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
        self.rejected_end = 0  # the blocks that failed lie below this
        self.floor = 0
        self.done_bytes = 0
        self.total_bytes = 0
        self.wanted_blocks = 0  # of data, from the start to the end, or a guess; 0 if unknown
        self.paths: tuple[str, ...] = ()  # once DONE
        self.changed = True  # once DONE: False if everything was already as it should be
        self.signer: str | None = None  # the fingerprint of the trusted key that signed it
        self.cache: Cache | None = None  # if set, blocks should arrive there
        # If set, wanted data blocks are pinned there in place of `write`, and it gets their page.
        self.note_pinned: Callable[[int], None] | None = None
        self.working = False  # a job may yet change `blocks` or `phase`
        self.unhurried = False  # that job's result can wait until more packets are read
        self.sated = False  # every block that it needs is here, unless one proves damaged
        self.needs = b""  # for the source: what has yet to become blocks
        self.room: int | None = None  # how many more blocks a disk that lags can take
        self.stalled = ""  # the disk that has not answered for some seconds
        self.notices: list[Notice] = []  # whoever shows them empties the list

    @abstractmethod
    def write(self, first: int, data: memoryview) -> None:
        """Keep consecutive wanted blocks and mark them as held, as far as `room` goes."""

    @abstractmethod
    def read(self, block: int) -> Buffer:
        """A held block. May raise Unreadable, which ends nothing."""

    @abstractmethod
    def work(self, now: float) -> bool:
        """Do a bounded piece of checking. True if more is waiting."""

    @abstractmethod
    def close(self) -> None: ...


class Arrival(NamedTuple):
    origin: Address
    time: float  # when the host got the datagram, which may be well before it was read
    drops: int  # how many the socket had dropped by then


class Datagrams(Sequence[Buffer]):
    """Datagrams in one buffer. The compiled loop needs no object for each."""

    def __init__(self, memory: memoryview, starts: Offsets, lengths: Offsets) -> None:
        self.memory, self.starts, self.lengths = memory, starts, lengths

    def __len__(self) -> int:
        return len(self.lengths)

    @overload
    def __getitem__(self, index: int) -> Buffer: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Buffer]: ...

    def __getitem__(self, index: int | slice) -> Buffer | Sequence[Buffer]:
        if isinstance(index, slice):
            return Datagrams(self.memory, self.starts[index], self.lengths[index])
        start = self.starts.item(index)
        return self.memory[start : start + self.lengths.item(index)]

    def __iter__(self) -> Iterator[Buffer]:
        spans = zip(self.starts.tolist(), self.lengths.tolist(), strict=True)
        return (self.memory[start : start + length] for start, length in spans)


class Batch(Protocol):
    """Datagrams read in one go. Their memory is reused, so whatever is kept must be copied."""

    @property
    def datagrams(self) -> Sequence[Buffer]: ...

    @property
    def buffer_size(self) -> int: ...

    def arrival(self, position: int) -> Arrival: ...
