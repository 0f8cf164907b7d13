"""One run of one sender, at one receiver: it decodes the packets, and reports the holes."""

from collections.abc import Callable
from math import inf

from idnc_net.protocol.contracts.datagrams import Arrival
from idnc_net.protocol.live import packets
from idnc_net.protocol.live.packets import (
    GROUP,
    STAMP_SIZE,
    FeedBeacon,
    FeedReport,
    Figures,
    Position,
)
from idnc_net.protocol.live.subscribing.clock import SenderClock
from idnc_net.protocol.live.subscribing.rows import KeptRows
from idnc_net.protocol.live.subscribing.trace import FeedTrace
from idnc_net.protocol.live.subscribing.window import FeedWindow
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Buffer, Packet

# Figures go with a report this often, or with one in so many where reports are rare.
_FIGURES_PERIOD, _REPORTS_PER_FIGURES = 0.25, 4
# A receiver asks to be welcomed at the pace of its reports for this long, and then more slowly.
_EAGER_SECONDS = 1.0
# Twenty missed beacons. Reports stop then, until the sender is heard again.
SILENT_AFTER = 2.0
# On a path that alone takes longer than the latency, messages still get this long for jitter.
_LEAST_WAIT = 0.01
# A message that reached the host in time counts as in time if this process sees it so much later.
_STALL_GRACE = 0.25
# For a packet that seems slower than the quickest by this much, the kernel is asked when it came.
_HELD_UP = 0.002
# A hole that has used this share of its time is reported twice as often.
_URGENT = 0.6


