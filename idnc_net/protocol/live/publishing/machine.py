"""The sender of a live feed. It sends each message at once, whoever listens, and never waits.

Inside, times count from its start, as they do on the wire.
"""

import logging
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import TYPE_CHECKING

from idnc_net.coding import linear
from idnc_net.coding.schedulers import Scheduler
from idnc_net.events import Event
from idnc_net.protocol.contracts.trace import Field, Tracer
from idnc_net.protocol.live import packets
from idnc_net.protocol.live.events import FeedEnded, FeedStatus
from idnc_net.protocol.live.notices import FeedEvents
from idnc_net.protocol.live.packets import MAX_LATENCY, MIN_REPORT_PERIOD, FeedBeacon
from idnc_net.protocol.live.publishing.audience import Audience, FeedPeer
from idnc_net.protocol.live.publishing.copies import Copies
from idnc_net.protocol.live.publishing.history import History
from idnc_net.protocol.live.publishing.outbox import FeedOutbox
from idnc_net.protocol.live.publishing.repairs import FeedRepair, RepairPlanner
from idnc_net.protocol.sender.content import Route
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import RECEIVER_ID_SIZE, Buffer, Malformed, Packet
from idnc_net.protocol.wire.messages import REQUEST_SIZE, pack_reply, unpack_request
from idnc_net.text.units import format_rate

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer

_log = logging.getLogger(__name__)

SEED_SIZE = headers.SESSION_SIZE + 32  # the session's id, and a secret for its cookies
_BEACON_PERIOD, _STATUS_PERIOD = 0.1, 1.0
# Only a later packet shows that one was lost. So a pause in the feed brings this many beacons in
# quick succession, as do its start and its end.
_QUICK_BEACONS = 4
# Receivers report six times within the latency, and at least this often,
_REPORTS_IN_TIME, _LONGEST_REPORT_PERIOD = 6, 0.025
# unless all together would send more than this in a second, which takes a fifth of a core.
_MOST_REPORTS = 4000
# Under a cap, a message that has waited these shares of the latency goes before repairs, and then
# is dropped. If it waited longer, all messages would arrive late.
_URGENT, _HOPELESS = 0.25, 0.5
# After the last deadline, the receivers' last figures need this long.
_PARTING = 0.1
# Requests that wait for their replies under a cap. They are repeated four times a second.
_MOST_REPLIES = 64


@dataclass(frozen=True)
class FeedPolicy:
    latency: float
    name: str = ""
    rate: float = inf  # bit/s on the wire, of everything together
    timeout: float = 30.0
    unicast: bool = False


