"""The file of `--status`: the state of the fleet as JSON, always whole."""

import asyncio
import json
import os
import stat
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict

from idnc_net.errors import TransferError, UsageError, describe
from idnc_net.events import HOST_STATES, Event, Fleet, Notice
from idnc_net.net.workers import in_thread
from idnc_net.options import PathName
from idnc_net.text import printable

# A disk that hangs must not keep a sender from ending.
_LAST_WRITE_SECONDS = 3.0
_RETRY_SECONDS = 5.0


def _utc(moment: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(moment))


def _document(fleet: Fleet, now: float) -> dict[str, object]:
    counts, hosts = Counter(host.state for host in fleet.hosts), []
    for host in map(asdict, fleet.hosts):
        silent = host.pop("silent_seconds")
        hosts.append({**host, "last_contact": None if silent is None else _utc(now - silent)})
    return {
        "updated": _utc(now),
        "name": fleet.name,
        "version": fleet.version,
        "counts": {state: counts[state] for state in HOST_STATES},
        "missing": fleet.missing,
        "hosts": hosts,
    }


class StatusFile:
    """One write runs at a time, in a thread. Of the states that come meanwhile, the last counts."""

    def __init__(self, path: PathName, emit: Callable[[Event], None]) -> None:
        self._label, self._emit = printable(os.fspath(path)), emit
        self._next: tuple[Fleet, float] | None = None
        self._writing: asyncio.Task[None] | None = None
        try:
            self._path = os.path.realpath(path)
            with suppress(FileNotFoundError):
                if not stat.S_ISREG(os.stat(self._path).st_mode):
                    raise ValueError("it is not a regular file")
            self._write(Fleet("", None, (), ()), time.time())
        except (OSError, ValueError) as error:
            raise UsageError(f"cannot write {self._label}: {describe(error)}") from None

    def _write(self, fleet: Fleet, now: float) -> None:
        folder, name = os.path.split(self._path)
        draft = os.path.join(folder, f".{name[:50]}.new")
        with suppress(FileNotFoundError):
            os.unlink(draft)
        with open(draft, "x", encoding="ascii") as file:
            with suppress(FileNotFoundError):
                os.fchmod(file.fileno(), stat.S_IMODE(os.stat(self._path).st_mode))
            file.write(json.dumps(_document(fleet, now), indent=2) + "\n")
        os.replace(draft, self._path)

    def update(self, fleet: Fleet) -> None:
        self._next = fleet, time.time()
        if not self._writing or self._writing.done():
            self._writing = asyncio.create_task(self._write_all())

    async def _write_all(self) -> None:
        failing = False
        while state := self._next:
            try:
                await in_thread(self._write, *state)
            except (OSError, TransferError) as error:
                if not failing:
                    self._emit(Notice("status", f"cannot write {self._label}: {describe(error)}"))
                failing = True
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                self._next = None if self._next is state else self._next

    async def flush(self) -> None:
        if self._writing:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._writing, _LAST_WRITE_SECONDS)
