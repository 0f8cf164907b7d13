"""The messages that wait for a receiver's reader, and the count of what became of each."""

from collections import deque

from idnc_net.protocol.live.packets import MAX_BLOCKS, Counts
from idnc_net.protocol.live.subscribing.window import Message

# A reader may pause this long, as a player does when it starts. After a longer stall it goes on
# near the present, and what it has missed counts as late.
_READER_PATIENCE = 1.0
_MOST_BYTES = 32 << 20


class Delivery:
    def __init__(self) -> None:
        self.late = self.lost = 0
        self.delays: tuple[float, float] | None = None  # the last period's median and worst
        self._waiting: deque[tuple[float, Message]] = deque()  # each with when it was put here
        self._waiting_bytes = self._delivered = self._repaired = self._period_bytes = 0
        self._last_repaired = False
        self._period_delays: list[float] = []
        self.unread = 0  # the part of `late` that the reader is to blame for

    @property
    def counts(self) -> Counts:
        return Counts(self._delivered, self._repaired, self.late, self.lost)

    @property
    def waiting(self) -> bool:
        return bool(self._waiting)

    def put(self, message: Message, now: float) -> None:
        """Here, `born` is on this host's clock."""
        self._waiting.append((now, message))
        self._waiting_bytes += len(message.data)
        self.expire(now)

    def expire(self, now: float) -> None:
        waiting = self._waiting
        while waiting and (
            waiting[0][0] < now - _READER_PATIENCE
            or self._waiting_bytes > _MOST_BYTES
            or len(waiting) > MAX_BLOCKS
        ):
            self._waiting_bytes -= len(waiting.popleft()[1].data)
            self.late += 1
            self.unread += 1

    def take(self, now: float) -> bytes | None:
        self.expire(now)
        if not self._waiting:
            return None
        _, (data, born, repaired) = self._waiting.popleft()
        self._waiting_bytes -= len(data)
        self._period_bytes += len(data)
        self._delivered += 1
        self._repaired += repaired
        self._last_repaired = repaired
        self._period_delays.append(max(0, now - born))
        return data

    def lose_last(self) -> None:
        self._delivered -= 1
        self._repaired -= self._last_repaired
        self.lost += 1

    def end_period(self) -> int:
        """Renews `delays`, and returns the bytes that were delivered since the last call."""
        delays, size = sorted(self._period_delays), self._period_bytes
        self.delays = (delays[len(delays) // 2], delays[-1]) if delays else None
        self._period_delays, self._period_bytes = [], 0
        return size
