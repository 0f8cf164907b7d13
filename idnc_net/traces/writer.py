"""Writes a trace as JSON Lines, without ever making the protocol wait.

Events are encoded where they happen, and a thread does nothing but write them, so it hardly ever
holds the GIL. If the file cannot keep up, events are left out, and a `skipped` line counts them.
"""

import errno
import json
import os
import stat
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import BinaryIO

from idnc_net.errors import UsageError, describe
from idnc_net.events import Event, Notice
from idnc_net.protocol.contracts.trace import Field
from idnc_net.text import printable

# About 300,000 events: seconds of a stalled disk at the highest rates.
_MAX_WAITING_BYTES = 32 << 20
# Lines gather for this long, which saves a system call for each.
_GATHER_SECONDS = 0.05
# A file that takes nothing for this long does not keep the program from ending.
_CLOSING_PATIENCE = 2.0
# What a pipe takes at once, so that a slow reader's progress shows.
_WRITE_SIZE = 1 << 16
_LINE_START = b'{"time":'

_encode = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def trace_line(when: float, host: str, event: str, fields: dict[str, Field]) -> bytes:
    return (
        _encode({"time": round(when, 6), "host": host, "event": event, **fields}).encode() + b"\n"
    )


def create_trace_file(path: str | os.PathLike[str]) -> int | None:
    """A descriptor, or None for a pipe that has no reader yet. Only a trace is overwritten."""
    name = os.fspath(path)
    if name == "-":
        raise UsageError("the trace must be a file; /dev/stdout is one")
    try:
        mode = os.stat(path).st_mode if os.path.exists(path) else 0
        if stat.S_ISBLK(mode) or (stat.S_ISREG(mode) and not _is_trace(path)):
            raise UsageError(f"{name} exists and is not a trace, so it is not overwritten")
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND | os.O_NONBLOCK
        descriptor = os.open(path, flags, 0o666)
    except UsageError:
        raise
    except (OSError, ValueError) as error:
        if isinstance(error, OSError) and error.errno == errno.ENXIO and stat.S_ISFIFO(mode):
            return None
        raise UsageError(f"cannot write the trace {name}: {describe(error)}") from None
    os.set_blocking(descriptor, True)
    return descriptor


def open_trace_file(path: str | os.PathLike[str]) -> BinaryIO:
    """For programs that may wait for the file, and so leave nothing out."""
    descriptor = create_trace_file(path)
    return open(path if descriptor is None else descriptor, "wb")


def _is_trace(path: str | os.PathLike[str]) -> bool:
    with open(path, "rb") as file:
        return file.read(len(_LINE_START)) in (b"", _LINE_START)


class TraceWriter:
    """A `Tracer` for machines whose `now` is `time.monotonic()`. The file has Unix times."""

    def __init__(
        self, path: str | os.PathLike[str], host: str, warn: Callable[[str], None]
    ) -> None:
        self._path, self._host = path, host
        self._warn = warn
        self._descriptor = create_trace_file(path)
        self._to_unix_time = time.time() - time.monotonic()
        self._lines: deque[bytes] = deque()
        self._queued_bytes = self._skipped = self._skipped_in_all = 0
        self._written_bytes = 0  # this and `_failure` belong to the thread
        self._failure = ""
        self._wake, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="trace", daemon=True)
        try:
            self._thread.start()
        except RuntimeError as error:  # the host has no thread to spare
            raise UsageError(f"cannot write the trace {os.fspath(path)}: {error}") from None

    def record(self, now: float, event: str, /, **fields: Field) -> None:
        if self._failure or self._queued_bytes - self._written_bytes > _MAX_WAITING_BYTES:
            self._skipped += 1
            return
        self._mark_skipped(now)
        self._queue(now, event, fields)

    def _mark_skipped(self, now: float) -> None:
        if self._skipped:
            self._queue(now, "skipped", {"events": self._skipped})
            self._skipped_in_all, self._skipped = self._skipped_in_all + self._skipped, 0

    def _queue(self, now: float, event: str, fields: dict[str, Field]) -> None:
        line = trace_line(now + self._to_unix_time, self._host, event, fields)
        self._queued_bytes += len(line)
        self._lines.append(line)
        if not self._wake.is_set():
            self._wake.set()

    def _run(self) -> None:
        try:
            with open(
                self._path if self._descriptor is None else self._descriptor, "wb", 0
            ) as file:
                last = False
                while not last:
                    self._wake.wait()
                    self._closing.wait(_GATHER_SECONDS)
                    self._wake.clear()
                    last = self._closing.is_set()
                    self._write_waiting(file.fileno())
        except OSError as error:
            self._failure = describe(error)

    def _write_waiting(self, descriptor: int) -> None:
        data = memoryview(b"".join([self._lines.popleft() for _ in range(len(self._lines))]))
        while data:
            written = os.write(descriptor, data[:_WRITE_SIZE])
            self._written_bytes += written
            data = data[written:]

    def close(self) -> None:
        """Wait for the rest while the file takes any, and warn if the trace is not whole."""
        self._mark_skipped(time.monotonic())
        self._closing.set()
        self._wake.set()
        written = -1
        while self._thread.is_alive() and written != self._written_bytes:
            written = self._written_bytes
            self._thread.join(_CLOSING_PATIENCE)
        name = printable(os.fspath(self._path))
        if self._failure or self._thread.is_alive():
            self._warn(f"the trace {name} is cut short: {self._failure or 'nothing reads it'}")
        elif self._skipped_in_all:
            self._warn(f"the trace {name} lacks {self._skipped_in_all:,} events: it was too slow")


@contextmanager
def tracing(
    path: str | os.PathLike[str] | None, role: str, name: str, emit: Callable[[Event], None]
) -> Iterator[TraceWriter | None]:
    """The tracer that `--trace` asks for, if any. `role` is "sender" or "receiver"."""
    if path is None:
        yield None
        return
    writer = TraceWriter(path, name, lambda text: emit(Notice("trace_incomplete", text)))
    with closing(writer):
        writer.record(time.monotonic(), "start", role=role)
        yield writer
