"""The demo, which passes --interface lo and --ttl 0 by itself."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from random import Random

import psutil

DEMO = Path(__file__).parents[2] / "tools/demo.py"


@contextmanager
def demo(tmp_path, size):
    (tmp_path / "file").write_bytes(Random(0).randbytes(size))
    (tmp_path / "scratch").mkdir()
    with subprocess.Popen(
        [sys.executable, DEMO, tmp_path / "file", "--receivers", "3", "--loss", "0.3"],
        env={**os.environ, "TMPDIR": str(tmp_path / "scratch")},
        stdout=subprocess.PIPE,
        text=True,
        # A shell starts background jobs with SIGINT ignored, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


def test_it_verifies_both_runs_and_shows_a_saving(tmp_path):
    with demo(tmp_path, 1_000_000) as process:
        output, _ = process.communicate(timeout=120)
    assert process.returncode == 0
    assert output.count("all 3 identical") == 2
    assert re.search(r"Coding saved \d+%", output)
    assert not any((tmp_path / "scratch").iterdir())


def test_an_interrupt_leaves_no_process_and_no_file(tmp_path):
    with demo(tmp_path, 20_000_000) as process:
        deadline = time.monotonic() + 60
        while not any((tmp_path / "scratch").glob("*/run/receiver-1/*")):
            assert time.monotonic() < deadline, "no transfer began"
            time.sleep(0.02)
        children = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
    assert len(children) == 4
    assert not any(child.is_running() for child in children)
    assert not any((tmp_path / "scratch").iterdir())
