"""A receiver's copy of the blocks that describe a transfer, and the reading of their records."""

import logging
from collections import Counter
from collections.abc import Callable

from idnc_net.errors import TransferError
from idnc_net.protocol.blocks.blockmap import HAS, WANTS, BlockMap
from idnc_net.protocol.contracts.store import HashFailed, ReportOutdated, StoreEvent
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.format import records
from idnc_net.storage.format.records import Signing

_log = logging.getLogger(__name__)
# Even where one fetch in two is damaged, this many in a row is a one in 4,000 chance.
_MAX_FETCHES = 12


class Refetcher:
    """Asks again for blocks that failed their hash, but not for ever."""

    def __init__(self, blocks: BlockMap, emit: Callable[[StoreEvent], None]) -> None:
        self.blocks = blocks
        self._emit = emit
        self._failures: Counter[int] = Counter()

    def reject(self, first: int, end: int) -> None:
        self._failures[first] += 1
        if self._failures[first] >= _MAX_FETCHES:
            raise TransferError(
                f"the same data failed its hash {_MAX_FETCHES} times: "
                "the source is changing, or the network or this disk damages it"
            )
        _log.debug("blocks %d to %d failed their hash, and are fetched again", first, end)
        self.blocks.fill(first, end, WANTS)
        self._emit(HashFailed(end))
        self._emit(ReportOutdated())


class RecordReader:
    """Takes records out of the blocks that `read` gives."""

    def __init__(
        self,
        refetcher: Refetcher,
        block_size: int,
        read: Callable[[int, int], Buffer],
        signing: Signing | None,
    ) -> None:
        self._signing = signing
        self._blocks = refetcher.blocks
        self._refetcher = refetcher
        self._block_size = block_size
        self._read = read

    def _holds(self, first: int, end: int) -> bool:
        return self._blocks.get(end - 1) == HAS and self._blocks.find(WANTS, first, end) == end

    def take(self, position: int, limit: int) -> tuple[bytes, int] | None:
        """A record's body and end, once it is whole and right. A damaged one is fetched again."""
        if not self._holds(position, position + 1):
            return None
        length = records.body_length(position, self._read(position, 1))
        if length is None:
            self._refetcher.reject(position, position + 1)
            return None
        if length > limit:
            raise TransferError(f"refused a record that claims more than {limit:,} bytes")
        end = position + records.blocks_for(length, self._block_size, self._signing)
        if not self._holds(position, end):
            return None
        body = records.unpack(position, self._read(position, end - position), self._signing)
        if body is None:
            self._refetcher.reject(position, end)
            return None
        return body, end


class MetaBlocks:
    """All are kept, because others' repairs may be coded with them."""

    def __init__(self, blocks: BlockMap, block_size: int) -> None:
        self.held: dict[int, bytes] = {}
        self.arrivals = 0
        self._blocks = blocks
        self._size = block_size

    def write(self, first: int, data: memoryview) -> None:
        size = self._size
        for block, start in enumerate(range(0, len(data), size), first):
            self.held[block] = bytes(data[start : start + size])
        self._blocks.fill(first, first + len(data) // size, HAS)
        self.arrivals += 1

    def read(self, first: int, count: int) -> bytes:
        return b"".join(self.held[block] for block in range(first, first + count))
