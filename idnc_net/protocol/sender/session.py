"""One numbered packet stream of a transfer: to one destination, in one format, at its own pace."""

import logging
from collections import Counter
from math import inf

from idnc_net.protocol.contracts.source import Demand, Source
from idnc_net.protocol.rate.pacing import Pacer
from idnc_net.protocol.rate.path import Path
from idnc_net.protocol.schedule.generations import GenerationPlanner
from idnc_net.protocol.schedule.planner import Planner
from idnc_net.protocol.schedule.repair import Repairer
from idnc_net.protocol.sender.beacons import Beacons
from idnc_net.protocol.sender.content import Route
from idnc_net.protocol.sender.context import TransferContext
from idnc_net.protocol.sender.diagnosis import Diagnosis
from idnc_net.protocol.sender.outbox import Outbox
from idnc_net.protocol.sender.peer import Peer
from idnc_net.protocol.sender.peer_table import PeerTable
from idnc_net.protocol.sender.polling import Polling
from idnc_net.protocol.sender.trace import SenderTrace
from idnc_net.protocol.sender.transmitter import Transmitter
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Burst, Malformed, Packet
from idnc_net.protocol.wire.messages import Ack, Phase, Refusal, unpack_ack

_log = logging.getLogger(__name__)
# A review looks at every receiver, so a larger group gets fewer of them.
_REVIEW_SECONDS_A_PEER = 5e-5
REVIEW_PERIOD = 0.025
# With nobody to serve, news brings a review, and a daemon should sleep.
IDLE_REVIEW_PERIOD = 0.5
_DIAGNOSIS_PERIOD = 0.1
# A session that has had nothing to send for this long leaves its share of the cap to the others.
_IDLE_AFTER = 0.25


