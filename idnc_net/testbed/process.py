"""One program on a test host: its JSON events, its memory and its CPU time."""

import contextlib
import json
import os
import select
import signal
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from idnc_net.testbed.system import HarnessError

Event = dict[str, Any]

_CPUCLOCK_SCHED = 2
# The default capacity of a pipe, so one read empties it.
_READ_BYTES = 1 << 16
# Short enough for a test's patience, long enough to cost nothing.
_WAIT_STEP = 0.01


class Process:
    """Output goes to LOG.out and LOG.err. Call `poll`, or a `wait`, to keep it flowing.

    Each event gains the key `time`: the `time.monotonic()` at which it was read.
    """

    def __init__(self, command: Sequence[str], log: Path, *, wrapped: bool = False) -> None:
        self.events: list[Event] = []
        self.peak_memory = 0
        self.exit_code: int | None = None
        self.ended: float | None = None
        self._wrapped = wrapped
        self._errors = Path(f"{log}.err")
        self._partial = b""
        self._progress_line = b"{}"
        self._cpu_at_exit = 0.0
        self._copy = open(f"{log}.out", "wb")  # noqa: SIM115 (closed by `kill`)
        self.output, child_end = os.pipe()
        os.set_blocking(self.output, False)
        self.started = time.monotonic()
        with self._errors.open("wb") as errors:
            self._child = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=child_end,
                stderr=errors,
                start_new_session=True,
            )
        os.close(child_end)
        self.pid = self._child.pid
        self._exit = os.pidfd_open(self.pid)

    def poll(self) -> bool:
        """Take in new output, and return whether the program still runs."""
        if self.exit_code is None:
            pid, status, usage = os.wait4(self.pid, os.WNOHANG)
            if pid:
                self.ended = time.monotonic()
                self.exit_code = self._child.returncode = os.waitstatus_to_exitcode(status)
                self._cpu_at_exit = usage.ru_utime + usage.ru_stime
        self._read()
        return self.exit_code is None

    def _read(self) -> None:
        if self._copy.closed:
            return
        try:
            data = os.read(self.output, _READ_BYTES)
        except BlockingIOError:
            return
        self._copy.write(data)
        *lines, rest = (self._partial + data).split(b"\n")
        self._partial = rest if len(rest) < 256 * _READ_BYTES else b""  # no event is 16 MB long
        for line in lines:
            # Nearly every line is progress, which is parsed only if someone asks.
            if b'"event":"progress"' in line.replace(b" ", b""):
                self._progress_line = line
            elif "event" in (event := _parse(line)):
                self.events.append({**event, "time": time.monotonic()})

    def progress(self) -> float:
        """The share of its data that the program last reported as done."""
        event = _parse(self._progress_line)
        total = event.get("total_bytes")
        return float(event.get("done_bytes", 0) / total) if total else 0.0

    def last(self, name: str) -> Event | None:
        return next((event for event in reversed(self.events) if event["event"] == name), None)

    def sleep(self, seconds: float) -> None:
        """Sleep, but wake the moment the program ends."""
        if self.exit_code is None:
            waiter = select.poll()
            waiter.register(self._exit, select.POLLIN)
            waiter.poll(max(seconds, 0) * 1000)
        else:
            time.sleep(max(seconds, 0))

    def wait(self, timeout: float) -> int | None:
        """The exit code, or None if the program still runs after `timeout` seconds."""
        deadline = time.monotonic() + timeout
        while self.poll() and time.monotonic() < deadline:
            self.sleep(_WAIT_STEP)
        return self.exit_code

    def wait_for(self, name: str, timeout: float) -> Event:
        deadline = time.monotonic() + timeout
        while True:
            running = self.poll()
            if event := self.last(name):
                return event
            if not running or time.monotonic() > deadline:
                raise HarnessError(f"no {name!r} event came: {self.last_words()}")
            self.sleep(_WAIT_STEP)

    def last_words(self) -> str:
        lines = self._errors.read_text(errors="replace").strip().splitlines()
        return lines[-1] if lines else "it said nothing"

    def _subject(self) -> int:
        """The program under test, which a wrapper such as a profiler has as its descendant."""
        pid = self.pid
        with contextlib.suppress(OSError):
            while self._wrapped and (
                children := Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
            ):
                pid = int(children[0])
        return pid

    def sample_memory(self) -> None:
        """The kernel keeps no peak of RssAnon, so it has to be sampled."""
        if self.exit_code is None:
            with (
                contextlib.suppress(OSError),
                open(f"/proc/{self._subject()}/status", "rb") as file,
            ):
                if after := file.read().partition(b"RssAnon:")[2]:
                    self.peak_memory = max(self.peak_memory, int(after.split(None, 1)[0]) * 1024)

    def cpu_seconds(self) -> float:
        if self.exit_code is not None:
            return self._cpu_at_exit
        try:
            # What clock_getcpuclockid returns. /proc counts only in steps of 10 ms.
            return time.clock_gettime(~self._subject() << 3 | _CPUCLOCK_SCHED)
        except OSError:
            return 0.0

    def signal(self, number: int) -> None:
        """Signal the program. A wrapper is spared, so that it can write its results."""
        if self.exit_code is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._subject(), number)

    def kill(self) -> None:
        """End the program and all that it started, at once, and close its logs."""
        if self._copy.closed:
            return
        if self.exit_code is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
            # Freeing gigabytes takes a moment. One stuck in the kernel must not hold us up.
            self.wait(10)
        self._copy.close()
        assert self._child.stdin is not None
        self._child.stdin.close()
        os.close(self.output)
        os.close(self._exit)


def _parse(line: bytes) -> Event:
    try:
        event = json.loads(line)
    except ValueError:
        return {}
    return event if isinstance(event, dict) else {}
