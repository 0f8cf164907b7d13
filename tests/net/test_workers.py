"""Worker threads: what a failed job leaves behind, and what happens without threads."""

import asyncio
import errno
import gc
import threading
import weakref

import pytest

from idnc_net.errors import TransferError
from idnc_net.net import workers
from idnc_net.net.workers import Workers, in_thread


class Picky(TransferError):
    def __init__(self, path, *, offset):
        super().__init__(f"cannot read {path}")
        self.offset = offset


class Owner:
    def __init__(self, make_error):
        self.make_error = make_error
        self.job = Workers(lambda: None).submit(self.work)

    def work(self):
        try:
            raise OSError(errno.EIO, "the cause")
        except OSError as cause:
            raise self.make_error() from cause

    def collect(self):
        try:
            self.job.result(10)
        except BaseException as error:
            details = getattr(error, "errno", None), getattr(error, "offset", None)
            return type(error), str(error), details, error.__cause__.errno


@pytest.mark.parametrize(
    "make_error",
    [
        lambda: TransferError("no"),
        lambda: Picky("a", offset=7),
        lambda: OSError(errno.ENOENT, "gone", "a"),
        lambda: UnicodeDecodeError("utf-8", b"\xff", 0, 1, "bad"),
        lambda: SystemExit(3),
    ],
)
def test_a_failed_job_keeps_its_error_but_not_its_owner(make_error):
    gc.disable()
    try:
        owner, error, freed = Owner(make_error), make_error(), threading.Event()
        details = getattr(error, "errno", None), getattr(error, "offset", None)
        assert owner.collect() == owner.collect() == (type(error), str(error), details, errno.EIO)
        weakref.finalize(owner, freed.set)
        del owner
        assert freed.wait(10)
    finally:
        gc.enable()


async def test_a_bug_in_a_job_shows_its_place():
    def divide():
        return 1 // 0

    with pytest.raises(ZeroDivisionError) as caught:
        await in_thread(divide)
    assert "in divide" in caught.value.__notes__[0]


async def test_stuck_jobs_delay_no_other_and_can_be_cancelled():
    disk = threading.Event()
    stuck = [asyncio.create_task(in_thread(disk.wait, 60)) for _ in range(40)]
    try:
        await asyncio.sleep(0)
        assert await asyncio.wait_for(in_thread(sum, [1, 2]), 30) == 3
        for task in stuck:
            task.cancel()
        done, _ = await asyncio.wait(stuck, timeout=30)
        assert len(done) == len(stuck)
    finally:
        disk.set()


async def test_without_threads_only_that_job_fails(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(workers, "_threads", workers._Threads())
    with monkeypatch.context() as limit:
        limit.setattr(threading.Thread, "start", refuse)
        with pytest.raises(TransferError, match="cannot start a thread"):
            await in_thread(int)
    assert await in_thread(int, "7") == 7
