"""Standard output and error that never make a command wait, whoever reads them.

While a transfer runs, what is written to `sys.stdout` and `sys.stderr` goes into a queue, and a
thread passes it on. Whoever has only progress to tell asks `backed_up` first, and stays silent if
the reader is behind. So the queue fills with results alone, which wait for the reader.
"""

import fcntl
import io
import os
import select
import socket
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import inf
from time import monotonic
from typing import Any, TextIO

from idnc_net.errors import describe

# A reader that is this far behind gets no more progress: half a minute of it, or so.
_PROGRESS_BYTES = 256 << 10
# The results of 100,000 transfers. Beyond that the reader is dead, and memory matters more.
_MAX_BYTES = 64 << 20
# The largest pipe that Linux grants to any user.
_PIPE_BYTES = 1 << 20
# At the end: how long a reader may lag without a larger pipe; how long one of messages is waited
# for; and how long anyone is after a signal.
_LAG, _MESSAGES_PATIENCE, _HURRIED_PATIENCE = 0.1, 10.0, 1.0


class _Queue(io.RawIOBase):
    def __init__(self, descriptor: int, label: str) -> None:
        self.backlog = 0  # bytes
        self.patience = inf
        self._descriptor, self._label = descriptor, label
        self._pending: deque[bytes] = deque()
        self._changed = threading.Condition()
        self._losing = self._mid_line = False
        self._threaded = True
        try:
            threading.Thread(target=self._serve, name="idnc-output", daemon=True).start()
        except RuntimeError:  # without threads, write whenever there is room
            self._threaded = False

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, data: Any) -> int:
        with self._changed:
            if fits := self.backlog + len(data) <= _MAX_BYTES:
                self._pending.append(bytes(data))
                self.backlog += len(data)
                self._changed.notify_all()
        if not fits:
            self._note_loss("nobody reads it")
        self._pass_on_without_thread(0)
        return len(data)

    def _note_loss(self, cause: str) -> None:
        losing, self._losing = self._losing, True
        if not losing and self._label:
            print(f"{self._label} is being lost: {cause}", file=sys.stderr)

    def _serve(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._pending or self.closed)
                if self.closed:
                    return
            self._pass_on(_MAX_BYTES)

    def _has_room(self, seconds: float) -> bool:
        return bool(select.select([], [self._descriptor], [], seconds)[1])

    def _pass_on_without_thread(self, seconds: float) -> None:
        while not self._threaded and self._pending and self._has_room(seconds):
            self._pass_on(select.PIPE_BUF)

    def _pass_on(self, limit: int) -> None:
        """Write some of the oldest entry. One that cannot be written, as on a full disk, goes."""
        data = self._pending[0]
        try:
            if self._losing and self._mid_line:  # what follows a cut line can still be parsed
                os.write(self._descriptor, b"\n")
                self._mid_line = False
            count = os.write(self._descriptor, data[:limit])
            self._losing, self._mid_line = False, not data[:count].endswith(b"\n")
        except BlockingIOError:  # a program that shares the descriptor has set O_NONBLOCK
            self._has_room(_LAG)
            return
        except OSError as error:
            count = len(data)
            self._note_loss(describe(error))
        with self._changed:
            self._pending.popleft()
            if count < len(data):
                self._pending.appendleft(data[count:])
            self.backlog -= count
            self._changed.notify_all()

    def _emptied(self, seconds: float) -> bool:
        self._pass_on_without_thread(seconds)
        with self._changed:
            return self._changed.wait_for(lambda: not self._pending, seconds * self._threaded)

    def drain(self) -> None:
        """A larger pipe mostly takes the rest, so that the command can end and lose nothing."""
        began = monotonic()
        if not self._emptied(_LAG):
            with suppress(OSError):
                if fcntl.fcntl(self._descriptor, fcntl.F_GETPIPE_SZ) < _PIPE_BYTES:
                    fcntl.fcntl(self._descriptor, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        while not self._emptied(_LAG) and monotonic() - began < self.patience:
            pass

    def close(self) -> None:
        with self._changed:
            super().close()
            self._changed.notify_all()


def _queues() -> list[_Queue]:
    buffers = (getattr(stream, "buffer", None) for stream in (sys.stdout, sys.stderr))
    return [each for each in dict.fromkeys(buffers) if isinstance(each, _Queue)]


def _as_text(queue: Any, like: TextIO) -> TextIO:
    return io.TextIOWrapper(queue, like.encoding, "backslashreplace", line_buffering=True)


def start_queues(program: str, *, with_stdout: bool) -> None:
    """They last until the end of `standard_streams`."""
    with suppress(io.UnsupportedOperation):  # a caller has put streams of its own there
        out, err = sys.stdout.fileno(), sys.stderr.fileno()
        messages = _Queue(err, "")
        sys.stderr = _as_text(messages, sys.stderr)
        if with_stdout and os.path.sameopenfile(out, err):  # two threads would mix their lines
            sys.stdout = sys.stderr
            return
        if not messages.isatty():
            messages.patience = _MESSAGES_PATIENCE
        if with_stdout:
            sys.stdout = _as_text(_Queue(out, f"{program}: the --json output"), sys.stdout)


def backed_up(stream: TextIO, limit: int = _PROGRESS_BYTES) -> bool:
    queue = getattr(stream, "buffer", None)
    return isinstance(queue, _Queue) and queue.backlog > limit


def hurry() -> None:
    """After a signal, a reader is waited for only briefly."""
    for queue in _queues():
        queue.patience = _HURRIED_PATIENCE


def drain() -> None:
    for queue in _queues():
        queue.drain()


def _fill_closed_descriptors() -> None:
    """Else the next file or socket gets that number, and libuv aborts when it closes one.

    Input and output get a socket that leads nowhere. /dev/null would pass for an empty stream, or
    for a verified copy.
    """
    for number in range(3):
        try:
            os.fstat(number)
        except OSError:  # a new descriptor takes the lowest free number
            if number == 2:
                os.set_inheritable(os.open(os.devnull, os.O_WRONLY), True)
            else:
                socket.socket(socket.AF_UNIX).detach()


@contextmanager
def standard_streams() -> Iterator[None]:
    """Makes closed streams harmless, and at the end writes out what is left."""
    _fill_closed_descriptors()
    original = sys.stdout, sys.stderr
    with open(os.devnull, "w", errors="backslashreplace") as nowhere:
        sys.stdout, sys.stderr = (each or nowhere for each in original)
        try:
            yield
        finally:
            with suppress(KeyboardInterrupt):
                drain()
            sys.stdout, sys.stderr = original
            for stream in filter(None, original):
                try:
                    stream.flush()
                except OSError:  # Python would try again at exit, and change the exit code
                    os.dup2(nowhere.fileno(), stream.fileno())
