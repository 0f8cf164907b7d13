"""Runs slow disk work in threads, and wakes the driver when it is done."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
# Starting a thread costs as much as a small job, so an idle one waits this long for the next.
_IDLE_SECONDS = 2.0


Job = tuple[Future[Any], Callable[[], Any], Callable[[], None]]


class Workers(Executor):
    """No job waits for another. A pool's threads would keep a blocked pipe's process alive.

    Every source and store runs one job at a time, which bounds the threads.
    """

    def __init__(self, on_done: Callable[[], None]) -> None:
        self._on_done = on_done

    def submit(self, function: Callable[..., T], /, *args: Any, **options: Any) -> Future[T]:
        future: Future[T] = Future()
        _threads.start((future, partial(function, *args, **options), self._on_done))
        return future


class _Threads:
    """The process's worker threads. An idle one holds nothing of any transfer."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._jobs: SimpleQueue[Job] = SimpleQueue()
        self._idle = threading.Semaphore(0)

    def start(self, job: Job) -> None:
        if not self._idle.acquire(blocking=False):
            threading.Thread(target=self._serve, name="idnc-worker", daemon=True).start()
        self._jobs.put(job)

    def _serve(self) -> None:
        while True:
            try:
                self._run(*self._jobs.get(timeout=_IDLE_SECONDS))
            except Empty:
                if self._idle.acquire(blocking=False):  # or a job has just been promised to it
                    return

    def _run(
        self, future: Future[Any], function: Callable[[], Any], on_done: Callable[[], None]
    ) -> None:
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(error)
        self._idle.release()
        on_done()


_threads = _Threads()
os.register_at_fork(after_in_child=_threads.forget)
