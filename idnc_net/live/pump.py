"""Gives a feed's machine a turn after each read, and at its deadline.

Transfers let packets gather, to save wake-ups. A feed seldom can, so each turn must be cheap:
it runs straight from the event loop's callback, without a task.
"""

import asyncio
import socket
import time
from collections.abc import Callable, Coroutine, Iterable
from contextlib import suppress
from math import ceil, inf
from typing import Any

from idnc_net.errors import UsageError

Read = Callable[[socket.socket], None]


class Pump:
    def __init__(self) -> None:
        self.changed = asyncio.Event()  # set after each turn
        self._step: Callable[[], None] | None = None
        self._deadline: Callable[[], float] = float
        self._error: Exception | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf
        self._watched: dict[socket.socket, Read] = {}
        self._napping = False
        self._tasks: list[asyncio.Task[None]] = []

    def start(self, step: Callable[[], None], deadline: Callable[[], float]) -> None:
        self._loop = asyncio.get_running_loop()
        self._step, self._deadline, self._timer_at = step, deadline, inf

    def check(self) -> None:
        """Raises what a turn or a task has raised, since a callback has nobody to raise it to."""
        if self._error:
            raise self._error
        if not self._step:
            raise UsageError("a feed works only inside `async with`")

    async def until(self, condition: Callable[[], object]) -> None:
        self.check()
        while not condition():
            self.changed.clear()
            await self.changed.wait()
            self.check()

    def watch(self, sockets: Iterable[socket.socket], read: Read) -> None:
        for sock in sockets:
            self._watched[sock] = read
            if not self._napping:
                self._loop.add_reader(sock.fileno(), self.turn, read, sock)

    def unwatch(self, sockets: Iterable[socket.socket]) -> None:
        for sock in sockets:
            if self._watched.pop(sock, None):
                self._loop.remove_reader(sock.fileno())

    def nap(self, napping: bool) -> None:
        """Meanwhile the sockets are read only at the deadlines."""
        if napping != self._napping:
            self._napping, watched = napping, list(self._watched.items())
            for sock, read in watched:
                self.unwatch([sock])
                self.watch([sock], read)

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.append(asyncio.create_task(work))
        self._tasks[-1].add_done_callback(self._on_task_done)

    def _on_task_done(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled():
            self.turn(task.result)

    def turn(self, first: Callable[..., object] | None = None, *arguments: object) -> None:
        if not self._step:
            return
        try:
            if first:
                first(*arguments)
            self._step()
            self.schedule()
        except Exception as error:
            self.close()
            self._error = error
        self.changed.set()

    def schedule(self) -> None:
        """A timer that is set too early stays, since one more turn costs less than moving it."""
        if (at := self._deadline()) < self._timer_at:
            if self._timer:
                self._timer.cancel()
            # uvloop rounds to whole milliseconds, and a timer that fires early would spin.
            delay = ceil(max(0, at - time.monotonic()) * 1000) / 1000
            self._timer_at, self._timer = at, self._loop.call_later(delay, self._on_timer)

    def _on_timer(self) -> None:
        self._timer_at, self._timer = inf, None
        self.turn(self._read_all)

    def _read_all(self) -> None:
        """After a stall, timers run first. What waits in a socket must not be given up on."""
        for sock, read in self._watched.items():
            read(sock)

    def turn_from_thread(self) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self.turn)

    def close(self) -> None:
        self._step, self._deadline, self._error = None, float, None
        self._timer_at = -inf
        if self._timer:
            self._timer.cancel()
        self.unwatch(list(self._watched))
        while self._tasks:
            self._tasks.pop().cancel()
        self.changed.set()
