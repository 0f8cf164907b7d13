"""Numbers, seals and paces what a feed's sender sends."""

from collections.abc import Iterable
from math import inf
from typing import TYPE_CHECKING

from idnc_net.protocol.sender.content import Route
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Buffer, Burst

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer

# Under a cap, this much unused time may be made up for at once: a late timer then loses nothing.
_BURST_SECONDS = 0.02


class FeedOutbox:
    def __init__(self, session: bytes, rate: float, sealer: "Sealer | None") -> None:
        self.seq = self.wire_bytes = 0
        self.free_at = -inf  # when the cap allows the next packet
        self._session, self._sealer = session, sealer
        self._seconds_per_byte = 8 / rate
        self._datagrams: list[tuple[Buffer, Route]] = []

    def send(self, kind: int, body: bytes, ways: Iterable[Route], now: float) -> None:
        datagram: Buffer = headers.header(kind, self._session, self.seq) + body
        self.seq += 1
        if self._sealer:
            datagram = self._sealer.seal(Burst(datagram, len(datagram))).data
        size = 0
        for way in ways:
            self._datagrams.append((datagram, way))
            size += len(datagram) + way.framing
        self.wire_bytes += size
        self.free_at = max(self.free_at, now - _BURST_SECONDS) + size * self._seconds_per_byte

    def take(self) -> list[tuple[Buffer, Route]]:
        datagrams, self._datagrams = self._datagrams, []
        return datagrams
