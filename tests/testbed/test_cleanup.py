"""However a testbed ends, nothing of it stays behind."""

import contextlib
import signal
import subprocess
import sys
import time

import psutil
import pytest

from idnc_net.testbed.lan import Lan
from idnc_net.testbed.lease import LEASES, clean
from idnc_net.testbed.system import NAMESPACES

pytestmark = pytest.mark.netns


def until(condition):
    deadline = time.monotonic() + 60
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return value


def is_gone(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def remains(scratch, name):
    return [*NAMESPACES.glob(f"{name}-*"), *LEASES.glob(name), *scratch.glob(name)]


@pytest.fixture
def testbed(tmp_path):
    """A testbed whose receivers never get ready, and its name."""
    command = [sys.executable, "-m", "idnc_net.cli.testbed", "run", "--size", "1k"]
    command += ["--scratch", str(tmp_path), "--wrap-recv", "sh -c 'sleep 60; true'"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process, until(lambda: list(tmp_path.iterdir()))[0].name
        finally:
            process.terminate()


def residents(process, scratch):
    until(lambda: list(scratch.glob("*/logs/r4.err")))
    parent = psutil.Process(process.pid)
    until(lambda: len(parent.children(recursive=True)) == 8)
    return parent.children(recursive=True)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_cleans_up(testbed, tmp_path, number):
    process, name = testbed
    children = residents(process, tmp_path)
    assert len(remains(tmp_path, name)) == 8
    process.send_signal(number)
    assert process.wait(60) == 130
    assert process.stderr.read() == "idnc-testbed: interrupted\n"
    assert remains(tmp_path, name) == []
    until(lambda: all(map(is_gone, children)))


def test_impatient_interrupts_during_set_up_leave_nothing(testbed, tmp_path):
    process, name = testbed
    until(lambda: process.send_signal(signal.SIGINT) or process.poll() is not None)
    assert remains(tmp_path, name) == []


def test_clean_removes_a_killed_testbed_and_spares_a_live_one(testbed, tmp_path):
    process, name = testbed
    children = residents(process, tmp_path)
    process.kill()
    process.wait(60)
    assert remains(tmp_path, name)
    with Lan(1, scratch=tmp_path) as live:
        assert name in clean()
        assert len(remains(tmp_path, live.name)) == 5
    assert remains(tmp_path, name) == []
    until(lambda: all(map(is_gone, children)))
