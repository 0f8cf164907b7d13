"""The data of a run: making it, giving receivers an older version, and checking their copies."""

import fnmatch
import itertools
import os
import shutil
import stat
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from blake3 import blake3

from idnc_net.errors import UsageError
from idnc_net.testbed.scenario import Data
from idnc_net.testbed.system import run_tool

# Where a receiver keeps unfinished data; it is no part of the copy.
PARTIAL = ".idnc-partial"
# Large enough to hide Python's overhead, small enough to stay in the cache.
_PIECE = 1 << 20
# As in a real tree, no folder is huge.
_FILES_PER_FOLDER = 1000


class Payload:
    """The user's own file or folder, or else noise that follows from a seed.

    Noise is made in `folder`, as `data.bin`, or as `data/000/000000.bin` and so on.
    """

    def __init__(self, folder: Path, data: Data, seed: int) -> None:
        self.path = _absolute(data.path) if data.path else folder / _noise_name(data)
        self.folder = self.path.parent
        self._previous = _absolute(data.previous) if data.previous else None
        files = sizes(data)
        self.size = sum(files.values())
        edges = itertools.pairwise(itertools.accumulate(files.values(), initial=0))
        self.spans = dict(zip(files, edges, strict=True))
        if not data.path:
            for parent in {os.path.dirname(name) for name in files}:
                (folder / parent).mkdir(parents=True, exist_ok=True)
            for name, size in files.items():
                _fill(folder / name, 0, size, f"{seed} {name}")

    def copy_previous(self, output: Path) -> None:
        if self._previous:
            run_tool("cp", "-a", "--", f"{self._previous}/.", str(output))

    def preload(self, output: Path, holds: float, index: int) -> None:
        """Give receiver `index` a copy in which its own slice of the data is different."""
        output.mkdir(parents=True, exist_ok=True)
        run_tool("cp", "-R", "--remove-destination", "--", str(self.path), str(output))
        length = round(self.size * (1 - holds))
        if not length:
            return
        first = index * length % self.size
        for low in (first, first - self.size):  # the slice wraps around the end
            for name, (start, end) in self.spans.items():
                begin, stop = max(low, start), min(low + length, end)
                if begin < stop:
                    _fill(output / name, begin - start, stop - begin, f"old {index} {name}")

    def wanted(self, globs: Sequence[str]) -> set[str]:
        if not globs:
            return set(self.spans)
        return {name for glob in globs for name in fnmatch.filter(self.spans, glob)}

    def difference(self, output: Path, globs: Sequence[str] = ()) -> str | None:
        """The first way in which `output` is not exactly the wanted files, or None."""
        found, wanted = set(_regular_files(output)), self.wanted(globs)
        if missing := wanted - found:
            return f"{min(missing)} is missing"
        if extra := found - wanted - set(_regular_files(self._previous) if self._previous else ()):
            return f"{min(extra)} should not be there"
        for name in sorted(wanted):
            if not _same(self.folder / name, output / name):
                return f"{name} differs"
        return None

    def time_local_copy(self, target: Path) -> float:
        started = time.monotonic()
        run_tool("cp", "-r", "--", str(self.path), str(target))
        seconds = time.monotonic() - started
        shutil.rmtree(target)
        return seconds


def sizes(data: Data) -> dict[str, int]:
    """Each file's size, by its name below a receiver's output."""
    if data.previous and not _absolute(data.previous).is_dir():
        raise UsageError(f"data.previous: {data.previous} is not a folder")
    if data.path:
        path = _absolute(data.path)
        if path.is_file():
            return {path.name: path.stat().st_size}
        if not (names := sorted(_regular_files(path))):
            raise UsageError(f"data.path: {data.path} is not a file, or a folder with files")
        return {f"{path.name}/{name}": (path / name).stat().st_size for name in names}
    if data.files == 1:
        return {_noise_name(data): data.size}
    edges = [data.size * n // data.files for n in range(data.files + 1)]
    return {
        f"data/{n // _FILES_PER_FOLDER:03}/{n:06}.bin": edges[n + 1] - edges[n]
        for n in range(data.files)
    }


def _noise_name(data: Data) -> str:
    return "data.bin" if data.files == 1 else "data"


def _absolute(path: str) -> Path:
    if "\0" in path:
        raise UsageError("data: a path cannot hold a null character")
    return Path(os.path.realpath(os.path.expanduser(path)))


def _regular_files(root: Path) -> Iterator[str]:
    for parent, folders, files in os.walk(root):
        if PARTIAL in folders:
            folders.remove(PARTIAL)
        prefix = os.path.relpath(parent, root)
        for name in files:
            if stat.S_ISREG(os.lstat(f"{parent}/{name}").st_mode):
                yield name if prefix == "." else f"{prefix}/{name}"


def _fill(path: Path, offset: int, length: int, seed: str) -> None:
    stream = blake3(seed.encode())
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o644), "wb") as file:
        file.seek(offset)
        for done in range(0, length, _PIECE):
            file.write(stream.digest(min(_PIECE, length - done), seek=done))


def _same(original: Path, copy: Path) -> bool:
    with original.open("rb") as left, copy.open("rb") as right:
        while (piece := left.read(_PIECE)) == right.read(_PIECE):
            if not piece:
                return True
    return False
