"""Makes a frame's blocks again from the copy, to decode XORs with, so none need be spooled."""

from collections import OrderedDict

from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.format import chunking, compression
from idnc_net.storage.format.catalog import Catalog, Frame, cut_extents
from idnc_net.storage.sink.copy import CopyReader

# Several frames for each of a few receivers.
_KEPT_BYTES = 12 << 20


class Remaker:
    def __init__(self, catalog: Catalog, block_size: int, reader: CopyReader) -> None:
        self.packs_alike = True  # this zstd makes the sender's bytes
        self._catalog, self._block_size, self._reader = catalog, block_size, reader
        self._packed: OrderedDict[int, bytes] = OrderedDict()
        self._used = 0

    def read(self, frame: Frame, block: int) -> Buffer | None:
        """None if the files have changed, or zstd packs them differently."""
        start, size = (block - frame.first_block) * self._block_size, self._block_size
        if frame.extent and frame.packing.level == compression.STORED:
            (extent,) = cut_extents([frame.extent], start, start + size)
            return self._reader.read(extent).ljust(size, b"\0")
        if frame.number not in self._packed and not self._pack(frame):
            return None
        self._packed.move_to_end(frame.number)
        return self._packed[frame.number][start : start + size].ljust(size, b"\0")

    def _pack(self, frame: Frame) -> bool:
        packed = data = b"".join(map(self._reader.read_padded, self._catalog.extents_of(frame)))
        if frame.packing.level != compression.STORED:
            packed = compression.compress(data, frame.packing.level)
            if chunking.digest(packed) != frame.packing.digest:
                self.packs_alike &= self._catalog.first_mismatch(frame.rows, [data]) is not None
                return False
        self._packed[frame.number] = packed
        self._used += len(packed)
        while self._used > _KEPT_BYTES:
            self._used -= len(self._packed.popitem(last=False)[1])
        return True
