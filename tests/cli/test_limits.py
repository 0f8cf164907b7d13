"""The real commands on a host that is out of threads, hangs up, or has a plain locale."""

import os
import signal

import pytest

from tests.trees import snapshot

NO_THREADS = """
import os, threading
start = threading.Thread.start

def start_if_allowed(thread):
    if os.path.exists("limit") and open("limit").read() in thread.name:
        raise RuntimeError("can't start new thread")
    start(thread)

threading.Thread.start = start_if_allowed
"""
HANG_UP = """
import os, signal, sys, time

def at_each_rename(event, arguments):
    if event == "os.rename" and os.fsdecode(arguments[1]).endswith(".txt"):
        os.kill(os.getpid(), signal.SIGHUP)
        time.sleep(0.02)

sys.addaudithook(at_each_rename)
"""


def first_running(lo, code):
    (lo.folder / "sitecustomize.py").write_text(code)
    path = os.pathsep.join(filter(None, [str(lo.folder), os.environ.get("PYTHONPATH")]))
    return {"env": {**os.environ, "PYTHONPATH": path}}


def test_without_threads_a_daemon_fails_only_that_transfer(lo):
    (lo.folder / "image").write_text("data")
    (lo.folder / "limit").write_text("")
    limited = first_running(lo, NO_THREADS)
    daemon = lo.recv(**limited)
    sender = lo.send("image", **limited)
    assert sender.wait() == 1
    assert "cannot start a thread" in sender.said
    assert lo.send("image", "--name", "first").wait() == 1
    assert "cannot start a thread" in daemon.until("failed")["reason"]
    (lo.folder / "limit").write_text("lease")
    assert lo.send("image", "--name", "second").wait() == 1
    assert "cannot start a thread" in daemon.until("failed", 2)["reason"]
    (lo.folder / "limit").unlink()
    assert lo.send("image").wait() == 0
    assert daemon.stop(signal.SIGTERM) == 0


def test_a_hang_up_lets_the_commit_finish(lo):
    for folder, text in (("box", "new"), ("received/box", "old one")):
        (lo.folder / folder).mkdir(parents=True)
        for number in range(20):
            (lo.folder / folder / f"{number}.txt").write_text(f"{text} {number}")
    daemon = lo.recv(wrapper=["env", "--default-signal"], **first_running(lo, HANG_UP))
    assert (lo.send("box").wait(), daemon.wait()) == (0, 0)
    assert snapshot(lo.folder / "received/box") == snapshot(lo.folder / "box")


@pytest.mark.parametrize("name", ["é☃", os.fsdecode(b"\xff\n")])
def test_any_name_passes_through_an_ascii_locale(lo, name):
    ascii_only = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    (lo.folder / name).write_text("data")
    (hook := lo.folder / "hook").write_text('#!/bin/sh\ncp "$1" hooked\n')
    hook.chmod(0o755)
    receiver = lo.recv("--once", "--on-complete", hook, "--name", name, "-v", env=ascii_only)
    sender = lo.send(name, "-v", env=ascii_only)
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert (lo.folder / "hooked").read_text() == "data"
    assert "verified" in sender.said and "verified" in receiver.said
