"""A scenario with `data.versions`: the data keeps changing, and each host's hook says when it came.

Each version replaces the first file with new noise, headed by the version's number. The hook logs
that number and the time, so any tool that can run a program after a copy can be measured.
"""

import signal
import time
from pathlib import Path
from random import Random

from idnc_net.testbed.hosts import Hosts
from idnc_net.testbed.results import RolloutResult
from idnc_net.testbed.tool import Job

_CHANGING = "000/000000.bin"
# Hooks keep their own times, so their logs need not be read often.
_READ_PERIOD = 0.25


class ChangingData:
    def __init__(self, job: Job, hosts: Hosts) -> None:
        self._job, self._hosts, self._data = job, hosts, job.scenario.data
        self._file = job.source / _CHANGING
        self._size = self._file.stat().st_size
        self._published: list[float] = []  # when each change was made, on the hooks' clock
        self._read_at = self._due = 0.0
        self._stopped = False
        script = (
            f'read -r number < "$1/{_CHANGING}"\necho "$number $(date +%s.%N)" >> "${{1%/*}}.log"'
        )
        job.hook.write_text(f"#!/bin/sh\n{script}\n")
        job.hook.chmod(0o755)
        self._write(0)

    def _write(self, number: int) -> None:
        head, draft = b"%d\n" % number, self._job.lan.folder / "draft"
        draft.write_bytes(head + Random(number).randbytes(max(0, self._size - len(head))))
        draft.rename(self._file)

    def _log(self, host: str) -> list[tuple[int, float]]:
        path = Path(f"{self._job.output(host)}.log")
        lines = path.read_text(errors="replace").split("\n")[:-1] if path.exists() else []
        pairs = (line.partition(" ") for line in lines)
        return [(int(number), float(at)) for number, _, at in pairs if number.isdecimal()]

    def _have(self, number: int) -> list[bool]:
        """For each receiver that runs."""
        running = [
            h for h in self._hosts.receivers if any(p.poll() for p in self._hosts.current([h]))
        ]
        return [any(has >= number for has, _ in self._log(host)) for host in running]

    def tend(self, now: float) -> None:
        """Changes begin once half of the hosts have the data. At the end the sender is stopped."""
        if self._published and len(self._published) < self._data.versions:
            if now >= self._due:
                self._publish(now)
        elif now - self._read_at >= _READ_PERIOD and not self._stopped:
            self._read_at, have = now, self._have(len(self._published))
            if not self._published and 2 * sum(have) >= max(1, len(have)):
                self._publish(now)
            elif self._published and all(have):
                self._stopped = True
                self._hosts.sender.signal(signal.SIGTERM)

    def _publish(self, now: float) -> None:
        self._write(len(self._published) + 1)
        self._published.append(time.time())
        self._due = now + self._data.every

    def result(self) -> RolloutResult:
        delays, went_back = {}, []
        for host in self._hosts.receivers:
            log = self._log(host)
            firsts = (
                next((at - since for has, at in log if has >= number), None)
                for number, since in enumerate(self._published, 1)
            )
            delays[host] = [delay for delay in firsts if delay is not None]
            if (numbers := [number for number, _ in log]) != sorted(numbers):
                went_back.append(host)
        return RolloutResult(len(self._published), delays, went_back)
