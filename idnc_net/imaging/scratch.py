"""Sparse temporary files. They have no name, so not even a killed sender leaves one behind."""

import os
import tempfile
from collections.abc import Iterable
from typing import IO

import numpy as np

from idnc_net.errors import UsageError, describe
from idnc_net.storage.disk import write_at
from idnc_net.text import printable
from idnc_net.text.units import format_size

_PAGE = 4096
# Other programs need the disk too, so this much stays free, or a twentieth of a small disk.
_RESERVE, _RESERVE_SHARE = 256 << 20, 20


def path_of(file: IO[bytes]) -> str:
    """A name by which this process, and the programs that it runs, can open the file."""
    return f"/proc/{os.getpid()}/fd/{file.fileno()}"


class Scratch:
    def __init__(self) -> None:
        self.folder = os.environ.get("TMPDIR") or "/var/tmp"  # /tmp is often memory
        if "TMPDIR" not in os.environ and not os.path.isdir(self.folder):
            self.folder = "/tmp"

    def file(self) -> IO[bytes]:
        try:
            return tempfile.TemporaryFile(dir=self.folder, buffering=0)
        except OSError as error:
            raise self._refusal(f"cannot write to {{}}: {describe(error)}") from None

    def _refusal(self, problem: str) -> UsageError:
        return UsageError(f"{problem.format(printable(self.folder))}; set TMPDIR to another folder")

    def free(self) -> int:
        disk = os.statvfs(self.folder)
        reserve = min(_RESERVE, disk.f_blocks * disk.f_frsize // _RESERVE_SHARE)
        return max(0, disk.f_bavail * disk.f_frsize - reserve)

    def require(self, size: int = 1) -> None:
        if size > (free := self.free()):
            need = f": it takes {format_size(size)}, and {format_size(free)} are free"
            raise self._refusal("not enough space in {}" + need * bool(free))

    def fill(self, file: IO[bytes], pieces: Iterable[bytes]) -> None:
        """Write the pieces end to end, with holes for the pages that are all zeros."""
        offset, rest = 0, b""
        for piece in pieces:
            data = rest + piece
            whole = len(data) - len(data) % _PAGE
            used = np.frombuffer(data, np.uint64, whole // 8).reshape(-1, _PAGE // 8).any(axis=1)
            edges = np.flatnonzero(np.diff(used, prepend=False, append=False)) * _PAGE
            for start, end in edges.reshape(-1, 2).tolist():
                self.require(end - start)
                write_at(file.fileno(), memoryview(data)[start:end], offset + start)
            offset, rest = offset + whole, data[whole:]
        write_at(file.fileno(), rest, offset)
        file.truncate(offset + len(rest))
