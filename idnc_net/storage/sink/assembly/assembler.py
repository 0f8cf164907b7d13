"""What every way of assembling a transfer's data has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from idnc_net.protocol.blocks.blockmap import BlockMap
from idnc_net.protocol.contracts.store import StoreEvent
from idnc_net.protocol.decoding.cache import Cache
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.messages import Offer
from idnc_net.storage.format.outline import Outline
from idnc_net.storage.sink.assembly.jobs import Jobs
from idnc_net.storage.sink.assembly.meta import MetaBlocks, Refetcher
from idnc_net.storage.sink.planning.memory import ChunkMemory, Recall
from idnc_net.storage.sink.read_back import Expected
from idnc_net.storage.sink.targets import Target

# Verifying this much takes about 2 ms. Then the socket gets its turn.
WORK_BYTES = 4 << 20


@dataclass(frozen=True)
class Context:
    blocks: BlockMap
    emit: Callable[[StoreEvent], None]
    offer: Offer
    cache: Cache
    meta: MetaBlocks
    refetcher: Refetcher
    jobs: Jobs
    reuse: Sequence[bytes]  # more places where wanted content may lie
    eager: bool  # the sender hears no reports, so every block is wanted until it is known
    memory: ChunkMemory | None
    recheck: bool = False  # nothing that is remembered counts

    def recall(self, outline: Outline) -> Recall:
        return Recall(self.memory, outline.chunk_size, recheck=self.recheck)


class Assembler(ABC):
    """The data blocks of one transfer. It is made in a job, and then lives on the event loop.

    The store reads its public fields into a `StoreStatus`, which explains them.
    """

    receiving = False  # what it wants is in the block map, so repairs may start
    done_bytes = total_bytes = compared_bytes = wanted_blocks = floor = 0
    needs = b""

    def __init__(self, context: Context, target: Target) -> None:
        self._context = context
        self._blocks, self._emit, self._jobs = context.blocks, context.emit, context.jobs
        self._target = target

    @property
    def room(self) -> int | None:
        return None

    @property
    def has_all_blocks(self) -> bool:
        return False

    @property
    def reread_bytes(self) -> int:
        """By `confirm`, so far."""
        return 0

    @abstractmethod
    def begin(self) -> None:
        """Say what is wanted."""

    @property
    @abstractmethod
    def complete(self) -> bool:
        """Everything is verified, and with the target."""

    @abstractmethod
    def write(self, first: int, data: memoryview) -> None: ...

    @abstractmethod
    def read(self, block: int) -> Buffer: ...

    @abstractmethod
    def work(self, now: float) -> bool:
        """True if more can be done at once."""

    def confirm(self) -> None:  # noqa: B027
        """Just before the commit, in a job: raise TransferError if the copy is no longer right."""

    def expected(self) -> Iterable[Expected]:
        """Once it is complete: what a disk must now hold."""
        raise NotImplementedError("it writes to no disk")

    def version(self) -> str | None:
        """Once it is complete, in a job."""
        return None

    def remember(self, committed: bool) -> None:  # noqa: B027
        """The target has committed its files, or else it is closed: note what they hold."""

    def close(self, resumable: bool) -> None:  # noqa: B027
        """If `resumable`, the transfer ends early: leave what a resume needs."""
