"""What each host did in a run, and the reasons why the run does not count as a success."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from idnc_net.errors import UsageError
from idnc_net.testbed.hosts import EXIT_USAGE, Hosts
from idnc_net.testbed.payload import Payload
from idnc_net.testbed.process import Process
from idnc_net.testbed.results import HostResult, Notice, ReceiverResult
from idnc_net.testbed.scenario import SENDER, Fault
from idnc_net.testbed.tool import IdncNet, Job, Tool


@dataclass(frozen=True)
class Readings:
    """The counters of each host while the clock ran, and its exit code soon after."""

    started: float
    cpu_seconds: dict[str, float]
    sent_bytes: dict[str, int]
    exit_codes: dict[str, int | None]


class Verdict:
    def __init__(self, job: Job, tool: Tool, hosts: Hosts, payload: Payload) -> None:
        self._job, self._tool, self._hosts, self._payload = job, tool, hosts, payload
        self.problems: list[str] = []

    def judge_sender(self, sender: Process, unapplied: Sequence[Fault]) -> None:
        if sender.exit_code is None:
            self.problems.append(f"the sender still ran after {self._job.scenario.time_limit:g} s")
        elif sender.exit_code == EXIT_USAGE and isinstance(self._tool, IdncNet):
            raise UsageError(f"the sender refused to start: {sender.last_words()}")
        elif sender.exit_code:
            self.problems.append(f"the sender exited {sender.exit_code}: {sender.last_words()}")
        for fault in unapplied:
            self.problems.append(f"the run ended before the {fault.action} of {fault.host}")

    def sender_result(self, readings: Readings) -> HostResult:
        return HostResult(**self._host_fields(SENDER, readings))

    def judge_receiver(self, host: str, readings: Readings) -> ReceiverResult:
        only = self._hosts.receivers[host].only
        difference = self._payload.difference(self._job.output(host), only)
        last = next(iter(self._hosts.current([host])), None)
        # A fleet goes on without a host that the scenario has killed for good.
        gone = self._job.scenario.data.versions and any(
            (fault.action, fault.host, fault.duration) == ("kill", host, None)
            for fault in self._job.scenario.faults
        )
        if last and (code := readings.exit_codes[host]) and not gone:
            self.problems.append(f"{host} exited {code}: {last.last_words()}")
        if difference and not gone:
            self.problems.append(f"{host}: {difference}")
        finished = last and self._tool.finished_at(last)
        completed = (last and last.last("completed")) or {}
        return ReceiverResult(
            **self._host_fields(host, readings),
            identical=difference is None,
            finished=finished - readings.started if finished else None,
            received_bytes=completed.get("received_bytes"),
            socket_drops=self._job.lan.socket_drops(host),
            repair_wait=completed.get("repair_wait"),
        )

    def _host_fields(self, host: str, readings: Readings) -> dict[str, Any]:
        lives = self._hosts.lives[host]
        summary = lives[-1].last("summary") if lives else None
        return {
            "name": host,
            "exit_code": readings.exit_codes[host],
            "peak_memory": max((process.peak_memory for process in lives), default=0),
            "cpu_seconds": readings.cpu_seconds[host],
            "sent_bytes": readings.sent_bytes[host],
            "notices": [
                Notice(str(e.get("code")), e["time"] - readings.started, str(e.get("message", "")))
                for process in lives
                for e in process.events
                if e["event"] == "notice"
            ],
            "summary": summary and {k: v for k, v in summary.items() if k != "time"},
        }
