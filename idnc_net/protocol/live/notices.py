"""Keeps a fault that lasts from filling the log."""

import math

from idnc_net.events import Event, Notice
from idnc_net.protocol.live.packets import least_latency

# A fault that lasts is worth one line in this many seconds.
_NOTICE_PERIOD = 60.0


def format_delay(seconds: float) -> str:
    return f"{seconds * 1000:.{1 if seconds < 0.00995 else 0}f} ms"


class FeedEvents:
    """A machine's events, until its driver takes them."""

    def __init__(self) -> None:
        self.waiting: list[Event] = []
        self._noticed: dict[str, float] = {}

    def notify(self, code: str, message: str, now: float) -> None:
        if now >= self._noticed.get(code, now):
            self._noticed[code] = now + _NOTICE_PERIOD
            self.waiting.append(Notice(code, message))

    def judge_latency(self, latency: float, round_trip: float, peer: str, now: float) -> None:
        if latency < (least := least_latency(round_trip)):
            message = (
                f"--latency {format_delay(latency)} is too short to repair losses on the path to "
                f"{peer}, whose round trip is {format_delay(round_trip)}: give the sender at "
                f"least {math.ceil(least * 1000)}ms"
            )
            self.notify("latency_too_short", message, now)

    def take(self) -> list[Event]:
        events, self.waiting = self.waiting, []
        return events