class Session:
    def __init__(
        self,
        session_id: bytes,
        context: TransferContext,
        source: Source,
        route: Route,
        now: float,
        *,
        fallback: bool = False,
        unicast: bool = False,
        first_seq: int = 0,
    ) -> None:
        policy, offer = context.policy, source.offer
        tag = headers.TAG_SIZE if context.sealer else 0
        self.id = session_id
        self.source = source
        self.route = route
        self.copies: dict[Route, float] = {}  # who else gets each datagram, and until when
        self.table = PeerTable(policy.timeout, context.emit, context.began)
        self.began = self.heard_at = now
        self._context = context
        self._unicast, self._fallback = unicast, fallback
        self._packet_size = offer.block_size + headers.DATA_HEADER_SIZE + tag + route.framing
        self._outbox = Outbox(session_id, source, context.sealer, route.framing, first_seq)
        self.beacons = Beacons(
            session_id, context, offer, self.table, self._outbox, now, fallback=fallback
        )
        self._patience = policy.patience
        together = offer.end is None or policy.generation is not None
        self._in_step = policy.in_step or together
        self._pacer = Pacer[Peer](
            policy.rate / 8,
            self._packet_size,
            now,
            self._patience,
            policy.timeout,
            in_step=policy.in_step,
            stream=together,
        )
        names_size = headers.NAMES_SIZE + headers.TAG_SIZE - tag
        self._repairer = Repairer(context.scheduler, policy.secondary, names_size)
        self._planner = self._make_planner(names_size)
        self._trace = SenderTrace(context.tracer, session_id, offer) if context.tracer else None
        self._transmitter = Transmitter(
            self._planner, self._pacer, self._outbox, self._packet_size, self._trace
        )
        self._polling = Polling(self._transmitter, self._pacer)
        full_size = offer.block_size + headers.BLOCK_OVERHEAD
        self._diagnosis = Diagnosis(self.table, self._pacer, full_size, context.emit)
        self._needy: list[Peer] = []
        self._preparing = self._data_flows = False
        self._news = True
        self._reviewed_at = -inf
        self._diagnosed_at = now
        self._copied_bytes = 0
        self._expect()

    def _make_planner(self, names_size: int) -> Planner | GenerationPlanner:
        policy = self._context.policy
        if policy.generation is None:
            return Planner(self.source, self._repairer, self._patience)
        return GenerationPlanner(
            self.source,
            self._context.scheduler,
            self._patience,
            size=policy.generation,
            report_every=policy.report_every,
            secondary=policy.secondary,
            names_size=names_size,
        )

    def _expect(self) -> None:
        """A large group that is about to join is held to its ACK gap from the first beacon on."""
        context = self._context
        gathering = context.started_at is None and not (self._unicast or self._fallback)
        self.table.expected = (context.census.expected or 0) if gathering else 0

    @property
    def wire_bytes(self) -> int:
        return self._outbox.wire_bytes + self._copied_bytes

    def counts(self) -> Counter[str]:
        """Its part of the summary's fields of these names."""
        names = "source_packets", "repair_packets", "coded_packets", "plain_repairs"
        return Counter({name: getattr(self._outbox, name) for name in names})

    def handle_ack(self, packet: Packet, origin: Route, now: float) -> None:
        receiver_id = bytes(packet.body[: headers.RECEIVER_ID_SIZE])
        ack = unpack_ack(packet.body[headers.RECEIVER_ID_SIZE :])
        if ack.seq >= self._outbox.seq:
            raise Malformed("acknowledges what was never sent")
        peer = self.table.peers.get(receiver_id)
        if peer is None and ack.phase == Phase.JOINING and ack.place:
            peer = self._join(receiver_id, ack, origin, now)
        elif peer is None:
            gone = Refusal.UNKNOWN if ack.phase < Phase.DONE else None
            self.table.handle_stranger(receiver_id, gone)
        self._news = True
        if peer and packet.seq > peer.ack_number:
            peer.ack_number, self.heard_at = packet.seq, now
            departure = self._outbox.log.find(ack.seq)
            self.table.handle_ack(peer, ack, departure, now)
            if departure and ack.status:
                self._polling.note_report(peer, now - departure.before)
            if self._trace and ack.status:
                self._trace.report(peer, self._planner.cursor, now)

    def _join(self, receiver_id: bytes, ack: Ack, origin: Route, now: float) -> Peer | None:
        context, path = self._context, Path(self._pacer.rate, self._packet_size)
        peer = Peer(receiver_id, ack, origin.address[0], path, now)
        peer.hardware = context.hardware_of(origin)
        peer.dry_run, peer.unicast = context.policy.dry_run, self._unicast
        self.heard_at = now
        if context.superseded:
            if ack.can_skip:  # to older releases any refusal is a failure
                self.table.handle_stranger(receiver_id, Refusal.SUPERSEDED)
            return None
        if context.must_wait(peer):
            return None
        if refusal := context.census.admit(peer, self.table):
            # To release 1b56b50 any refusal is a failure, which would end a `--once` receiver.
            if refusal != Refusal.UNLISTED or not self._fallback:
                self.table.handle_stranger(receiver_id, refusal)
            return None
        if peer.dry_run and not ack.dry_run:  # a welcome would let it write
            peer.excused = True
            self.table.end(peer, "it runs an older release, which cannot do a dry run", now)
        return peer

    def handle_sent(self, before: float, after: float) -> None:
        self._outbox.stamp(before, after)
        self._polling.stamp(after)

    def review_due(self) -> float:
        """News is urgent only while it holds the sending up."""
        active = len(self.table.active)
        busy = self._pacer.pacing and self._transmitter.stuck_since is None
        least = active * _REVIEW_SECONDS_A_PEER * (8 if busy else 1)
        period = REVIEW_PERIOD if active else IDLE_REVIEW_PERIOD
        return self._reviewed_at + (least if self._news else max(least, period))

    def review_demand(self, now: float) -> None:
        """Tell the source what the receivers are waiting for."""
        self._reviewed_at, self._news = now, False
        source = self.source
        self.table.review(now)
        self._expect()
        if self.copies:
            self.copies = {route: until for route, until in self.copies.items() if until > now}
        needy = self._needy = self._find_needy(now)
        preparing = [
            peer
            for peer in needy
            if peer.phase < Phase.RECEIVING
            and not (self._diagnosis.deaf(peer) or self._pacer.silent(peer, now))
        ]
        self._preparing = bool(preparing)
        floor = min((max(p.status.floor, source.oldest) for p in needy), default=source.oldest)
        hurry = any(peer.phase == Phase.PREPARING for peer in preparing)
        needs = [peer.status.needs for peer in needy]
        if source.offer.end is None and self._context.started_at is None:
            needs = []  # reading on would make late those who are yet to join another session
        # With generations a run must repeat, so the rate has no say in what is packed, and how.
        rate = self._pacer.rate if self._context.policy.generation is None else 0.0
        cursor = self._planner.cursor
        source.advance(now, Demand(floor, cursor, hurry, rate, needs, self._patience))
        self._transmitter.check_work(source.at_hand)

    def _find_needy(self, now: float) -> list[Peer]:
        """Those who need blocks, after turning away any for whom a stream has moved on."""
        oldest, start = self.source.oldest, self.source.offer.data_start
        needy = []
        for peer in list(self.table.active):
            if peer.phase >= Phase.FINISHING:
                continue
            if max(start, peer.status.floor) < oldest:
                self.table.refuse(peer, Refusal.LATE, 0, now)
            else:
                needy.append(peer)
        return needy

    def review_pace(self, now: float) -> None:
        """Follows `review_demand`, once the transfer has started."""
        needy, outbox, pacer = self._needy, self._outbox, self._pacer
        if needy and not (self._data_flows or self._context.policy.dry_run):
            since = max(self._context.started_at or 0.0, min(peer.joined_at for peer in needy))
            waits = self._preparing and self.source.awaits_comparisons
            if not waits or now - since > self._patience.comparing:
                _log.debug("session %s sends data after %.2f s", self.id.hex(), now - since)
                self._data_flows = True
        if not self._in_step:  # one that waits for its reader must not keep stragglers waiting
            needy = [
                p for p in needy if p.phase < Phase.RECEIVING or not p.state.wants_nothing
            ] or needy
        pacer.review(needy, outbox.seq, outbox.wire_bytes, self.table.gap, now)
        if not needy:
            self._transmitter.drop_work()
        if now - self._diagnosed_at >= _DIAGNOSIS_PERIOD:
            self._diagnosed_at = now
            data_sent = outbox.source_packets + outbox.repair_packets
            self._diagnosis.review(needy, data_sent, outbox.seq, now)
            self._repairer.size_window(pacer.pacing, pacer.rate / self._packet_size)

    def linear_saving(self) -> float:
        return self._planner.linear_saving()

    def wanted_rate(self, now: float) -> float:
        """The bytes a second that it would send without a cap."""
        since = self._transmitter.stuck_since
        if not self._pacer.pacing or (since is not None and now - since > _IDLE_AFTER):
            return 0.0
        return min(peer.path.allowed for peer in self._pacer.pacing) * (1 + len(self.copies))

    def limit(self, rate: float) -> None:
        self._pacer.cap = rate / (1 + len(self.copies))

    def deadline(self) -> float:
        feed = self._transmitter.deadline if self._pacer.pacing else inf
        return min(self.review_due(), self._beacon_due(), self._polling.due(self.table.gap), feed)

    def transmit(self, now: float) -> None:
        reviewed = self._reviewed_at == now
        if self._pacer.pacing and (reviewed or now >= self._transmitter.deadline):
            wait = self._patience.report_rounds * self._polling.round_trip(self.table.gap)
            self._transmitter.feed(now, data=self._data_flows, wait=wait)
        poll = now >= self._polling.due(self.table.gap)
        if poll or now >= self._beacon_due():
            seq = self._outbox.seq
            awaited = self._polling.poll(now) if poll else []
            period = self._pacer.period if self._pacer.rare_acks else 0.0
            probes = self._diagnosis.poll_probes(now)
            self.beacons.send(now, awaited, probes, period, self._planner.groups)
            if self._trace:
                self._trace.beacons(seq, self._outbox.seq, now)

    def take(self) -> list[tuple[Burst, Route]]:
        bursts = self._outbox.take()
        if self.copies:
            self._copied_bytes += len(self.copies) * sum(
                len(data) + len(data) // size * self.route.framing for data, size in bursts
            )
        return [(burst, route) for route in (self.route, *self.copies) for burst in bursts]

    def _beacon_due(self) -> float:
        flowing = bool(self._needy) and self._transmitter.stuck_since is None
        return self.beacons.due(steady=flowing and self._pacer.rare_acks)