class Subscription:
    def __init__(
        self,
        session: bytes,
        receiver_id: bytes,
        beacon: FeedBeacon,
        first: Position,
        arrival: Arrival,
        *,
        ordered: bool,
    ) -> None:
        self.session, self._id = session, receiver_id
        self.beacon, self.origin = beacon, arrival.origin
        self.window = FeedWindow(first, ordered=ordered)
        self.clock = SenderClock(beacon.clock, arrival.time)
        self.began = self.heard_at = arrival.time
        self.group_heard_at = -inf
        self.welcomed = False
        self.deaf_beacons = 0  # those that told of new blocks, since one of them last arrived
        self.trace: FeedTrace | None = None
        self._rows = KeptRows(self.window.blocks)
        self._newest_seq = self._beacon_seq = -1
        self._newest_lag = self.clock.lag
        self._seq = 0
        self._reported_at = self._figures_at = -inf

    @property
    def ended(self) -> bool:
        """The sender has said that nothing follows, and nothing before that can still come."""
        return bool(self.beacon.bye) or (self.beacon.bye == "" and not self.window.holes)

    @property
    def _wait(self) -> float:
        """From when a message would arrive by the quickest way, to its deadline."""
        latency = self.beacon.latency
        return max(latency - self.clock.round_trip / 2, min(latency / 2, _LEAST_WAIT))

    def cutoff(self, now: float) -> float:
        """What was born before this time of the sender's is past its deadline."""
        return now - self.clock.lag - self._wait

    def _note(self, seq: int, sent: float, arrived: float, now: float) -> None:
        """Only a higher transmission number is a sign of life."""
        if seq > self._newest_seq:
            self._newest_seq, self._newest_lag, self.heard_at = seq, arrived - sent, now

    def handle_beacon(self, seq: int, beacon: FeedBeacon, arrival: Arrival, now: float) -> None:
        if seq <= self._beacon_seq:
            return
        self._beacon_seq, self.beacon, self.origin = seq, beacon, arrival.origin
        self.clock.observe(beacon.clock, arrival.time)
        self._note(seq, beacon.clock, arrival.time, now)
        if not beacon.direct:
            self.group_heard_at = now
        for who, round_trip in beacon.welcome:
            if who == self._id:
                self.welcomed, self.clock.round_trip = True, min(round_trip, packets.MAX_LATENCY)
        self.deaf_beacons += beacon.head.block > self.window.head
        self.window.extend(beacon.head.block, beacon.newest_born)
        self.window.settle(beacon.oldest)

    def handle_blocks(
        self, kind: int, packet: Packet, arrival: Callable[[], Arrival], now: float
    ) -> None:
        sent = packets.unpack_stamp(packet.body, now - self.clock.lag)
        arrived, body = now, packet.body[STAMP_SIZE:]
        if now - sent - self.clock.lag > _HELD_UP:
            arrived = arrival().time
        self._note(packet.seq, sent, arrived, now)
        cutoff = self.cutoff(max(arrived, now - _STALL_GRACE))
        self.deaf_beacons = 0
        numbers, found = self._decode(kind, body)
        if self.trace:
            name = "linear" if kind == headers.FEED_ROW else "xor" if numbers[1:] else "plain"
            self.trace.heard(packet.seq, name, numbers, now)
        group = (found[0][0] if found else numbers[0]) // GROUP * GROUP
        while found or (self._rows.groups and (found := self._rows.solve(group))):
            number, block = found.pop()
            if not self.window.add(number, block, cutoff, repaired=kind != headers.FEED_DATA):
                break
            if self.trace:
                self.trace.decoded(number, packet.seq, now)

    def _decode(self, kind: int, body: Buffer) -> tuple[list[int], list[tuple[int, bytes]]]:
        """The blocks that a packet names, and the one that it gives at once, if any."""
        window = self.window
        if kind == headers.FEED_DATA:
            number, block = packets.unpack_data(body)
            return [number], [(number, block)]
        if kind == headers.FEED_XOR:
            numbers, payload = packets.unpack_xor(body)
            lacking = [each for each in numbers if each not in window.blocks]
            if len(lacking) != 1:
                return numbers, []
            held = [window.blocks[each] for each in numbers if each != lacking[0]]
            return numbers, [(lacking[0], packets.xor_padded([payload, *held]))]
        first, width, seed, row = packets.unpack_row(body)
        if window.known_from() <= first <= window.head + GROUP:
            self._rows.add(first, width, seed, row)
        return list(range(first, first + width)), []

    def _report_at(self) -> float:
        period, born = self.beacon.period, self.window.oldest_hole_born
        at = self._figures_at + max(_FIGURES_PERIOD, _REPORTS_PER_FIGURES * period)
        if born < inf:
            urgent_at = born + self.clock.lag + self._wait * _URGENT
            soonest = self._reported_at + max(period / 2, packets.MIN_REPORT_PERIOD)
            at = min(at, self._reported_at + period, max(urgent_at, soonest))
        elif not self.welcomed and self._reported_at < self.began + _EAGER_SECONDS:
            at = min(at, self._reported_at + period)
        return at if at < self.heard_at + SILENT_AFTER else inf

    def poll_report(
        self, figures: Callable[[], Figures], now: float, *, last: bool = False
    ) -> bytes | None:
        if now < self._report_at() and not last:
            return None
        window, start = self.window, self.window.known_from()
        covered = self._rows.covered(start)
        holes = [hole for hole in window.holes if hole not in covered] if covered else window.holes
        report = FeedReport(now - self._newest_lag, start, window.head, holes, bye=last)
        report.hello = not self.welcomed
        eager = report.hello and now < self.began + _EAGER_SECONDS
        if last or eager or now - self._figures_at >= _FIGURES_PERIOD - self.beacon.period:
            report.figures, self._figures_at = figures(), now
        if self.trace:
            self.trace.reported(self._newest_seq, len(holes), now)
        self._reported_at = now
        self._seq += 1
        head = headers.header(headers.FEED_REPORT, self.session, self._seq) + self._id
        return head + packets.pack_feed_report(report)

    def deadline(self) -> float:
        return min(self._report_at(), self.window.oldest_hole_born + self.clock.lag + self._wait)
