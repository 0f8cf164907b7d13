"""Runs one transfer's disk work off the event loop, one job at a time."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

from idnc_net.storage.disk import Cancellation

T = TypeVar("T")


class _Pulse(Cancellation):
    """Jobs check for their cancellation between any two calls to the disk, which shows life."""

    beats = 0

    def beat(self) -> None:
        self.beats += 1

    def check(self) -> None:
        self.beats += 1
        super().check()


class Jobs:
    def __init__(self, workers: Executor) -> None:
        self.cancellation = _Pulse()
        self._workers = workers
        self._job: tuple[Future[Any], Callable[[Any], None]] | None = None
        self._last_beat = -1, 0.0

    @property
    def running(self) -> bool:
        return self._job is not None

    @property
    def result_waiting(self) -> bool:
        return self._job is not None and self._job[0].done()

    def start(self, function: Callable[[], T], then: Callable[[T], None]) -> None:
        """`collect` hands the function's result to `then`."""
        assert not self._job
        self.cancellation.beat()
        self._job = self._workers.submit(function), then

    def collect(self) -> None:
        if self._job and self._job[0].done():
            (future, then), self._job = self._job, None
            try:
                then(future.result())
            finally:
                del future  # it holds the error, whose traceback holds this frame

    def blocked_for(self, now: float) -> float:
        """How long the running job has been inside one call."""
        if not self._job or self._last_beat[0] != self.cancellation.beats:
            self._last_beat = self.cancellation.beats, now
        return now - self._last_beat[1]

    def close(self, release: Callable[[], None], *, at_once: bool) -> None:
        """Cancel the job, and call `release` once it has ended.

        With no job, it runs in a worker unless `at_once`, which is for a process that may exit.
        """
        self.cancellation.set()
        job, self._job = self._job, None
        if job:
            job[0].add_done_callback(lambda _: release())
        elif at_once:
            release()
        else:  # or here after all, if no thread can be started
            future = self._workers.submit(release)
            future.add_done_callback(lambda done: release() if done.exception() else None)
