"""A sender's blocks from a pipe, which all sessions of a transfer share."""

import os
import select
import time
from collections import deque
from concurrent.futures import Executor, Future
from itertools import islice, zip_longest

from idnc_net.protocol.contracts.source import Demand, Savings, Source
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.messages import Offer
from idnc_net.storage.disk import Cancellation, explained, is_ready
from idnc_net.storage.format import pieces, records
from idnc_net.storage.format.pieces import PIECE_BYTES
from idnc_net.storage.format.records import Signing
from idnc_net.storage.ring import RING_BYTES, Ring
from idnc_net.storage.source.compressor import Compressor

# A piece ends when the input pauses this long, or at the latest after this long.
_PAUSE_MS, _PIECE_SECONDS = 2, 0.02
# Reading runs this many pieces ahead of the slowest session, and one job packs as many.
_AHEAD = 4
# What a piece costs beside its bytes, so that a trickle of tiny ones is bounded too.
_PIECE_COST = 1024


class StreamInput:
    """The pieces that some session still needs. The first 32 MiB wait for sessions to come."""

    def __init__(self, descriptor: int, workers: Executor) -> None:
        self.first = self.size = 0  # the number of the oldest piece, and the bytes read
        self._descriptor = descriptor
        self._workers = workers
        self._pieces: deque[bytes] = deque()  # an empty one is the last
        self._positions: dict[object, int] = {}
        self._reading: Future[bytes] | None = None
        self._cancellation = Cancellation()
        self._drained = self._ended = False

    def take(self, reader: object, position: int) -> list[bytes]:
        """The next pieces. Those from `position` on are kept, until the reader moves or leaves."""
        self._positions[reader] = position
        slowest = min(self._positions.values())
        if self._reading and self._reading.done():
            piece, self._reading = self._reading.result(), None
            self._pieces.append(piece)
            self.size, self._ended = self.size + len(piece), not piece
        end = self.first + len(self._pieces)
        while self.first < slowest and self.size + end * _PIECE_COST > RING_BYTES:
            self._pieces.popleft()
            self.first += 1
        if not self._reading and not self._ended and end - slowest < 2 * _AHEAD:
            self._reading = self._workers.submit(self._read)
        start = position - self.first
        return list(islice(self._pieces, start, start + _AHEAD))

    def leave(self, reader: object) -> None:
        self._positions.pop(reader, None)

    def _read(self) -> bytes:
        parts, size, deadline = [], 0, None
        with explained("read the input"):
            while size < PIECE_BYTES and not self._drained:
                if deadline is None:
                    self._cancellation.wait_for(self._descriptor, select.POLLIN)
                    deadline = time.monotonic() + _PIECE_SECONDS
                elif time.monotonic() > deadline or not is_ready(
                    self._descriptor, select.POLLIN, _PAUSE_MS
                ):
                    break
                parts.append(os.read(self._descriptor, PIECE_BYTES - size))
                size, self._drained = size + len(parts[-1]), not parts[-1]
        return b"".join(parts)

    def close(self) -> None:
        self._cancellation.set()
        self._reading = None  # its error would lead back here


class StreamSource(Source):
    """Packs no further than its ring holds, which passes back-pressure on to the writer."""

    def __init__(
        self,
        manifest: bytes,
        offer: Offer,
        stream: StreamInput,
        workers: Executor,
        signing: Signing | None = None,
        compress: bool = True,
    ) -> None:
        self.offer = offer
        self.meta_ready = self.oldest = self.data_ready = offer.data_start
        self.size = 0
        self.ended = False
        self._manifest = manifest
        self._stream = stream
        self._workers = workers
        self._signing = signing
        self._compressor = Compressor(compress, workers)
        self._ring = Ring(offer.block_size)
        self._position = 0  # the next piece to pack
        self._packing: Future[list[tuple[int, bytes]]] | None = None
        self._packed: deque[tuple[int, bytes]] = deque()  # each piece's length and record

    def read(self, first: int, count: int) -> Buffer:
        if first < self.meta_ready:
            size = self.offer.block_size
            return self._manifest[first * size : (first + count) * size]
        return self._ring.get(first, count)

    def advance(self, now: float, demand: Demand) -> None:
        if self._packing and self._packing.done():
            self._packed.extend(self._packing.result())
            self._packing = None
        while self._packed and self._admit(*self._packed[0], demand.floor):
            self._packed.popleft()
        if self._position < self._stream.first:  # it was idle, and the stream has moved on
            self.oldest = self.data_ready + 1
        if not demand.needs or self.oldest > self.data_ready:
            self._stream.leave(self)
            return
        ready = self._stream.take(self, self._position)
        if ready and not self._packing and not self._packed:
            self._packing = self._workers.submit(self._pack, ready, self.data_ready, demand.rate)
            self._position += len(ready)

    def _admit(self, length: int, record: bytes, floor: int) -> bool:
        end = self.data_ready + len(record) // self.offer.block_size
        if end - self._ring.blocks > floor:
            return False
        self._ring.put(self.data_ready, record)
        self.data_ready, self.oldest = end, max(self.oldest, end - self._ring.blocks)
        self.size += length
        self.ended = not length
        return True

    def _pack(self, ready: list[bytes], block: int, rate: float) -> list[tuple[int, bytes]]:
        packed, size = [], self.offer.block_size
        bodies = self._bodies(list(filter(None, ready)), rate)
        for piece, body in zip_longest(ready, bodies, fillvalue=b""):  # an empty one is the last
            record = records.pack(block, body, size, self._signing)
            packed.append((len(piece), record))
            block += len(record) // size
        return packed

    def _bodies(self, ready: list[bytes], rate: float) -> list[bytes]:
        return [pieces.pack(*each) for each in self._compressor.pack(ready, rate)]

    def savings(self) -> Savings:
        return Savings(compression=self._compressor.saved)

    def close(self) -> None:
        self._stream.leave(self)
        self._packing = None
