"""Reads listed chunks again, and gives them out only if they still have their digests."""

from collections.abc import Sequence

import numpy as np

from idnc_net.errors import SourceChanged
from idnc_net.storage.disk import Cancellation
from idnc_net.storage.format import chunking
from idnc_net.storage.format.catalog import Catalog, ChunkKind, Extent
from idnc_net.storage.format.chunking import READ_BYTES
from idnc_net.storage.format.digest_index import Numbers
from idnc_net.storage.source.origin import Origin
from idnc_net.storage.source.reader import FileReader

# About a megabyte of the smallest chunks.
_CHUNKS_AT_ONCE = 48

# By origin: the file's state and the chunk size, then by offset the lengths and digests of a read.
Listing = tuple[object, dict[int, tuple[Sequence[int], bytes]]]
DigestMemory = dict[bytes, Listing]


class ChunkReader:
    """For one thread at a time."""

    def __init__(
        self,
        catalog: Catalog,
        origins: Sequence[Origin],
        memory: DigestMemory | None,
        cancellation: Cancellation,
    ) -> None:
        self.files = FileReader(origins)
        self._catalog = catalog
        self._memory = memory
        self._cancellation = cancellation

    def forget(self, file: int) -> None:
        if self._memory:
            self._memory.pop(self.files.origins[file].path, None)

    def _changed(self, file: int) -> SourceChanged:
        self.forget(file)
        return self.files.changed(file)

    def _read(self, extent: Extent) -> bytes:
        self._cancellation.check()
        return self.files.read(extent)

    def read(self, chunks: Numbers) -> bytes:
        """Ascending chunks' bytes, end to end."""
        data = b"".join(map(self._read, self._catalog.extents(chunks)))
        if (changed := self._catalog.first_mismatch(chunks, [data])) is not None:
            raise self._changed(self._catalog.files.item(chunks[changed]))
        return data

    def compare(self, file: int) -> None:
        """Raises unless the file still is as it was listed."""
        listed = self._catalog.chunks_of(file)
        chunks = np.arange(listed.start, listed.stop)
        data = chunks[self._catalog.has_data(chunks)]
        for at in range(0, len(data), _CHUNKS_AT_ONCE):
            self.read(data[at : at + _CHUNKS_AT_ONCE])
        for chunk in chunks[self._catalog.kinds[chunks] == ChunkKind.ZEROS].tolist():
            self._require_zeros(self._catalog.extent(chunk))

    def _require_zeros(self, extent: Extent) -> None:
        file, start, length = extent
        for offset in chunking.data_offsets(self.files.descriptors.get(file), start, length):
            data = self._read(Extent(file, offset, min(READ_BYTES, start + length - offset)))
            if data != bytes(len(data)):
                raise self._changed(file)
