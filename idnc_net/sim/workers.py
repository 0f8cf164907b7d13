"""Runs independent jobs on every core."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from idnc_net.errors import IdncError

Progress = Callable[[int, int], None]  # jobs done, jobs in all


def run_jobs(jobs: Sequence[Callable[[], Any]], progress: Progress) -> list[Any]:
    """Each job's result, in order."""
    pool = ProcessPoolExecutor(
        len(os.sched_getaffinity(0)),
        multiprocessing.get_context("spawn"),  # a fork could copy a lock of the progress bar
        _start_worker,
    )
    try:
        futures = [pool.submit(job) for job in jobs]
        for done, future in enumerate(as_completed(futures), 1):
            future.result()
            progress(done, len(jobs))
        return [future.result() for future in futures]
    except BrokenProcessPool:
        raise IdncError("a worker process was killed") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to report
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
