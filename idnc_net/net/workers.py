"""Runs slow disk work in threads, and wakes the driver when it is done."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

T = TypeVar("T")


class Workers(Executor):
    """A daemon thread for each job. A pool's threads would keep a blocked pipe's process alive.

    Every source and store runs one job at a time, which bounds the threads.
    """

    def __init__(self, on_done: Callable[[], None]) -> None:
        self._on_done = on_done

    def submit(self, function: Callable[..., T], /, *args: Any, **options: Any) -> Future[T]:
        future: Future[T] = Future()

        def run() -> None:
            try:
                future.set_result(function(*args, **options))
            except Exception as error:
                future.set_exception(error)
            self._on_done()

        threading.Thread(target=run, name="idnc-worker", daemon=True).start()
        return future
