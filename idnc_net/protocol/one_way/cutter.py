"""Cuts a source's blocks into stripes and reads them, one pass ahead of the sending."""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from idnc_net.coding.gf256 import Matrix
from idnc_net.protocol.contracts.source import NEEDS_ALL, Demand, Source
from idnc_net.protocol.one_way.packets import DIGEST_SIZE, StripeName, largest_stripe

# One step's copying and hashing, which takes under a millisecond.
_STEP_BYTES = 512 << 10
# While the link is idle, a stream's data waits this long for more to share its parity.
_STREAM_PATIENCE = 0.05


class CutStripe(NamedTuple):
    """The blocks of one pass. Either range may be empty, and then marks where its lane stands."""

    meta: range
    data: range


class Loaded(NamedTuple):
    cut: CutStripe
    stripes: list[tuple[StripeName, Matrix]]


class Cutter:
    """Later rounds repeat the first one's cuts, and the data of files is cut alike in every run."""

    def __init__(self, source: Source, rate: float, rounds: int) -> None:
        self.busy = False  # the next step has work to do
        self.deadline = inf
        self._source, self._rate, self._rounds = source, rate, rounds
        self._stream = source.offer.end is None
        self._largest = largest_stripe(source.offer.block_size)
        self._meta = 0
        self._data = self._unread = source.offer.data_start
        self._cuts: list[CutStripe] = []
        self._loads = self._load_rounds()
        self._now, self._link_idle = 0.0, True

    def step(self, now: float, link_idle: bool) -> Loaded | bool:
        """A pass once it is read, True at the end of each round, and otherwise False."""
        self._now, self._link_idle, self.busy = now, link_idle, True
        return next(self._loads)

    def close(self) -> None:
        """The generator refers to this object, and would keep the whole source in memory."""
        self._loads = iter(())

    def advance(self, now: float) -> None:
        source = self._source
        # Blocks packed too early would leave the source's cache, and have to be packed again.
        enough = source.data_ready - self._unread > self._largest
        needs = [] if enough and not (self._stream or source.prepared) else [NEEDS_ALL]
        floor = self._unread if self._stream else source.offer.data_start
        source.advance(now, Demand(floor, source.data_ready, rate=self._rate, needs=needs))

    def _load_rounds(self) -> Iterator[Loaded | bool]:
        while not (self._final() and self._cut_everything()):
            if cut := self._cut():
                self._meta, self._data, self.deadline = cut.meta.stop, cut.data.stop, inf
                if self._rounds != 1:
                    self._cuts.append(cut)
                yield from self._load(cut)
            else:
                self.busy = False
                yield False
        while True:
            yield True
            for cut in self._cuts:
                yield from self._load(cut)

    def _final(self) -> bool:
        return self._source.ended and self._source.prepared

    def _cut_everything(self) -> bool:
        return (self._meta, self._data) == (self._source.meta_ready, self._source.data_ready)

    def _cut(self) -> CutStripe | None:
        source, largest = self._source, self._largest
        meta = range(self._meta, source.meta_ready)
        data = range(self._data, source.data_ready)
        usual = largest * 2 // 3  # so that the last stripe, with its own burst, is never tiny
        if len(meta) > largest:
            return CutStripe(meta[:usual], data[:0])
        if len(data) > largest:
            return CutStripe(meta, data[:usual])
        if self._final():
            return CutStripe(meta, data)
        if self._stream and data and self._link_idle:
            self.deadline = min(self.deadline, self._now + _STREAM_PATIENCE)
            if self._now >= self.deadline or len(data) > usual // 2:
                return CutStripe(meta, data)
        return None

    def _load(self, cut: CutStripe) -> Iterator[Loaded | bool]:
        size, stripes = self._source.offer.block_size, []
        step = _STEP_BYTES // size
        for lane in filter(None, cut):
            blocks, hasher = np.empty((len(lane), size), np.uint8), blake3()
            for at in range(0, len(lane), step):
                piece = blocks[at : at + step]
                numbers = np.arange(lane.start + at, lane.start + at + len(piece), dtype=np.int64)
                while not self._source.at_hand(numbers).all():
                    self.busy = False  # the source wakes the sender
                    yield False
                data = self._source.read(lane.start + at, len(piece))
                piece[:] = np.frombuffer(data, np.uint8).reshape(piece.shape)
                hasher.update(piece.data.cast("B"))
                self._unread = max(self._unread, lane.start + at + len(piece))
                yield False
            stripes.append((StripeName(lane.start, len(lane), hasher.digest(DIGEST_SIZE)), blocks))
        yield Loaded(cut, stripes)
