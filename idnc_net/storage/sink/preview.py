"""Targets for a dry run: they show what is there, and change nothing."""

import os
import stat

from idnc_net.errors import TransferError
from idnc_net.storage.format.manifest import Entry
from idnc_net.storage.sink.folder.output import Output
from idnc_net.storage.sink.staging import Keep
from idnc_net.storage.sink.targets import Target


class _Preview(Target):
    def descriptor(self, file: int) -> int:
        raise TransferError("a dry run writes nothing")

    def commit(self) -> tuple[str, ...]:
        raise TransferError("a dry run writes nothing")


class FolderPreview(_Preview):
    def __init__(self, output: bytes, files: dict[int, Entry]) -> None:
        super().__init__(os.fsdecode(output), list(files))
        self._output = Output(output)
        self._files = files

    def _old_size(self, file: int) -> int | None:
        try:
            with self._output.exclusive:
                status = self._output.status(self._files[file].path)
        except OSError:
            return None
        # Reading a file without that bit would take a chmod.
        readable = status and stat.S_ISREG(status.st_mode) and status.st_mode & stat.S_IRUSR
        return status.st_size if status and readable else None

    def old_path(self, file: int) -> bytes | None:
        found = self._old_size(file) is not None
        return self._output.absolute(self._files[file].path) if found else None

    def open_old(self, file: int) -> int | None:
        try:
            return None if self._old_size(file) is None else self.open_current(file)
        except OSError:
            return None

    def open_current(self, file: int) -> int:
        return self._output.open(self._files[file].path)

    def may_keep(self, file: int) -> bool:
        return self._old_size(file) == self._files[file].size

    def keep(self, file: int) -> None:
        """`open_current` reads the old file in any case."""

    def close(self, keep: Keep) -> None:
        self._output.close()
