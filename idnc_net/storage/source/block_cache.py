"""The blocks that a source has at hand, and the fetching of others in the background.

Data is held in pieces: frames, or in format 1 stretches of about a megabyte. Pieces that were just
made wait in one pool, and leave it oldest first. A piece that is asked for after that is queued,
loaded by a worker, and kept in a second pool until it is the one that was asked for longest ago.
So a late joiner's old pieces never push out the group's new ones.

One request can claim only half of the second pool, starting with the blocks that it names first.
However much is asked, those stay until they have been sent, and then the next get their turn.
"""

import logging
from bisect import bisect_right
from collections import OrderedDict
from concurrent.futures import Executor, Future
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from idnc_net.protocol.wire.headers import Blocks, Buffer, joined
from idnc_net.protocol.wire.xor_packets import Stretch
from idnc_net.storage.format.catalog import grown

_log = logging.getLogger(__name__)

# Half of it holds a group of linear repair, with the whole frames at both of its ends.
# At most, half holds what six late joiners want now and next.
_LEAST_FETCHED_BYTES, _MOST_FETCHED_BYTES = 8 << 20, 24 << 20
# A job gives its pieces only when it ends, and a slow disk should not hold back many.
_JOB_BYTES, _JOB_PIECES = 2 << 20, 64
# Whoever wants this many blocks of one piece is catching up, and will want the next pieces too.
_CATCHING_UP, _READ_AHEAD = 16, 3


class Loader(Protocol):
    def load(self, piece: int) -> Buffer:
        """Runs in a worker thread, one call at a time."""

    def close(self) -> None: ...


def _load(loader: Loader, pieces: list[int]) -> list[tuple[int, Buffer]]:
    return [(piece, loader.load(piece)) for piece in pieces]


class _Pool(OrderedDict[int, memoryview]):
    size = 0

    def add(self, piece: int, data: Buffer) -> None:
        self[piece] = memoryview(data)
        self.size += len(data)

    def shrink(self, size: int) -> None:
        while self.size > size:
            self.size -= len(self.popitem(last=False)[1])


class BlockCache:
    """For the event loop. It belongs to one source, and closes the loader."""

    def __init__(
        self, first_block: int, block_size: int, loader: Loader, workers: Executor
    ) -> None:
        self._block_size = block_size
        self._loader, self._workers = loader, workers
        self._count = 0
        self._edges: Blocks = np.array([first_block], np.int64)  # of the pieces, and then spare
        self._new, self._fetched = _Pool(), _Pool()
        self._queue: dict[int, int] = {}  # each piece's size. A job's pieces leave when it ends.
        self._job: Future[list[tuple[int, Buffer]]] | None = None
        self._capacity = _LEAST_FETCHED_BYTES
        self._may_load = True  # one job for each `advance` bounds the pool in between

    def extend(self, ends: Blocks) -> None:
        """More pieces exist, which end at these blocks."""
        self._edges = grown(self._edges, self._count + len(ends) + 1)
        self._edges[self._count + 1 : self._count + len(ends) + 1] = ends
        self._count += len(ends)

    def add(self, end_block: int, data: Buffer) -> None:
        """One more piece exists, and here it is."""
        self._new.add(self._count, data)
        self.extend(np.array([end_block]))

    def advance(self, capacity: int) -> None:
        """Only here do pieces leave, until each pool is within so many bytes."""
        self._collect()
        self._capacity = min(max(capacity, _LEAST_FETCHED_BYTES), _MOST_FETCHED_BYTES)
        self._new.shrink(capacity)
        self._fetched.shrink(self._capacity)
        self._may_load = True
        self._start_job()

    def at_hand(self, blocks: Blocks) -> NDArray[np.bool_]:
        """Blocks below the first piece are, too."""
        pieces = self._edges[: self._count + 1].searchsorted(blocks, "right") - 1
        old = [p for p in dict.fromkeys(pieces.tolist()) if p >= 0 and p not in self._new]
        if old:
            self._collect()
            self._claim(old, pieces)
            self._start_job()
            missing = [piece for piece in old if piece not in self._fetched]
            if missing:
                # Half a window would be sent uncoded, so it waits for the half that is coming.
                coming = any(piece in self._queue for piece in missing)
                return ~np.isin(pieces, old if coming else missing)
        return np.ones(len(blocks), bool)

    def _size(self, piece: int) -> int:
        return int(self._edges[piece + 1] - self._edges[piece]) * self._block_size

    def _claim(self, old: list[int], asked: Blocks) -> None:
        numbers, counts = np.unique(asked, return_counts=True)
        busy = set(numbers[counts >= _CATCHING_UP].tolist())
        ahead = [p + n for n in range(1, _READ_AHEAD + 1) for p in old if p in busy]
        room, queued = self._capacity // 2, sum(self._queue.values())
        # The newest is the group's, which must not wait until every late joiner has been served.
        for piece in dict.fromkeys([old[0], max(old), *old, *ahead]):
            if piece >= self._count or piece in self._new:
                continue
            if (room := room - self._size(piece)) < 0:
                break
            if piece in self._fetched:
                self._fetched.move_to_end(piece)
            elif piece not in self._queue and queued < self._capacity // 2:
                self._queue[piece] = self._size(piece)
                queued += self._size(piece)

    def _start_job(self) -> None:
        if self._job or not (self._queue and self._may_load):
            return
        pieces, total = list[int](), 0
        for piece, size in self._queue.items():
            if total < _JOB_BYTES and len(pieces) < _JOB_PIECES:
                pieces.append(piece)
                total += size
        _log.debug("fetching %d pieces from %d on, which are not in memory", len(pieces), pieces[0])
        self._job, self._may_load = self._workers.submit(_load, self._loader, pieces), False
        self._collect()

    def _collect(self) -> None:
        if self._job and self._job.done():
            loaded = self._job.result()
            self._job = None
            for piece, data in loaded:
                del self._queue[piece]
                self._fetched.add(piece, data)

    def _piece_at(self, block: int) -> int:
        return bisect_right(self._edges, block, hi=self._count + 1) - 1

    def read(self, first: int, count: int) -> Buffer:
        size, parts, end = self._block_size, list[Buffer](), first + count
        piece = self._piece_at(first)
        while first < end:
            start, stop = self._edges.item(piece), min(end, self._edges.item(piece + 1))
            data = self._new[piece] if piece in self._new else self._fetched[piece]
            parts.append(data[(first - start) * size : (stop - start) * size])
            if padding := (stop - first) * size - len(parts[-1]):
                parts.append(bytes(padding))
            first, piece = stop, piece + 1
        return joined(parts)

    def in_memory(self, first: int, end: int) -> list[Stretch]:
        wanted = range(self._piece_at(first), self._piece_at(end - 1) + 1)
        pools = self._new, self._fetched
        found = {piece: data for pool in pools for piece, data in pool.items() if piece in wanted}
        return [(self._edges.item(piece), found[piece]) for piece in sorted(found)]

    def close(self) -> None:
        loader, job, self._job = self._loader, self._job, None
        self._new.shrink(0)
        self._fetched.shrink(0)
        if job:
            job.add_done_callback(lambda _: loader.close())
        else:
            loader.close()
