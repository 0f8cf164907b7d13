"""The programs of one run: starting them on their hosts, reading them and stopping them."""

import math
import select
import signal
import time
from collections.abc import Iterable, Sequence

from idnc_net.errors import UsageError
from idnc_net.testbed.process import Process
from idnc_net.testbed.scenario import SENDER
from idnc_net.testbed.system import HarnessError, require
from idnc_net.testbed.tool import Job, Tool

# Output is read this often, not as it comes, to keep wake-ups few. It is also the resolution
# of event times. The sender's exit is timed exactly.
TICK = 0.02
# A program starts in under a second; this allows for a profiler and a busy machine.
READY_SECONDS = 60
EXIT_USAGE = 2
# Enough to keep the cores busy. Hundreds at once would starve the rest of the machine.
_STARTING_AT_ONCE = 8
# How long a program may take to end when it is told to.
_STOP_SECONDS = 10
# The user stays root, who may be the only one able to read the installation, but loses every
# capability: among them the one that lifts the limit on socket buffers.
_UNPRIVILEGED = ("setpriv", "--bounding-set=-all", "--inh-caps=-all", "--")


class Hosts:
    def __init__(
        self, job: Job, tool: Tool, wrap_sender: Sequence[str], wrap_receivers: Sequence[str]
    ) -> None:
        self._job, self._tool = job, tool
        self._wrap_sender, self._wrap_receivers = wrap_sender, wrap_receivers
        self.receivers = dict(zip(job.lan.receivers, job.scenario.receivers, strict=True))
        # Every process that a host has had, the current one last.
        self.lives: dict[str, list[Process]] = {host: [] for host in (SENDER, *self.receivers)}
        self._outputs = select.poll()
        self._by_output: dict[int, Process] = {}

    @property
    def sender(self) -> Process:
        return self.lives[SENDER][-1]

    def current(self, hosts: Iterable[str]) -> list[Process]:
        return [self.lives[host][-1] for host in hosts if self.lives[host]]

    def start(self, host: str) -> Process:
        if host == SENDER:
            wrapper, command = self._wrap_sender, self._tool.sender_command(self._job)
        else:
            receiver = self.receivers[host]
            wrapper = self._wrap_receivers
            command = self._tool.receiver_command(self._job, host, receiver)
            if receiver.unprivileged:
                require(_UNPRIVILEGED[0])
                command = [*_UNPRIVILEGED, *command]
        command = [*(word.replace("{host}", host) for word in wrapper), *command]
        process = self._job.lan.spawn(host, command, wrapped=bool(wrapper))
        self.lives[host].append(process)
        self._by_output[process.output] = process
        self._outputs.register(process.output, select.POLLIN)
        return process

    def start_receivers(self) -> None:
        waiting = self._job.waiting
        for index, host in enumerate(waiting):
            if index >= _STARTING_AT_ONCE:
                self._await_ready(waiting[index - _STARTING_AT_ONCE])
            self.start(host)
        for host in waiting[-_STARTING_AT_ONCE:]:
            self._await_ready(host)

    def _await_ready(self, host: str) -> None:
        process = self.lives[host][-1]
        deadline = time.monotonic() + READY_SECONDS
        while process.poll() and not self._tool.is_ready(process):
            if time.monotonic() > deadline:
                raise HarnessError(f"{host} did not get ready: {process.last_words()}")
            process.sleep(TICK)
        if process.exit_code is not None:
            kind = UsageError if process.exit_code == EXIT_USAGE else HarnessError
            raise kind(f"{host} ended before it was ready: {process.last_words()}")
        process.sample_memory()

    def read_outputs(self) -> None:
        for descriptor, mask in self._outputs.poll(0):
            if mask & select.POLLNVAL or not self._by_output[descriptor].poll():
                self._outputs.unregister(descriptor)

    def cpu_seconds(self) -> dict[str, float]:
        return {
            host: math.fsum(process.cpu_seconds() for process in lives)
            for host, lives in self.lives.items()
        }

    def exit_codes(self) -> dict[str, int | None]:
        return {host: lives[-1].exit_code if lives else None for host, lives in self.lives.items()}

    def await_receivers(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        for process in self.current(self.receivers):
            process.sample_memory()
            while process.poll() and self._tool.finished_at(process) is None:
                if time.monotonic() > deadline:
                    break
                process.sleep(TICK)
                self.read_outputs()

    def stop(self) -> None:
        processes = self.current(self.lives)
        for process in processes:
            process.signal(signal.SIGTERM)
            process.signal(signal.SIGCONT)
        deadline = time.monotonic() + _STOP_SECONDS
        for process in processes:
            process.wait(deadline - time.monotonic())
            process.kill()
