"""The faults of a scenario: when each begins and ends, and what it does to its host."""

import math
import signal
from collections.abc import Callable, Iterator, Sequence

from idnc_net.testbed.hosts import Hosts
from idnc_net.testbed.lan import Lan
from idnc_net.testbed.results import AppliedFault
from idnc_net.testbed.scenario import SENDER, Fault, Progress


class Timeline:
    def __init__(self, faults: Sequence[Fault]) -> None:
        self._begins: list[tuple[float | Progress, Fault]] = [(f.at, f) for f in faults]
        self._ends: list[tuple[float, Fault]] = []
        self._unapplied = list(faults)

    def due(self, now: float, progress: Callable[[Fault], float]) -> Iterator[tuple[Fault, bool]]:
        """Each fault that ends (False) or begins (True) by `now`, once."""
        for end in [entry for entry in self._ends if entry[0] <= now]:
            self._ends.remove(end)
            yield end[1], False
        for entry in list(self._begins):
            at, fault = entry
            if progress(fault) < at.share if isinstance(at, Progress) else now < at:
                continue
            self._begins.remove(entry)
            if fault in self._unapplied:
                self._unapplied.remove(fault)
            if fault.duration is not None:
                self._ends.append((now + fault.duration, fault))
            if fault.every is not None:
                self._begins.append((now + fault.every, fault))
            yield fault, True

    def next_time(self) -> float:
        times = (at for at, _ in (*self._begins, *self._ends) if not isinstance(at, Progress))
        return min(times, default=math.inf)

    def will_restart(self, host: str) -> bool:
        return any(fault.host == host and fault.action == "kill" for _, fault in self._ends)

    def unapplied(self) -> list[Fault]:
        return self._unapplied


class Injector:
    def __init__(self, faults: Sequence[Fault], lan: Lan, hosts: Hosts) -> None:
        self.timeline = Timeline(faults)
        self.applied: list[AppliedFault] = []
        self._lan, self._hosts = lan, hosts

    def apply_due(self, now: float) -> None:
        for fault, begins in self.timeline.due(now, self._progress):
            if begins:
                self.applied.append(
                    AppliedFault(fault.action, fault.host, now, self._progress(fault))
                )
            self._apply(fault, begins)

    def _progress(self, fault: Fault) -> float:
        """That of the fault's own receiver if it runs, or else that of the one furthest on."""
        own = self._hosts.current([fault.host]) if fault.host != SENDER else []
        return max(
            1.0 if process.last("completed") else process.progress()
            for process in own or self._hosts.current(self._hosts.receivers)
        )

    def _apply(self, fault: Fault, begins: bool) -> None:
        running = [process for process in self._hosts.current([fault.host]) if process.poll()]
        if fault.action == "link_down":
            self._lan.set_link(fault.host, up=not begins)
        elif fault.action == "pause":
            for process in running:
                process.signal(signal.SIGSTOP if begins else signal.SIGCONT)
        elif fault.action == "kill" and begins:
            for process in running:
                process.kill()
        elif not running:
            self._hosts.start(fault.host)
