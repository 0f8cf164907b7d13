"""Finds the chunks that already lie at their own offset, in old files and in parts."""

import os
from contextlib import suppress

from idnc_net.storage.disk import Cancellation
from idnc_net.storage.format.catalog import Catalog, ChunkKind
from idnc_net.storage.sink.copy import CopyReader, changed_here
from idnc_net.storage.sink.targets import Target


class Comparer:
    """It belongs to the jobs."""

    def __init__(self, target: Target, catalog: Catalog, cancellation: Cancellation) -> None:
        self.catalog, self.cancellation = catalog, cancellation
        self.parts = {file for file in target.files if target.has_part(file)}
        self.olds = {file: path for file in target.files if (path := target.old_path(file))}
        # Files whose old version has matched so far. They are copied only if that ends.
        self.unchanged = {file for file in target.files if target.may_keep(file)}
        self._target = target
        self._sizes = {file: catalog.outline.files[file].size for file in self.unchanged}
        self._old, self._new = CopyReader(target, self._sizes), CopyReader(target, {})
        self._compared_at: dict[int, int] = {}  # each old file's change time, before it was read

    def _holds(self, reader: CopyReader, chunk: int) -> bool:
        self.cancellation.check()
        extent = self.catalog.extent(chunk)
        if self.catalog.kinds.item(chunk) != ChunkKind.DATA:
            return not any(reader.nonzero(extent, self.cancellation))
        return self.catalog.matches(chunk, reader.read(extent))

    def match_old(self, file: int, chunks: list[int]) -> int:
        """How many of an unchanged file's next chunks its old version has."""
        same = 0
        with suppress(OSError):  # an old file that cannot be read is replaced
            self._compared_at.setdefault(file, os.fstat(self._old.descriptor(file)).st_ctime_ns)
            while same < len(chunks) and self._holds(self._old, chunks[same]):
                same += 1
        if same < len(chunks):
            self.unchanged.remove(file)
        elif sum(self.catalog.extent(chunks[-1])[1:]) == self._sizes[file]:
            self._target.keep(file)
        return same

    def match_part(self, file: int, chunks: list[int]) -> list[int]:
        """Zeros are left to the writer, which reads them in any case."""
        data = (chunk for chunk in chunks if self.catalog.kinds.item(chunk) == ChunkKind.DATA)
        return [chunk for chunk in data if self._holds(self._new, chunk)]

    def confirm_kept(self) -> None:
        """A write may leave a file's size and time as they were, but not its change time."""
        self._old.close()
        for file in self.unchanged:
            self.cancellation.check()
            with suppress(OSError):
                if os.lstat(self.olds[file]).st_ctime_ns == self._compared_at[file]:
                    continue
            with suppress(FileNotFoundError):
                if all(self._holds(self._old, chunk) for chunk in self.catalog.chunks_of(file)):
                    continue
            raise changed_here(self.catalog, file)

    def close(self) -> None:
        self._old.close()
        self._new.close()
