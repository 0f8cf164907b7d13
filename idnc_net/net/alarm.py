"""Lets a driver sleep until a deadline, or until something wakes it."""

import asyncio
import math
import time
from contextlib import suppress


class Alarm:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._rung = False
        self._waiter: asyncio.Future[None] | None = None

    def ring(self) -> None:
        self._rung = True
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def ring_from_thread(self) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self.ring)

    async def wait(self, deadline: float) -> None:
        """Always yields to the loop. The deadline is on `time.monotonic`."""
        delay = deadline - time.monotonic()
        if self._rung or delay <= 0:
            await asyncio.sleep(0)
        else:
            self._waiter = self._loop.create_future()
            # uvloop rounds to whole milliseconds, and a timer that fires early would spin.
            timer = self._loop.call_later(math.ceil(min(delay, 3600) * 1000) / 1000, self.ring)
            try:
                await self._waiter
            finally:
                timer.cancel()
        self._rung = False
