"""Runs a command's coroutine on uvloop: signals, and the readiness notice for systemd."""

import asyncio
import ctypes
import os
import signal
import socket
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

import uvloop

from idnc_net.cli.common import EXIT_INTERRUPTED, EXIT_OK

# For glibc: blocks up to the first size come from the heap, which keeps the second size free.
_MMAP_THRESHOLD, _TRIM_THRESHOLD = (-3, 8 << 20), (-1, 16 << 20)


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


def serve(body: Callable[[], Coroutine[Any, Any, int]], *, daemon: Callable[[], bool]) -> int:
    """SIGTERM is how a daemon normally ends. Anything else that is stopped was interrupted."""
    _keep_freed_memory()
    terminated = False

    async def main() -> int:
        task = asyncio.create_task(body())

        def stop(number: int) -> None:
            nonlocal terminated
            terminated = number == signal.SIGTERM
            notify("STOPPING=1")
            task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop, number)
        with suppress(asyncio.CancelledError):
            return await task
        return EXIT_OK if terminated and daemon() else EXIT_INTERRUPTED

    return uvloop.run(main())
