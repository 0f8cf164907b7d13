"""Runs one scenario with one tool, and measures it."""

import itertools
import math
import select
import shutil
import signal
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from idnc_net.errors import UsageError, describe
from idnc_net.testbed.faults import Timeline
from idnc_net.testbed.lan import TCP_SINK, TCP_SOURCE, Lan
from idnc_net.testbed.lease import DEFAULT_SCRATCH
from idnc_net.testbed.payload import Payload
from idnc_net.testbed.process import Process
from idnc_net.testbed.results import AppliedFault, HostResult, Notice, ReceiverResult, Result
from idnc_net.testbed.scenario import SENDER, Fault, Scenario
from idnc_net.testbed.system import HarnessError, require
from idnc_net.testbed.tool import IdncNet, Job, Tool
from idnc_net.units import format_size

# Output is read this often, not as it comes, to keep wake-ups few. It is also the resolution
# of event times. The sender's exit is timed exactly.
_TICK = 0.02
# The memory of the sender and of this many receivers, in turn, is sampled at each interval.
_MEMORY_INTERVAL = 0.1
_MEMORY_BATCH = 16
# Enough to keep the cores busy. Hundreds at once would starve the rest of the machine.
_STARTING_AT_ONCE = 8
# A program starts in under a second; this allows for a profiler and a busy machine.
_READY_SECONDS = 60
# How long receivers may take to report after the sender's success, and to end when told to.
_SETTLE_SECONDS = 1
_STOP_SECONDS = 10
# Lets TCP leave slow start and fill the queue, so that the transfer meets a settled flow.
_TCP_HEAD_START = 2
# The user stays root, who may be the only one able to read the installation, but loses every
# capability: among them the one that lifts the limit on socket buffers.
_UNPRIVILEGED = ("setpriv", "--bounding-set=-all", "--inh-caps=-all", "--")
# A file takes up whole pages.
_PAGE = 4096
_EXIT_USAGE = 2


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to run, as against what. In a wrapper, `{host}` stands for the host's name."""

    scratch: Path = DEFAULT_SCRATCH
    logs: Path | None = None
    wrap_sender: tuple[str, ...] = ()
    wrap_receivers: tuple[str, ...] = ()


def run(scenario: Scenario, tool: Tool | None = None, options: Options | None = None) -> Result:
    options = options or Options()
    require(*options.wrap_sender[:1], *options.wrap_receivers[:1])
    if any(receiver.unprivileged for receiver in scenario.receivers):
        require(_UNPRIVILEGED[0])
    try:
        with Lan(
            scenario.receivers,
            scenario.network,
            seed=scenario.seed,
            scratch=options.scratch,
            keep_logs=options.logs,
        ) as lan:
            _check_space(scenario, lan.folder)
            return _Trial(scenario, tool or IdncNet(), options, lan).run()
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        raise HarnessError(where + describe(error)) from None


def _check_space(scenario: Scenario, folder: Path) -> None:
    copies = 1 + sum(1 if r.holds is None else 2 for r in scenario.receivers)
    needed = copies * (scenario.data.size + scenario.data.files * _PAGE)
    if needed > (free := shutil.disk_usage(folder).free):
        raise UsageError(
            f"the copies need {format_size(needed)}, but {folder.parent} has "
            f"{format_size(free)} free; name another folder with --scratch"
        )


