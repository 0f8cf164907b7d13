"""Every signal that ends a command lets a commit finish, and none waits for a dead disk."""

import os
import signal
import subprocess
import sys

import pytest

COMMAND = """
import asyncio, ctypes, os, signal, sys
from idnc_net.cli.common import run_command
from idnc_net.cli.service import serve
from idnc_net.net.workers import in_thread

def stuck():
    "Like a call to a dead disk, it outlasts any handler."
    semaphore = ctypes.create_string_buffer(64)
    libc = ctypes.CDLL(None)
    libc.pthread_mutex_lock(semaphore)
    libc.pthread_mutex_lock(semaphore)

async def body():
    if sys.argv[1] == "pending":
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    print("ready", flush=True)
    try:
        if sys.argv[1] in ("loop", "pending"):
            stuck()
        await (in_thread(stuck) if sys.argv[1] == "worker" else asyncio.sleep(600))
    finally:
        print("stopping", flush=True)
        if sys.argv[1] == "cleanup":
            stuck()
        if sys.argv[1] == "commit":
            await in_thread(os.read, 0, 1)
            print("committed", flush=True)

sys.exit(run_command("x", lambda: serve(body, daemon=lambda: True)))
"""


@pytest.fixture
def start():
    started = []

    def start(case, *wrapper):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        argv = [*wrapper, sys.executable, "-c", COMMAND, case]
        started.append(subprocess.Popen(argv, text=True, **pipes))
        assert started[-1].stdout.readline() == "ready\n"
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.mark.parametrize(
    ("name", "code"), [("SIGTERM", 0), ("SIGHUP", 0), ("SIGINT", 130), ("SIGQUIT", 130)]
)
def test_a_commit_finishes_even_if_more_signals_follow(start, name, code):
    process = start("commit", "env", "--default-signal")
    process.send_signal(signal.Signals[name])
    assert process.stdout.readline() == "stopping\n"
    for number in (signal.SIGHUP, signal.SIGTERM):
        process.send_signal(number)
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(0.1)
    assert (process.communicate("x", 30), process.returncode) == (("committed\n", ""), code)


def test_nohup_is_respected(start):
    process = start("idle", "nohup")
    process.send_signal(signal.SIGHUP)
    process.send_signal(signal.SIGINT)
    assert process.wait(30) == 130


def test_a_call_that_never_returns_does_not_hold_up_a_signal(start):
    processes = {case: start(case) for case in ("worker", "loop", "pending", "cleanup")}
    for process in processes.values():
        os.kill(process.pid, signal.SIGTERM)
    for case, process in processes.items():
        assert process.wait(30) == 0
        assert ("not answering" in process.stderr.read()) == (case != "worker")
