"""Runs slow work, such as reading a disk, in threads, and wakes the driver when it is done.

Every job gets a thread at once: an idle one, or else a new one. So a job that is stuck on one disk
delays no other. Each owner runs a few jobs at most, which bounds the threads. They are daemon
threads, unlike a pool's, so that one which is stuck cannot keep the process from ending.
"""

import asyncio
import logging
import os
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, ParamSpec, TypeVar

from idnc_net.errors import IdncError, TransferError

P = ParamSpec("P")
T = TypeVar("T")
# Starting a thread costs as much as a small job, so an idle one waits this long for the next.
_IDLE_SECONDS = 2.0
# Where no thread can be started, a busy one may be about to end. The event loop waits meanwhile.
_WAIT_FOR_THREAD = 0.2
_NO_THREAD = "cannot start a thread: the limit on tasks (ulimit -u, pids.max) or memory is reached"

_log = logging.getLogger(__name__)


def _without_traceback(error: BaseException) -> BaseException:
    """A copy. A subclass's own constructor is passed over, since it may want other arguments."""
    kind, arguments = type(error), error.__reduce__()[1]
    copy = kind.__new__(kind, *arguments)
    builtin: Any = next(each for each in kind.__mro__ if each.__module__ == "builtins")
    builtin.__init__(copy, *arguments)
    vars(copy).update(vars(error))
    copy.__cause__ = error.__cause__ and _without_traceback(error.__cause__)
    return copy


class _Outcome(Future[T]):
    """A future whose exception has no traceback.

    A traceback holds the job's owner, which holds the future: a cycle that would keep a whole
    transfer in memory. So the exception is stored as a copy, and raised as another.
    """

    def set_exception(self, exception: BaseException | None) -> None:
        assert exception is not None
        stored = _without_traceback(exception)
        if not isinstance(exception, IdncError | OSError):  # a bug, whose place must not be lost
            stored.add_note("In the worker:\n" + "".join(traceback.format_exception(exception)))
        super().set_exception(stored)

    def result(self, timeout: float | None = None) -> T:
        if (error := self.exception(timeout)) is not None:
            raise _without_traceback(error)
        return super().result()


class Workers(Executor):
    """`submit` never raises. A job that gets no thread ends with a TransferError."""

    def __init__(self, on_done: Callable[[], None]) -> None:
        self._on_done = on_done

    def submit(self, function: Callable[..., T], /, *args: Any, **options: Any) -> Future[T]:
        future: Future[T] = _Outcome()
        future.set_running_or_notify_cancel()
        if not _threads.start((future, partial(function, *args, **options), self._on_done)):
            _log.debug("a job fails, because no thread can be started")
            future.set_exception(TransferError(_NO_THREAD))
            self._on_done()
        return future


async def in_thread(function: Callable[P, T], /, *args: P.args, **options: P.kwargs) -> T:
    """Like `asyncio.to_thread`, but once it is cancelled nothing waits for the thread."""
    loop, done = asyncio.get_running_loop(), asyncio.Event()

    def wake() -> None:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(done.set)

    future = Workers(wake).submit(function, *args, **options)
    await done.wait()
    return future.result()


Job = tuple[Future[Any], Callable[[], Any], Callable[[], None]]


class _Threads:
    """The process's worker threads. An idle one holds nothing of any transfer."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._jobs: SimpleQueue[Job] = SimpleQueue()
        self._idle = threading.Semaphore(0)

    def start(self, job: Job) -> bool:
        if not self._idle.acquire(blocking=False):
            try:
                threading.Thread(target=self._serve, name="idnc-worker", daemon=True).start()
            except RuntimeError:
                if not self._idle.acquire(timeout=_WAIT_FOR_THREAD):
                    return False
        self._jobs.put(job)
        return True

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
        except BaseException as error:  # a Rust library's panic is no Exception
            future.set_exception(error)
        self._idle.release()  # only now, since the future's callbacks may wait for a disk too
        on_done()


_threads = _Threads()
os.register_at_fork(after_in_child=_threads.forget)