class _Trial:
    def __init__(self, scenario: Scenario, tool: Tool, options: Options, lan: Lan) -> None:
        self.scenario, self.tool, self.options, self.lan = scenario, tool, options, lan
        self.payload = Payload(lan.folder / "source", scenario.data, scenario.seed)
        self.receivers = dict(zip(lan.receivers, scenario.receivers, strict=True))
        late = {fault.host for fault in scenario.faults if fault.action == "start"}
        waiting = [host for host in lan.receivers if host not in late]
        self.job = Job(scenario, lan, self.payload.path, waiting)
        self.timeline = Timeline(scenario.faults)
        # Every process that a host has had, the current one last.
        self.lives: dict[str, list[Process]] = {host: [] for host in (SENDER, *lan.receivers)}
        self.outputs = select.poll()
        self.by_output: dict[int, Process] = {}
        self.applied: list[AppliedFault] = []
        self.problems: list[str] = []
        self.started = 0.0
        self.tcp_mark: tuple[float, int] | None = None

    def run(self) -> Result:
        local_copy = self._prepare_files()
        self._start_receivers()
        if self.scenario.network.tcp:
            self._start_tcp()
        cpu_before = self._cpu()
        sent_before = self.lan.bytes_sent()
        own_cpu = time.process_time()
        self.started = self._start(SENDER).started
        seconds = self._watch() - self.started
        own_cpu = time.process_time() - own_cpu
        sent = {host: count - sent_before[host] for host, count in self.lan.bytes_sent().items()}
        tcp_share = self._tcp_share()
        cpu = {host: max(used - cpu_before[host], 0) for host, used in self._cpu().items()}
        self._judge_sender()
        self._settle()
        # Read before the testbed ends whatever still runs, which is no failure of theirs.
        codes = {host: lives[-1].exit_code if lives else None for host, lives in self.lives.items()}
        self._stop_all()
        common = {
            host: self._host_fields(host, codes[host], cpu[host], sent[host]) for host in self.lives
        }
        receivers = [self._receiver_result(host, common[host]) for host in self.receivers]
        size = self.payload.size
        return Result(
            tool=self.tool.name,
            ok=not self.problems,
            problems=self.problems,
            identical=all(receiver.identical for receiver in receivers),
            size=size,
            seconds=seconds,
            goodput=size * 8 / seconds,
            air=sent[SENDER] / size if size else None,
            feedback_bytes=sum(sent[host] for host in self.receivers),
            queue_drops=self.lan.queue_drops(),
            tcp_share=tcp_share,
            local_copy_seconds=local_copy,
            testbed_cpu_seconds=own_cpu,
            faults=self.applied,
            sender=HostResult(**common[SENDER]),
            receivers=receivers,
        )

    def _prepare_files(self) -> float | None:
        for index, (host, receiver) in enumerate(self.receivers.items()):
            if not self.payload.wanted(receiver.only):
                raise UsageError(
                    f"only: {host} wants no file; they are named like {min(self.payload.spans)}"
                )
            self.job.output(host).mkdir(parents=True)
            if receiver.holds is not None:
                self.payload.preload(self.job.output(host), receiver.holds, index)
        if self.scenario.data.files == 1:
            return None
        return self.payload.time_local_copy(self.lan.folder / "copy")

    def _start(self, host: str) -> Process:
        if host == SENDER:
            wrapper, command = self.options.wrap_sender, self.tool.sender_command(self.job)
        else:
            receiver = self.receivers[host]
            wrapper = self.options.wrap_receivers
            command = self.tool.receiver_command(self.job, host, receiver)
            if receiver.unprivileged:
                command = [*_UNPRIVILEGED, *command]
        command = [*(word.replace("{host}", host) for word in wrapper), *command]
        process = self.lan.spawn(host, command, wrapped=bool(wrapper))
        self.lives[host].append(process)
        self.by_output[process.output] = process
        self.outputs.register(process.output, select.POLLIN)
        return process

    def _current(self, hosts: Iterable[str]) -> list[Process]:
        return [self.lives[host][-1] for host in hosts if self.lives[host]]

    def _start_receivers(self) -> None:
        waiting = self.job.waiting
        for index, host in enumerate(waiting):
            if index >= _STARTING_AT_ONCE:
                self._await_ready(waiting[index - _STARTING_AT_ONCE])
            self._start(host)
        for host in waiting[-_STARTING_AT_ONCE:]:
            self._await_ready(host)

    def _await_ready(self, host: str) -> None:
        process = self.lives[host][-1]
        deadline = time.monotonic() + _READY_SECONDS
        while process.poll() and not self.tool.is_ready(process):
            if time.monotonic() > deadline:
                raise HarnessError(f"{host} did not get ready: {process.last_words()}")
            process.sleep(_TICK)
        if process.exit_code is not None:
            kind = UsageError if process.exit_code == _EXIT_USAGE else HarnessError
            raise kind(f"{host} ended before it was ready: {process.last_words()}")
        process.sample_memory()

    def _start_tcp(self) -> None:
        flow = [sys.executable, "-m", "idnc_net.testbed.tcp_flow"]
        address = self.lan.address(TCP_SINK)
        self.lan.spawn(TCP_SINK, [*flow, "sink", address]).wait_for("listening", _READY_SECONDS)
        seconds = self.scenario.time_limit + 2 * _TCP_HEAD_START
        source = [*flow, "source", address, self.scenario.network.tcp, str(seconds)]
        self.lan.spawn(TCP_SOURCE, source).wait_for("started", _READY_SECONDS)
        time.sleep(_TCP_HEAD_START)

    def _tcp_share(self) -> float | None:
        if self.tcp_mark is None or self.scenario.network.rate is None:
            return None
        since, before = self.tcp_mark
        bits = (self.lan.bytes_delivered(TCP_SINK) - before) * 8
        return bits / (time.monotonic() - since) / self.scenario.network.rate

    def _read_outputs(self) -> None:
        for descriptor, mask in self.outputs.poll(0):
            process = self.by_output[descriptor]
            if mask & select.POLLNVAL or not process.poll():
                self.outputs.unregister(descriptor)

    def _watch(self) -> float:
        """Apply the faults until the sender has ended for good, and return when that was."""
        turns = itertools.cycle(self.receivers)
        next_sample = 0.0
        while True:
            sender = self.lives[SENDER][-1]
            if not sender.poll() and not self.timeline.will_restart(SENDER):
                return sender.ended or time.monotonic()
            self._read_outputs()
            now = time.monotonic() - self.started
            if now >= self.scenario.time_limit:
                return self.started + now
            if now >= next_sample:
                next_sample = now + _MEMORY_INTERVAL
                batch = itertools.islice(turns, min(_MEMORY_BATCH, len(self.receivers)))
                for process in self._current([SENDER, *batch]):
                    process.sample_memory()
            # Not from the sender's launch: TCP has the link to itself until data flows.
            if self.scenario.network.tcp and not self.tcp_mark and sender.last("started"):
                self.tcp_mark = time.monotonic(), self.lan.bytes_delivered(TCP_SINK)
            for fault, begins in self.timeline.due(now, self._progress):
                self._apply(fault, begins)
            self.lives[SENDER][-1].sleep(min(_TICK, self.timeline.next_time() - now))

    def _progress(self, fault: Fault) -> float:
        """That of the fault's own receiver if it runs, or else that of the one furthest on."""
        own = self._current([fault.host]) if fault.host != SENDER else []
        return max(
            1.0 if process.last("completed") else process.progress()
            for process in own or self._current(self.receivers)
        )

    def _apply(self, fault: Fault, begins: bool) -> None:
        if begins:
            at = time.monotonic() - self.started
            self.applied.append(AppliedFault(fault.action, fault.host, at, self._progress(fault)))
        running = [process for process in self._current([fault.host]) if process.poll()]
        if fault.action == "link_down":
            self.lan.set_link(fault.host, up=not begins)
        elif fault.action == "pause":
            for process in running:
                process.signal(signal.SIGSTOP if begins else signal.SIGCONT)
        elif fault.action == "kill" and begins:
            for process in running:
                process.kill()
        elif not running:
            self._start(fault.host)

    def _cpu(self) -> dict[str, float]:
        return {
            host: math.fsum(process.cpu_seconds() for process in lives)
            for host, lives in self.lives.items()
        }

    def _judge_sender(self) -> None:
        sender = self.lives[SENDER][-1]
        if sender.exit_code is None:
            self.problems.append(f"the sender still ran after {self.scenario.time_limit:g} s")
        elif sender.exit_code == _EXIT_USAGE and isinstance(self.tool, IdncNet):
            raise UsageError(f"the sender refused to start: {sender.last_words()}")
        elif sender.exit_code:
            self.problems.append(f"the sender exited {sender.exit_code}: {sender.last_words()}")
        for fault in self.timeline.unapplied():
            self.problems.append(f"the run ended before the {fault.action} of {fault.host}")

    def _settle(self) -> None:
        deadline = time.monotonic() + (0 if self.problems else _SETTLE_SECONDS)
        for process in self._current(self.receivers):
            process.sample_memory()
            while process.poll() and self.tool.finished_at(process) is None:
                if time.monotonic() > deadline:
                    break
                process.sleep(_TICK)

    def _stop_all(self) -> None:
        processes = self._current(self.lives)
        for process in processes:
            process.signal(signal.SIGTERM)
            process.signal(signal.SIGCONT)
        deadline = time.monotonic() + _STOP_SECONDS
        for process in processes:
            process.wait(deadline - time.monotonic())
            process.kill()

    def _host_fields(self, host: str, code: int | None, cpu: float, sent: int) -> dict[str, Any]:
        lives = self.lives[host]
        summary = lives[-1].last("summary") if lives else None
        return {
            "name": host,
            "exit_code": code,
            "peak_memory": max((process.peak_memory for process in lives), default=0),
            "cpu_seconds": cpu,
            "sent_bytes": sent,
            "notices": [
                Notice(str(e.get("code")), e["time"] - self.started, str(e.get("message", "")))
                for process in lives
                for e in process.events
                if e["event"] == "notice"
            ],
            "summary": summary and {k: v for k, v in summary.items() if k != "time"},
        }

    def _receiver_result(self, host: str, common: dict[str, Any]) -> ReceiverResult:
        difference = self.payload.difference(self.job.output(host), self.receivers[host].only)
        last = self.lives[host][-1] if self.lives[host] else None
        if last and common["exit_code"]:
            self.problems.append(f"{host} exited {common['exit_code']}: {last.last_words()}")
        if difference:
            self.problems.append(f"{host}: {difference}")
        finished = last and self.tool.finished_at(last)
        completed = last and last.last("completed")
        return ReceiverResult(
            **common,
            identical=difference is None,
            finished=finished - self.started if finished else None,
            received_bytes=completed.get("received_bytes") if completed else None,
            socket_drops=self.lan.socket_drops(host),
        )
