"""The newest version of each top-level name that an output folder has taken.

The ledger is one or more `versions-*` files of JSON, each whole and never changed. A writer adds
a file that covers all that it read, and then removes those. So hosts that share a folder lose none
of each other's entries, even where locks stay local. They are plain files, which the cleaning of
partial data passes over.
"""

import json
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from idnc_net.errors import TransferError
from idnc_net.protocol.contracts.order import Start
from idnc_net.storage.disk import closing, explained
from idnc_net.storage.format.manifest import STAGING_NAME
from idnc_net.text import printable

LEDGER_PREFIX = b"versions-"
_UNFINISHED = b".new"
# Each retry means that another receiver got on with its own work in the meantime.
_ATTEMPTS = 100
# Writing a file takes a moment, so one that is unfinished for this long was left by a crash.
_ABANDONED_SECONDS = 3600


class Version(NamedTuple):
    """What a store knows of one transfer's place among the others, and of its source."""

    transfer: bytes = b""  # the digest of its manifest's record
    created_ns: int | None = None  # by the sender's clock; format 1 does not say
    replayable: bool = False  # signed or one way: it may be a recording, so its date must rise
    allow_older: bool = False
    start: Start | None = None
    footprint: bytes = b""  # what its sender is reading, as in `format/footprint.py`


class Versions:
    """Its methods touch the disk, so they belong in a worker thread."""

    def __init__(self, output: bytes, *, allow_older: bool = False) -> None:
        self._folder = os.path.join(output, STAGING_NAME)
        self._allow_older = allow_older

    def check(self, names: Iterable[bytes], created_ns: int) -> None:
        """Raise TransferError if any of these names has had a newer version."""
        if not self._allow_older:
            _refuse_older(self._read()[0], names, created_ns)

    def record(self, names: Iterable[bytes], created_ns: int) -> None:
        """Check once more, and remember durably. Call it just before a commit."""
        known, superseded = self._read()
        offered = dict.fromkeys(names, created_ns)
        if not self._allow_older:
            _refuse_older(known, offered, created_ns)
        if not offered.items() <= known.items():
            with explained(f"record the version in {printable(self._folder)}"):
                self._write(known | offered)
            for path in superseded:
                with suppress(OSError):
                    os.unlink(path)

    def _paths(self) -> list[bytes]:
        if os.path.islink(self._folder):
            raise TransferError(f"{printable(self._folder)} is a symlink: remove it")
        try:
            names = os.listdir(self._folder)
        except FileNotFoundError:
            return []
        return [os.path.join(self._folder, n) for n in names if n.startswith(LEDGER_PREFIX)]

    def _read(self) -> tuple[dict[bytes, int], list[bytes]]:
        """The versions, and the files that a new one with all of them makes needless."""
        with explained(f"read the versions in {printable(self._folder)}"):
            for _ in range(_ATTEMPTS):
                known: dict[bytes, int] = {}
                superseded = []
                with suppress(FileNotFoundError):  # a writer has just replaced it
                    for path in self._paths():
                        if not path.endswith(_UNFINISHED):
                            for name, created in self._load(path).items():
                                known[name] = max(created, known.get(name, created))
                        elif time.time() - os.lstat(path).st_mtime < _ABANDONED_SECONDS:
                            continue
                        superseded.append(path)
                    return known, superseded
        raise TransferError(f"the versions in {printable(self._folder)} keep changing")

    def _load(self, path: bytes) -> dict[bytes, int]:
        flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        with open(os.open(path, flags), "rb") as file, suppress(ValueError, RecursionError):
            entries = json.load(file)
            if isinstance(entries, dict) and all(type(each) is int for each in entries.values()):
                return {name.encode(errors="surrogateescape"): at for name, at in entries.items()}
        if self._allow_older:
            return {}
        raise TransferError(
            f"{printable(path)} is damaged, so an older version cannot be told: delete it"
        )

    def _write(self, versions: dict[bytes, int]) -> None:
        text = json.dumps({n.decode(errors="surrogateescape"): at for n, at in versions.items()})
        path = os.path.join(self._folder, LEDGER_PREFIX + os.urandom(8).hex().encode())
        os.makedirs(self._folder, exist_ok=True)
        try:
            with open(path + _UNFINISHED, "x") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            os.rename(path + _UNFINISHED, path)
        except OSError:
            with suppress(OSError):
                os.unlink(path + _UNFINISHED)
            raise
        with closing(os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)) as folder:
            os.fsync(folder)


def _refuse_older(known: dict[bytes, int], names: Iterable[bytes], created_ns: int) -> None:
    for name in names:
        if known.get(name, created_ns) > created_ns:
            raise TransferError(
                f"this version of {printable(name)} ({_date(created_ns)}) is older than the one "
                f"here ({_date(known[name])}); idnc-recv --allow-older takes it"
            )


def _date(nanoseconds: int) -> str:
    try:
        return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(nanoseconds // 10**9))
    except (OverflowError, OSError, ValueError):
        return "no valid date"
