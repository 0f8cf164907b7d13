"""A source and a store without a disk, so that a thousand receivers fit one process."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

from idnc_net.protocol.blocks.blockmap import HAS, LACKS, WANTS
from idnc_net.protocol.contracts.source import Demand, Source
from idnc_net.protocol.contracts.store import Store, StoreStatus
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.messages import KEY_SIZE, Offer, Phase

T = TypeVar("T")
_DATA_START = 1


class Inline(Executor):
    """Runs the real sources' and stores' background jobs at once, so that runs repeat exactly."""

    def submit(self, function: Callable[..., T], /, *args: Any, **options: Any) -> Future[T]:
        future: Future[T] = Future()
        try:
            future.set_result(function(*args, **options))
            return future
        except Exception as error:
            future.set_exception(error)
            return future
        finally:
            del future  # it holds the error, whose traceback holds this frame


class MemorySource(Source):
    def __init__(self, data: bytes, block_size: int = 1400) -> None:
        self.size = len(data)
        self._blocks = bytes(block_size) + data + bytes(-len(data) % block_size)
        self.meta_ready = self.oldest = _DATA_START
        self.data_ready = len(self._blocks) // block_size
        shape = block_size, _DATA_START, _DATA_START, self.data_ready
        self.offer = Offer("memory", bytes(KEY_SIZE), *shape, self.size)

    def read(self, first: int, count: int) -> Buffer:
        size = self.offer.block_size
        return self._blocks[first * size : (first + count) * size]

    def advance(self, now: float, demand: Demand) -> None:
        """Everything is ready from the start."""

    def close(self) -> None:
        """Nothing is open."""


class MemoryStore(Store):
    """Compares each block with the original instead of keeping it."""

    def __init__(
        self, original: MemorySource, held: range = range(0), unwanted: range = range(0)
    ) -> None:
        """The ranges count data blocks from 0."""
        super().__init__()
        self.accepted, self.phase = True, Phase.RECEIVING
        self._original = original
        self.blocks.fill(0, original.data_ready, WANTS)
        for blocks, state in ((held, HAS), (unwanted, LACKS)):
            self.blocks.fill(_DATA_START + blocks.start, _DATA_START + blocks.stop, state)
        self.done_bytes, self.stalled = 0, ""
        self.room: int | None = None

    @property
    def status(self) -> StoreStatus:
        progress = self.accepted, self.accepted, self.done_bytes, self._original.size
        return StoreStatus(
            self.phase, *progress, room=self.room, stalled=self.stalled, paths=("memory",)
        )

    def write(self, first: int, data: memoryview) -> None:
        count = len(data) // self._original.offer.block_size
        if bytes(data) != self._original.read(first, count):
            raise AssertionError(f"blocks from {first} on were decoded wrongly")
        self.done_bytes += len(data)
        self.blocks.fill(first, first + count, HAS)

    def read(self, block: int) -> Buffer:
        if self.blocks.get(block) != HAS:
            raise AssertionError(f"block {block} was read, but is not held")
        return self._original.read(block, 1)

    def work(self, now: float) -> bool:
        end = self._original.data_ready
        if self.blocks.find(WANTS, 0, end) == end:
            self.phase = Phase.DONE
        return False

    def close(self, *, superseded: bool = False) -> None:
        """Nothing is open."""
