"""Runs a command's coroutine on uvloop: signals, and the readiness notice for systemd."""

import asyncio
import ctypes
import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Coroutine
from contextlib import ExitStack, suppress
from typing import Any

import uvloop

from idnc_net.cli import streams
from idnc_net.cli.common import EXIT_INTERRUPTED, EXIT_OK

# For glibc: blocks up to the first size come from the heap, which keeps the second size free.
_MMAP_THRESHOLD, _TRIM_THRESHOLD = (-3, 8 << 20), (-1, 16 << 20)
# These would kill the process, perhaps in the middle of a commit. Under nohup, SIGHUP would not.
_FATAL = (signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU)
_END_A_DAEMON = (signal.SIGTERM, signal.SIGHUP)
# A shell or `timeout` may deliver one Ctrl-C twice. One that comes later than this is meant.
_SECOND_INTERRUPT = 1.0
# After a signal, an event loop that has stood still for this many looks is given up on.
_LOOK_PERIOD, _STUCK_LOOKS = 0.5, 5
_SHOW_CURSOR = "\x1b[?25h"

_log = logging.getLogger(__name__)


def _keep_freed_memory() -> None:
    """By default, the memory of most frames goes back to the kernel and is faulted in again."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(*_MMAP_THRESHOLD)
        mallopt(*_TRIM_THRESHOLD)


def notify(state: str) -> None:
    if path := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.sendto(state.encode(), "\0" + path[1:] if path.startswith("@") else path)


class _Stopper:
    """Cancels a task at the first signal, which lets it tell its peers and finish a commit.

    That takes the event loop, which may be stuck in a call to a dead disk. So a thread watches,
    and ends the process if the loop stands still after a signal.
    """

    def __init__(self, resources: ExitStack, daemon: Callable[[], bool]) -> None:
        self._resources, self._daemon = resources, daemon
        self._signals = [signal.SIGINT, signal.SIGTERM]
        self._signals += [each for each in _FATAL if signal.getsignal(each) == signal.SIG_DFL]
        self._inbox, self._outbox = map(resources.enter_context, socket.socketpair())
        self._inbox.setblocking(False)
        self._outbox.setblocking(False)
        self._first, self._first_at = 0, 0.0
        self._still_looks = 0

    async def run(self, body: Coroutine[Any, Any, int]) -> int:
        loop, task, ended = asyncio.get_running_loop(), asyncio.create_task(body), threading.Event()
        # Python writes each signal's number there at once, in whichever thread it arrives.
        signal.set_wakeup_fd(self._outbox.fileno(), warn_on_full_buffer=False)
        loop.add_reader(self._inbox.fileno(), self._on_signal, task)
        for number in self._signals:
            self._resources.callback(signal.signal, number, signal.signal(number, lambda *_: None))
        self._resources.callback(ended.set)
        with suppress(RuntimeError):  # no thread can be started
            threading.Thread(target=self._watch, args=[ended], daemon=True).start()
        with suppress(asyncio.CancelledError):
            return await task
        return self._exit_code(self._first)

    def _exit_code(self, number: int) -> int:
        return EXIT_OK if number in _END_A_DAEMON and self._daemon() else EXIT_INTERRUPTED

    def _on_signal(self, task: asyncio.Task[int]) -> None:
        number, now = self._inbox.recv(1)[0], time.monotonic()
        if number in self._signals and not self._first:
            _log.debug("stopping on %s", signal.Signals(number).name)
            self._first, self._first_at = number, now
            notify("STOPPING=1")
            streams.hurry()
            self._show_life()
            task.cancel()
        elif number == signal.SIGINT and now - self._first_at > _SECOND_INTERRUPT:
            task.cancel()

    def _show_life(self) -> None:
        self._still_looks = 0
        asyncio.get_running_loop().call_later(_LOOK_PERIOD, self._show_life)

    def _unheard(self) -> int:
        """A signal that waits for the loop: in the inbox, or still in the kernel."""
        numbers = set[int](signal.sigpending())
        with suppress(OSError):
            numbers.update(self._inbox.recv(64, socket.MSG_PEEK))
        return min(numbers.intersection(self._signals), default=0)

    def _watch(self, ended: threading.Event) -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, self._signals)  # or sigpending would not list them
        while not ended.wait(_LOOK_PERIOD):
            if number := self._first or self._unheard():
                self._still_looks += 1
                if self._still_looks >= _STUCK_LOOKS:
                    cursor = _SHOW_CURSOR if sys.stderr.isatty() else ""
                    print(f"{cursor}stopped while a disk was not answering", file=sys.stderr)
                    streams.hurry()
                    streams.drain()
                    os._exit(self._exit_code(number))


def serve(body: Callable[[], Coroutine[Any, Any, int]], *, daemon: Callable[[], bool]) -> int:
    """SIGTERM or SIGHUP is how a daemon normally ends. Any other stop is an interruption."""
    _keep_freed_memory()
    with ExitStack() as resources:
        return uvloop.run(_Stopper(resources, daemon).run(body()))
