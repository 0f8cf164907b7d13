"""No state of stdin, stdout or stderr stops a transfer, or loses a result."""

import fcntl
import json
import os
import pty
import signal
import socket
import subprocess
import sys
import termios
import threading
from contextlib import suppress

import pytest

from idnc_net import Notice, Progress
from idnc_net.cli import output, streams
from idnc_net.events import Fleet
from tests.virtual import random_bytes

DATA = random_bytes(200_000)


@pytest.fixture(autouse=True)
def image(lo):
    (lo.folder / "image").write_bytes(DATA)


def fill(descriptor):
    os.set_blocking(descriptor, False)
    with suppress(BlockingIOError):
        while True:
            os.write(descriptor, b"\n" * 4096)
    os.set_blocking(descriptor, True)
    return descriptor


def full_pipe():
    reading, writing = os.pipe()
    fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, 4096)
    return reading, fill(writing)


def lines_of(descriptor):
    with open(descriptor, "rb") as file:
        return [line for line in file.read().decode().splitlines() if line]


def closing(redirections):
    return {"wrapper": ["sh", "-c", f'exec "$@" {redirections}', "sh"]}


def test_pipes_that_nobody_reads_stop_nothing_and_keep_every_result(lo):
    pipes = [full_pipe() for _ in range(3)]
    ends = [writing for _, writing in pipes]
    daemon = lo.start("recv", "--json", stdout=ends[0], stderr=ends[1])
    sender = lo.send("image", stdout=ends[2], stderr=ends[2])
    for end in ends:
        os.close(end)
    assert (sender.wait(), daemon.stop(signal.SIGTERM)) == (0, 0)
    events, messages, both = (lines_of(reading) for reading, _ in pipes)
    assert [json.loads(line)["event"] for line in events[-2:]] == ["completed", "summary"]
    assert "verified" in messages[-1]
    assert json.loads(both[-1])["ok"]


def test_a_hung_log_socket_and_a_paused_terminal_do_not_hold_up_a_signal(lo):
    shipper, log = socket.socketpair()
    screen, terminal = pty.openpty()
    termios.tcflow(terminal, termios.TCOOFF)
    environment = {**os.environ, "TERM": "xterm"}
    with shipper, log, open(screen), open(terminal):
        daemon = lo.start(
            "recv", "--json", stdout=fill(log.fileno()), stderr=terminal, env=environment
        )
        assert lo.send("image").wait() == 0
        assert daemon.stop(signal.SIGTERM) == 0


def test_a_hook_is_not_stalled_either_and_what_it_leaves_running_can_still_write(lo):
    server = "until [ -e go ]; do sleep 0.05; done; echo still here"
    (hook := lo.folder / "hook").write_text(f"#!/bin/sh\nseq 50000 >&2; echo done; ({server}) &\n")
    hook.chmod(0o755)
    reading, writing = full_pipe()
    receiver = lo.start("recv", "--once", "--on-complete", hook, stderr=writing)
    os.close(writing)
    try:
        assert (lo.send("image").wait(), receiver.wait()) == (0, 0)
    finally:
        (lo.folder / "go").touch()
    hooks = [line for line in lines_of(reading) if not line.startswith("idnc-recv")]
    assert hooks == [*map(str, range(1, 50001)), "done", "still here"]


def test_a_reader_that_has_left_is_mentioned_once(lo):
    receiver = lo.start("recv", "--once", "--json", stdout=subprocess.PIPE)
    receiver.process.stdout.close()
    assert (lo.send("image").wait(), receiver.wait()) == (0, 0)
    assert receiver.said.count("the --json output is being lost: Broken pipe") == 1


def test_closed_streams(lo):
    receiver = lo.start("recv", "--once", "--json", **closing("<&- >&- 2>&-"))
    assert (lo.send("image", **closing("<&- >&- 2>&-")).wait(), receiver.wait()) == (0, 0)
    assert (lo.folder / "received/image").read_bytes() == DATA


@pytest.mark.parametrize(
    ("command", "closed", "cause"),
    [
        ("send -", "<&-", "standard input, which is closed"),
        ("recv --to -", ">&-", "standard output, which is closed"),
        ("recv --to /dev/stdout", ">&-", "/dev/stdout"),
    ],
)
def test_a_closed_stream_does_not_pass_for_an_empty_one(lo, command, closed, cause):
    run = lo.start(*command.split(), **closing(closed))
    assert run.wait() == 2
    assert cause in run.said


def test_the_debug_log_is_off_unless_asked_for(lo):
    daemons = [lo.recv(env={**os.environ, "IDNC_DEBUG": value}) for value in "01"]
    assert [daemon.stop(signal.SIGTERM) for daemon in daemons] == [0, 0]
    assert "idnc_net." not in daemons[0].said
    assert "idnc_net.cli.service: stopping on SIGTERM" in daemons[1].said


@pytest.mark.parametrize("threads", [True, False])
@pytest.mark.parametrize("blocking", [True, False])
async def test_only_progress_is_dropped(monkeypatch, threads, blocking):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    reading, writing = full_pipe()
    os.set_blocking(writing, blocking)
    lines = []
    reader = threading.Thread(target=lambda: lines.extend(lines_of(reading)))
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        with streams.standard_streams():
            with monkeypatch.context() as limit:
                if not threads:
                    limit.setattr(threading.Thread, "start", refuse)
                streams.start_queues("x", with_stdout=True)
            printer = output._JsonLines()
            for number in range(5000):
                printer.show(Progress("s", number, None, 0))
                printer.show(Fleet("box", str(number), (), ()))
                if number % 100 == 0:
                    printer.show(Notice("n", str(number).ljust(5000)))
            reader.start()
            printer.close()
    reader.join()
    events = [json.loads(line) for line in lines]
    assert [int(each["message"]) for each in events if "code" in each] == [*range(0, 5000, 100)]
    assert events[-1]["version"] == "4999"
    assert 100 < len(events) < 4000
