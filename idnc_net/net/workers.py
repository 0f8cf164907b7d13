"""Runs slow disk work in threads, and wakes the driver when it is done."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
# Starting a thread costs as much as a small job, so an idle one waits this long for the next.
_IDLE_SECONDS = 2.0


class Workers(Executor):
    """No job waits for another. A pool's threads would keep a blocked pipe's process alive.

    Every source and store runs one job at a time, which bounds the threads.
    """

    def __init__(self, on_done: Callable[[], None]) -> None:
        self._on_done = on_done
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = SimpleQueue()
        self._idle = threading.Semaphore(0)

    def submit(self, function: Callable[..., T], /, *args: Any, **options: Any) -> Future[T]:
        future: Future[T] = Future()
        if not self._idle.acquire(blocking=False):
            threading.Thread(target=self._serve, name="idnc-worker", daemon=True).start()
        self._jobs.put((future, partial(function, *args, **options)))
        return future

    def _serve(self) -> None:
        while True:
            try:
                self._run(*self._jobs.get(timeout=_IDLE_SECONDS))
            except Empty:
                if self._idle.acquire(blocking=False):  # or a job has just been promised to it
                    return

    def _run(self, future: Future[Any], function: Callable[[], Any]) -> None:
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)
        self._idle.release()
        self._on_done()
