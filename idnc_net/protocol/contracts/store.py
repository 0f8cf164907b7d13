"""What a receiver needs from the copy that it makes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

from idnc_net.errors import TransferError
from idnc_net.events import Notice
from idnc_net.protocol.blocks.blockmap import BlockMap
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.messages import Phase

if TYPE_CHECKING:
    from idnc_net.protocol.decoding.cache import Cache


class Unreadable(TransferError):
    """A store cannot give a block that it has reported as held. Its next report says so."""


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
