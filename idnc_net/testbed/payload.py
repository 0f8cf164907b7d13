"""The data of a run: making it, giving receivers an older version, and checking their copies."""

import fnmatch
import os
import shutil
import time
from collections.abc import Sequence
from pathlib import Path

from blake3 import blake3

from idnc_net.testbed.scenario import Data
from idnc_net.testbed.system import run_tool

# Where a receiver keeps unfinished data; it is no part of the copy.
PARTIAL = ".idnc-partial"
# Large enough to hide Python's overhead, small enough to stay in the cache.
_PIECE = 1 << 20
# As in a real tree, no folder is huge.
_FILES_PER_FOLDER = 1000


class Payload:
    """`data.bin`, or `data/000/000000.bin` and so on, filled with bytes that follow from a seed."""

    def __init__(self, folder: Path, data: Data, seed: int) -> None:
        self.folder = folder
        self.size = data.size
        if data.files == 1:
            self.path, names = folder / "data.bin", ["data.bin"]
        else:
            self.path = folder / "data"
            names = [f"data/{n // _FILES_PER_FOLDER:03}/{n:06}.bin" for n in range(data.files)]
        edges = [data.size * n // data.files for n in range(data.files + 1)]
        self.spans = {name: (edges[n], edges[n + 1]) for n, name in enumerate(names)}
        for parent in {os.path.dirname(name) for name in names}:
            (folder / parent).mkdir(parents=True, exist_ok=True)
        for name, (start, end) in self.spans.items():
            _fill(folder / name, 0, end - start, f"{seed} {name}")

    def preload(self, output: Path, holds: float, index: int) -> None:
        """Give receiver `index` a copy in which its own slice of the data is different."""
        shutil.copytree(self.folder, output, copy_function=shutil.copyfile, dirs_exist_ok=True)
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
        found: set[str] = set()
        for parent, folders, files in os.walk(output):
            if PARTIAL in folders:
                folders.remove(PARTIAL)
            prefix = os.path.relpath(parent, output)
            found.update(name if prefix == "." else f"{prefix}/{name}" for name in files)
        wanted = self.wanted(globs)
        if missing := wanted - found:
            return f"{min(missing)} is missing"
        if extra := found - wanted:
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


def _fill(path: Path, offset: int, length: int, seed: str) -> None:
    stream = blake3(seed.encode())
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o644), "wb") as file:
        file.seek(offset)
        for done in range(0, length, _PIECE):
            file.write(stream.digest(min(_PIECE, length - done), seek=done))


def _same(original: Path, copy: Path) -> bool:
    if copy.is_symlink() or not copy.is_file():
        return False
    with original.open("rb") as left, copy.open("rb") as right:
        while (piece := left.read(_PIECE)) == right.read(_PIECE):
            if not piece:
                return True
    return False
