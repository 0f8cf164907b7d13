"""What must hold whatever a peer sends, and a record of how deep the inputs have got."""

import json
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from idnc_net.events import Event
from idnc_net.protocol.contracts.trace import Field
from idnc_net.traces.writer import trace_line

# In memory, syncing a file costs nothing.
_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None

reached: set[str] = set()


class Finding(Exception):
    pass


def require(condition: object, problem: str) -> None:
    if not condition:
        raise Finding(problem)


def check_text(value: object) -> None:
    if isinstance(value, str):
        require(value.isprintable(), f"control characters in {value!a}")
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            check_text(item)


def check_event(event: Event) -> None:
    fields = asdict(event)
    json.dumps(fields, allow_nan=False)  # --json must stay valid JSON
    fields.pop("paths", None)  # real file names, for programs: they cannot be escaped
    check_text(fields)
    reached.add(event.kind)


def walk(folder: Path) -> Iterator[Path]:
    """Everything below a folder, whatever modes a sender gave it. No link is followed."""
    for path in folder.iterdir():
        mode = path.lstat().st_mode
        if not stat.S_ISLNK(mode):
            require(not mode & (stat.S_ISUID | stat.S_ISGID), "a setuid or setgid bit arrived")
            path.chmod(0o700)
        yield path
        if stat.S_ISDIR(mode):
            yield from walk(path)


@contextmanager
def sandbox() -> Iterator[Path]:
    """A folder for one input, which must close every descriptor that it opens."""
    before = len(os.listdir("/proc/self/fd"))
    with tempfile.TemporaryDirectory(prefix="idnc-fuzz-", dir=_MEMORY) as folder:
        yield Path(folder).resolve()
    require(len(os.listdir("/proc/self/fd")) <= before, "a descriptor was left open")


class CheckedTracer:
    def record(self, now: float, event: str, /, **fields: Field) -> None:
        require(
            trace_line(now, "host", event, fields).count(b"\n") == 1, "an event is not one line"
        )