class FeedSender:
    def __init__(
        self,
        seed: bytes,
        policy: FeedPolicy,
        scheduler: Scheduler,
        now: float,
        sealer: "Sealer | None" = None,
        tracer: Tracer | None = None,
    ) -> None:
        """`seed` must be random and new: with a key, it is what keeps nonces from repeating."""
        self.session = seed[: headers.SESSION_SIZE]
        self.groups: Sequence[Route] = ()  # one for each socket that multicasts, in their order
        self.block_size = headers.MIN_BLOCK_SIZE
        self.finished = False
        self._policy, self._sealer, self._began = policy, sealer, now
        self._tracer = tracer
        self._events = FeedEvents()
        self._history = History()
        self._audience = Audience(policy.latency, policy.timeout, self._events)
        self._planner = RepairPlanner(self._history, scheduler, policy.latency)
        self._copies = Copies(self.session, seed[headers.SESSION_SIZE :])
        self._outbox = FeedOutbox(self.session, policy.rate, sealer)
        self._replies: deque[tuple[bytes, Route]] = deque(maxlen=_MOST_REPLIES)
        self._set_period()
        self._quick_gap = self._planner.period / 2
        self._polled_at = self._beacon_at = self._quick_at = self._pause_at = 0.0
        self._first_beacons, self._pause_beacons = _QUICK_BEACONS, 0  # still to be sent
        self._ending, self._ends_at = False, inf
        self._repairs = 0
        self._reviewed = (0.0, 0, 0)  # when, with the bytes sent and messages dropped by then

    def has_room(self, now: float) -> bool:
        """The cap would let a message leave at once. An input that can wait should wait for it."""
        return not self._history.waiting and now - self._began >= self._outbox.free_at

    def publish(self, message: bytes, now: float) -> None:
        assert len(message) <= packets.MAX_MESSAGE
        if not self._ending:
            self._history.add(message, self.block_size, now - self._began)

    def handle_stale(self) -> None:
        """A message was past its deadline before it was read. Receivers count it as lost."""
        self._history.skip()

    def end(self) -> None:
        """Nothing more is published. It is `finished` once the last deadline has passed."""
        self._ending = True

    def stop(self, reason: str, now: float) -> None:
        """End at once. One more `poll_transmit` tells the receivers."""
        if not self.finished:
            for _ in range(_QUICK_BEACONS):
                self._send_beacon(now - self._began, reason)
            self._finish(reason, now - self._began)

    def handle_datagram(self, datagram: Buffer, origin: Route, now: float) -> None:
        try:
            packet = headers.parse(self._sealer.open([datagram])[0] if self._sealer else datagram)
            kind = packet.kind ^ headers.SEALED if self._sealer else packet.kind
            if kind == headers.FEED_REPORT and packet.session == self.session:
                self._handle_report(packet, origin, now - self._began)
            elif kind == headers.REQUEST and len(packet.body) >= REQUEST_SIZE:
                self._handle_request(packet, origin, now - self._began)
        except Malformed:
            pass

    def _handle_report(self, packet: Packet, origin: Route, now: float) -> None:
        report = packets.unpack_feed_report(packet.body[RECEIVER_ID_SIZE:], now)
        if abs(now - report.as_of) > MAX_LATENCY:
            return  # a replay
        who = bytes(packet.body[:RECEIVER_ID_SIZE])
        if peer := self._audience.hear(who, packet.seq, report, origin, now):
            group = self.groups[origin.socket] if origin.socket < len(self.groups) else None
            peer.way = origin if origin in self._copies.asked_at else group
            self._planner.hear(peer, report, now)
            if self._tracer:
                self._trace(now, "report", receiver=peer.figures.name, wants=len(report.holes))

    def _handle_request(self, packet: Packet, origin: Route, now: float) -> None:
        request = unpack_request(packet.body[RECEIVER_ID_SIZE:])
        if not self._policy.unicast:
            message = f"{origin.address[0]} asks for unicast, which only --unicast allows"
            self._events.notify("unicast_asked", message, now)
            return
        known = origin in self._copies.asked_at
        reply = self._copies.answer(bytes(packet.body[:RECEIVER_ID_SIZE]), request, origin, now)
        self._replies.append((pack_reply(reply), origin))
        if not known and origin in self._copies.asked_at:
            _log.debug("copying the feed to %r", origin.address)
            self._beacon_at = min(self._beacon_at, now + self._quick_gap)

    def poll_transmit(self, now: float) -> list[tuple[Buffer, Route]]:
        now, history, outbox = now - self._began, self._history, self._outbox
        if self.finished:
            return outbox.take()
        self._polled_at = now
        history.expire(now - self._policy.latency)
        if now >= outbox.free_at and now >= self._next_beacon():
            self._send_beacon(now, "" if self._ends_at < inf else None)
        while self._replies and now >= outbox.free_at:
            reply, origin = self._replies.popleft()
            outbox.send(headers.REPLY, reply, [origin], now)
        capped = self._policy.rate < inf
        if capped:
            history.drop_waiting(now - self._policy.latency * _HOPELESS, now - self._policy.latency)
        self._send_blocks(now - self._policy.latency * _URGENT if capped else inf, now)
        if now >= self._planner.due and now >= outbox.free_at:
            for repair in self._planner.plan(now):
                self._send_repair(repair, now)
                if now < outbox.free_at:
                    break
        self._send_blocks(inf, now)
        if now >= self._reviewed[0] + _STATUS_PERIOD:
            self._review(now)
        if self._ending and self._ends_at == inf and not history.waiting:
            self._ends_at, self._beacon_at = now + self._policy.latency + _PARTING, now
        elif now >= self._ends_at:
            self._finish(None, now)
        return outbox.take()

    def _send_blocks(self, born_by: float, now: float) -> None:
        waiting = self._history.waiting
        while waiting and waiting[0].born <= born_by and now >= self._outbox.free_at:
            number, block = self._history.take()
            body = packets.pack_stamp(now) + number.to_bytes(headers.NUMBER_SIZE) + block
            self._outbox.send(headers.FEED_DATA, body, (*self.groups, *self._copies.asked_at), now)
            self._planner.earn()
            if self._tracer:
                self._trace_sent(now, "plain", [number], self._audience.present(now), repair=False)
            if self._audience.peers:
                self._pause_at, self._pause_beacons = now + self._quick_gap, _QUICK_BEACONS

    def _send_repair(self, repair: FeedRepair, now: float) -> None:
        blocks = [self._history.blocks[number].data for number in repair.blocks]
        if repair.linear:
            size, seed = max(map(len, blocks)), self._outbox.seq % (1 << 32)
            row = linear.encode(b"".join(each.ljust(size, b"\0") for each in blocks), size, [seed])
            body = packets.pack_row(repair.blocks[0], len(blocks), seed, row.tobytes())
        else:
            body = headers.pack_names(repair.blocks) + packets.xor_padded(blocks)
        kind = headers.FEED_ROW if repair.linear else headers.FEED_XOR
        self._outbox.send(kind, packets.pack_stamp(now) + body, repair.ways, now)
        self._repairs += 1
        if self._tracer:
            name = "linear" if repair.linear else "xor" if len(blocks) > 1 else "plain"
            self._trace_sent(now, name, list(repair.blocks), repair.targets, repair=True)

    def _trace_sent(
        self, now: float, kind: str, blocks: list[int], targets: list[FeedPeer], repair: bool
    ) -> None:
        seq, names = self._outbox.seq - 1, [peer.figures.name for peer in targets]
        self._trace(now, "sent", seq=seq, kind=kind, blocks=blocks, repair=repair, targets=names)

    def _trace(self, now: float, event: str, **fields: Field) -> None:
        assert self._tracer
        self._tracer.record(self._began + now, event, session=self.session.hex(), **fields)

    def _next_beacon(self) -> float:
        if self._first_beacons or self._audience.newcomers or self._ends_at < inf:
            return min(self._beacon_at, self._quick_at)
        return min(
            self._beacon_at, max(self._quick_at, self._pause_at) if self._pause_beacons else inf
        )

    def _send_beacon(self, now: float, bye: str | None) -> None:
        history, usual = self._history, now >= self._beacon_at
        beacon = FeedBeacon(
            now,
            history.position(history.oldest),
            history.position(history.head),
            history.newest_born,
            self._policy.latency,
            self._planner.period,
            self._policy.name,
            self._audience.welcomes(usual=usual),
            bye=bye,
        )
        self._outbox.send(headers.FEED_BEACON, packets.pack_feed_beacon(beacon), self.groups, now)
        if copies := self._copies.asked_at:
            body = packets.pack_feed_beacon(replace(beacon, direct=True))
            self._outbox.send(headers.FEED_BEACON, body, copies, now)
        if usual:  # under a cap, beacons leave at least as much time to the rest as they take
            self._beacon_at = now + max(_BEACON_PERIOD, 2 * (self._outbox.free_at - now))
        self._first_beacons = max(0, self._first_beacons - 1)
        self._pause_beacons = max(0, self._pause_beacons - 1)
        self._quick_at = now + max(self._quick_gap, 2 * (self._outbox.free_at - now))

    def _set_period(self) -> None:
        usual = min(self._policy.latency / _REPORTS_IN_TIME, _LONGEST_REPORT_PERIOD)
        least = max(MIN_REPORT_PERIOD, len(self._audience.peers) / _MOST_REPORTS)
        self._planner.period = max(usual, least)

    def _review(self, now: float) -> None:
        self._audience.review(now)
        self._copies.expire(now)
        self._set_period()
        if self._history.dropped > self._reviewed[2] and self._policy.rate < inf:
            cap = format_rate(self._policy.rate)
            message = f"the feed needs more than --rate {cap}, so messages are dropped"
            self._events.notify("rate_too_low", message, now)
        self._events.waiting.append(self._status(now))
        self._reviewed = now, self._outbox.wire_bytes, self._history.dropped

    def _status(self, now: float) -> FeedStatus:
        history, present = self._history, self._audience.present(now)
        delays = [peer.figures.delays for peer in present if peer.figures.delays]
        since, wire_bytes, _ = self._reviewed
        return FeedStatus(
            self.session.hex(),
            self._policy.name,
            *self._audience.counts,
            max((median for median, _ in delays), default=None),
            max((worst for _, worst in delays), default=None),
            8 * (self._outbox.wire_bytes - wire_bytes) / (now - since) if now > since else 0,
            history.published - history.dropped,
            history.dropped,
            history.head,
            self._repairs,
            self._outbox.wire_bytes,
            len(present),
            self._audience.worst(),
        )

    def _finish(self, reason: str | None, now: float) -> None:
        self.finished = True
        self._events.waiting.append(FeedEnded(reason, self._status(now)))

    def poll_events(self) -> list[Event]:
        return self._events.take()

    def deadline(self) -> float:
        if self.finished:
            return inf
        held_back = self._history.waiting or self._replies or self._outbox.free_at > self._polled_at
        sending = -inf if held_back else self._next_beacon()
        sending = max(min(sending, self._planner.due), self._outbox.free_at)
        # A hair later, so that rounding cannot wake it just before what it waits for.
        return self._began + min(sending, self._reviewed[0] + _STATUS_PERIOD, self._ends_at) + 1e-6
