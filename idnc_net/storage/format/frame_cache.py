"""Makes a frame's blocks again from the files, so that neither side needs a spool of them."""

from collections import OrderedDict
from collections.abc import Callable

from idnc_net.protocol.wire.headers import Buffer, joined
from idnc_net.protocol.wire.xor_packets import Stretch
from idnc_net.storage.format import chunking, compression
from idnc_net.storage.format.catalog import Catalog, Extent, Frame, cut_extents

# A stored frame of this few extents is not made again whole: its blocks are read one by one.
_FEW_EXTENTS = 8
# More frames than a repair window spans.
_MAPPED_FRAMES = 64


class FrameDiffers(Exception):
    """The files have changed, or this zstd packs them differently."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame


class FrameCache:
    def __init__(
        self, catalog: Catalog, block_size: int, capacity: int, read: Callable[[Extent], bytes]
    ) -> None:
        self._catalog = catalog
        self._block_size = block_size
        self.capacity, self._used = capacity, 0
        self._read = read
        self._packed: OrderedDict[int, memoryview] = OrderedDict()
        self._extents: dict[int, list[Extent]] = {}

    def put(self, frame: Frame, packed: Buffer) -> None:
        self._packed[frame.number] = memoryview(packed)
        self._used += len(packed)
        while self._used > self.capacity and len(self._packed) > 1:
            self._used -= len(self._packed.popitem(last=False)[1])

    def knows(self, frame: Frame) -> bool:
        """It has been read lately."""
        return frame.number in self._packed or frame.number in self._extents

    def read(self, first: int, count: int) -> Buffer:
        size, parts = self._block_size, []
        for frame in self._catalog.frames_over(first, first + count):
            start = max(0, first - frame.first_block) * size
            end = (min(first + count, frame.end_block) - frame.first_block) * size
            parts += self._pieces(frame, start, end)
            if end > frame.packing.size:
                parts.append(bytes(end - frame.packing.size))
        return joined(parts)

    def in_memory(self, first: int, end: int) -> list[Stretch]:
        frames = self._catalog.frames_over(first, end)
        if len(frames) > len(self._packed):  # a late joiner's wants lie far from the others'
            frames = [self._catalog.frames[number] for number in self._packed]
        packed = self._packed
        return [(each.first_block, packed[each.number]) for each in frames if each.number in packed]

    def _pieces(self, frame: Frame, start: int, end: int) -> list[Buffer]:
        if frame.number in self._packed:
            self._packed.move_to_end(frame.number)
            return [self._packed[frame.number][start:end]]
        extents = self._extents.get(frame.number)
        if extents is None:
            if len(self._extents) >= _MAPPED_FRAMES:
                del self._extents[next(iter(self._extents))]
            extents = self._extents[frame.number] = self._catalog.extents_of(frame)
        level = frame.packing.level
        if level == compression.STORED and len(extents) <= _FEW_EXTENTS:
            return list(map(self._read, cut_extents(extents, start, end)))
        packed = b"".join(map(self._read, extents))
        if level != compression.STORED:
            packed = compression.compress(packed, level)
            if chunking.digest(packed) != frame.packing.digest:
                del self._extents[frame.number]
                raise FrameDiffers(frame)
        self.put(frame, packed)
        return [packed[start:end]]
