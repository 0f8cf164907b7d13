"""Decides when each fault of a scenario begins and ends."""

import math
from collections.abc import Callable, Iterator, Sequence

from idnc_net.testbed.scenario import Fault, Progress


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
