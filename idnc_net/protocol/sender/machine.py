"""The sender's state machine: gather receivers, feed them, and end when each has had its say."""

from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING

from idnc_net.coding.schedulers import Scheduler
from idnc_net.errors import TransferError
from idnc_net.events import Event, Notice, Progress, Started, Summary
from idnc_net.protocol.contracts import Demand, Source
from idnc_net.protocol.rate.pacing import Pacer
from idnc_net.protocol.rate.path import Path
from idnc_net.protocol.schedule.planner import Planner
from idnc_net.protocol.schedule.repair import Repairer
from idnc_net.protocol.sender.diagnosis import Diagnosis
from idnc_net.protocol.sender.outbox import Outbox
from idnc_net.protocol.sender.peer import Peer
from idnc_net.protocol.sender.peer_table import ID_COST, PeerTable
from idnc_net.protocol.sender.transmitter import Transmitter
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Address, Buffer, Burst, Malformed
from idnc_net.protocol.wire.messages import Beacon, Phase, Refusal, unpack_ack

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer

# Beacons let late receivers join and the others know that the sender lives.
_BEACON_PERIOD = 0.1
# In its first second a sender calls more often, so that a lossy receiver is not left out.
_CALL_PERIOD, _CALL_SECONDS = 0.025, 1.0
# Without a head count, this long after the last join is taken to mean that all are here.
_QUIET = 0.2
_LONELY_AFTER = 5.0
# Data waits this long for receivers that check their disks: what they hold changes the coding.
_PREPARE_PATIENCE = 10.0
# Answers to receivers are gathered for at least this long into one beacon.
_ANSWER_DELAY = 0.001
# The time that a receiver may take to answer a poll, beside the round trip and the ACK gap.
_POLL_SLACK = 0.008
# Nobody confirms the last beacon, so it is repeated. Who misses all times out a little later.
_BYE_COPIES = 4
# What a beacon needs beside its lists of receivers.
_BEACON_FIELDS = 220
# A review looks at every receiver, so a larger group gets fewer of them.
_REVIEW_SECONDS_A_PEER = 5e-5
_REVIEW_PERIOD = 0.025
_PROGRESS_PERIOD = 0.1
_SLOWEST_SHOWN = 5


@dataclass(frozen=True)
class SenderPolicy:
    receivers: int | None = None
    wait: float = 30.0
    timeout: float = 30.0
    rate: float = inf  # bit/s
    in_step: bool = False
    secondary: bool = True
    standing: bool = False  # stay up for receivers to come, until `retire`
    where: str = ""  # such as " on eth0", for messages
    framing: int = 42  # Ethernet, IP and UDP headers


class SenderMachine:
    def __init__(
        self,
        session: bytes,
        source: Source,
        scheduler: Scheduler,
        policy: SenderPolicy,
        now: float,
        *,
        sealer: "Sealer | None" = None,
        first_seq: int = 0,
    ) -> None:
        self.summary: Summary | None = None
        self.ignored = 0
        self._session = session
        self._source = source
        self._scheduler = scheduler
        self._policy = policy
        self._sealer = sealer
        self._events: list[Event] = []
        offer, tag = source.offer, headers.TAG_SIZE if sealer else 0
        self._packet_size = offer.block_size + headers.DATA_HEADER_SIZE + tag + policy.framing
        self._outbox = Outbox(session, source, sealer, policy.framing, first_seq)
        self._peers = PeerTable(policy.timeout, self._events.append, now)
        # A stream cannot be sent again later, so nobody may fall behind.
        self._in_step = policy.in_step or offer.end is None
        self._pacer = Pacer(policy.rate / 8, self._packet_size, self._in_step, now)
        self._repairer = Repairer(
            scheduler, policy.secondary, headers.NAMES_SIZE + headers.TAG_SIZE - tag
        )
        self._planner = Planner(source, self._repairer)
        self._transmitter = Transmitter(self._planner, self._pacer, self._outbox, self._packet_size)
        full_size = offer.block_size + headers.BLOCK_OVERHEAD
        self._diagnosis = Diagnosis(self._peers, self._pacer, full_size, self._events.append)
        self._standing = policy.standing
        self._began = now
        self._started_at: float | None = None
        self._data_flows = self._warned = False
        self._news = True
        self._beacon_at = self._polled_at = self._reviewed_at = -inf
        self._progress = (now, 0)

    def handle_datagram(self, datagram: Buffer, origin: Address, now: float) -> None:
        try:
            self._handle_ack(datagram, origin, now)
        except Malformed:
            self.ignored += 1

    def _handle_ack(self, datagram: Buffer, origin: Address, now: float) -> None:
        packet = headers.parse(self._sealer.open([datagram])[0] if self._sealer else datagram)
        expected = headers.ACK | headers.SEALED if self._sealer else headers.ACK
        if packet.kind != expected or packet.session != self._session:
            raise Malformed("not an ACK of this transfer")
        body = packet.body
        receiver_id = bytes(body[: headers.RECEIVER_ID_SIZE])
        ack = unpack_ack(body[headers.RECEIVER_ID_SIZE :])
        if ack.seq >= self._outbox.seq:
            raise Malformed("acknowledges what was never sent")
        peer = self._peers.peers.get(receiver_id)
        if peer is None and ack.phase == Phase.JOINING and ack.place and not self.summary:
            path = Path(self._pacer.rate, self._packet_size)
            peer = self._peers.join(receiver_id, ack, origin[0], path, now)
        elif peer is None:
            gone = Refusal.UNKNOWN if ack.phase < Phase.DONE else None
            self._peers.handle_stranger(receiver_id, gone)
        self._news = True
        if peer and packet.seq > peer.ack_number and not self.summary:
            peer.ack_number = packet.seq
            self._peers.handle_ack(peer, ack, self._outbox.log.find(ack.seq), now)

    def handle_sent(self, before: float, after: float) -> None:
        """The bursts of the last `poll_transmit` left between these times."""
        self._outbox.stamp(before, after)

    def handle_source_ready(self) -> None:
        self._news = True

    def retire(self) -> None:
        """A standing sender ends as soon as it serves nobody."""
        self._standing = False

    def abort(self, reason: str, now: float) -> None:
        """One more `poll_transmit` tells the receivers."""
        if not self.summary:
            for peer in list(self._peers.active):
                self._peers.end(peer, reason, now)
            self._finish(reason, now)

    def poll_transmit(self, now: float) -> list[Burst]:
        if not self.summary:
            try:
                self._advance(now)
            except TransferError as error:
                self.abort(str(error), now)
        return self._outbox.take()

    def poll_events(self) -> list[Event]:
        events = self._events.copy()
        self._events.clear()
        return events

    def deadline(self) -> float:
        feed = self._transmitter.deadline if self._pacer.pacing else inf
        return min(self._review_due(), self._beacon_due(), self._poll_due(), feed)

    def _advance(self, now: float) -> None:
        reviewed = now >= self._review_due()
        if reviewed:
            self._review(now)
            if self.summary:
                return
        if self._pacer.pacing and (reviewed or now >= self._transmitter.deadline):
            self._transmitter.feed(now, data=self._data_flows, patience=3 * self._poll_round())
        poll = now >= self._poll_due()
        if poll or now >= self._beacon_due():
            self._send_beacon(poll, now)

    def _review_due(self) -> float:
        """News is urgent only while it holds the sending up."""
        busy = self._pacer.pacing and self._transmitter.stuck_since is None
        least = len(self._peers.active) * _REVIEW_SECONDS_A_PEER * (8 if busy else 1)
        return self._reviewed_at + (least if self._news else max(least, _REVIEW_PERIOD))

    def _beacon_due(self) -> float:
        if self._peers.answers_waiting:
            return self._beacon_at + min(_CALL_PERIOD, max(_ANSWER_DELAY, self._peers.gap / 2))
        calling = self._beacon_at - self._began < _CALL_SECONDS and self._started_at is None
        return self._beacon_at + (_CALL_PERIOD if calling else _BEACON_PERIOD)

    def _poll_round(self) -> float:
        return self._pacer.rtt + 1.5 * self._peers.gap + _POLL_SLACK

    def _poll_due(self) -> float:
        """Ask at once when stuck, then ever less often: a paused receiver's buffer is filling."""
        since = self._transmitter.stuck_since
        if since is None or not self._pacer.pacing:
            return inf
        if self._polled_at < since:
            if not self._transmitter.shut and self._transmitter.awaited():
                return since
            return since + self._poll_round()  # ACKs are on their way unasked
        backoff = min(_BEACON_PERIOD, (self._polled_at - since) / 2)
        return self._polled_at + max(self._poll_round(), backoff)

    def _send_beacon(self, poll: bool, now: float) -> None:
        offer = self._source.offer
        room = offer.control_size - _BEACON_FIELDS
        # Those who have answered are not asked again. With nobody awaited, anyone may have news.
        awaited = self._transmitter.awaited() or self._pacer.pacing if poll else []
        few = len(awaited) * ID_COST <= room // 2
        ask = tuple(peer.id for peer in awaited) if few else ()
        answers = self._peers.take_answers(room - len(ask) * ID_COST)
        beacon = Beacon(offer, self._peers.gap, not few, *answers, ask=ask)
        for size in self._diagnosis.poll_probes(now):
            self._outbox.add_beacon(Beacon(offer, beacon.gap), size)
        self._outbox.add_beacon(beacon)
        self._beacon_at = now
        if poll:
            self._polled_at = now

    def _review(self, now: float) -> None:
        self._reviewed_at, self._news = now, False
        table, source, outbox = self._peers, self._source, self._outbox
        table.review(now)
        needy = self._needy(now)
        preparing = [p for p in needy if p.phase < Phase.RECEIVING and not self._diagnosis.deaf(p)]
        floor = min((max(p.status.floor, source.oldest) for p in needy), default=source.oldest)
        hurry = any(peer.phase == Phase.PREPARING for peer in preparing)
        needs = [peer.status.needs for peer in needy]
        source.advance(now, Demand(floor, self._planner.cursor, hurry, self._pacer.rate, needs))
        if self._started_at is None and not self._gathered(now):
            return
        assert self._started_at is not None
        if not self._in_step:  # one that waits for its reader must not keep stragglers waiting
            needy = [p for p in needy if p.phase < Phase.RECEIVING or not p.state.sated] or needy
        self._pacer.review(needy, outbox.seq, outbox.wire_bytes, table.gap, now)
        self._data_flows |= not preparing or now - self._started_at > _PREPARE_PATIENCE
        if not needy:
            self._transmitter.drop_work()
        if now - self._progress[0] >= _PROGRESS_PERIOD:
            data_sent = outbox.source_packets + outbox.repair_packets
            self._diagnosis.review(needy, data_sent, outbox.seq, now)
            self._repairer.size_window(self._pacer.pacing, self._pacer.rate / self._packet_size)
            self._report_progress(now)
        if not table.active and not self._standing:
            self._finish(self._shortfall(), now)

    def _needy(self, now: float) -> list[Peer]:
        """Those who need blocks, after turning away any for whom a stream has moved on."""
        oldest, start = self._source.oldest, self._source.offer.data_start
        needy = []
        for peer in list(self._peers.active):
            if peer.phase >= Phase.FINISHING:
                continue
            if max(start, peer.status.floor) < oldest:
                self._peers.refuse(peer, Refusal.LATE, 0, now)
            else:
                needy.append(peer)
        return needy

    def _gathered(self, now: float) -> bool:
        table, policy = self._peers, self._policy
        retired = policy.standing and not self._standing
        expired = retired or now - self._began >= policy.wait
        if not table.peers:
            if expired and not self._standing:
                reason = f"nobody joined{policy.where} within {policy.wait:g} s"
                self._finish(None if retired else reason, now)
            elif now - self._began >= _LONELY_AFTER and not self._warned:
                self._warned = True
                message = (
                    f"no receiver has joined{policy.where} yet. If they are on another network, "
                    "name it with --interface; otherwise idnc-recv's own messages will say why"
                )
                self._events.append(Notice("no_receivers", message))
            return False
        if policy.receivers is None:
            enough = now - table.last_join >= _QUIET + table.gap
        else:
            enough = table.headcount >= policy.receivers
        if enough or expired:
            self._started_at = now
            offer = self._source.offer
            self._events.append(Started(self._session.hex(), offer.name, offer.size))
        return enough or expired

    def _report_progress(self, now: float) -> None:
        (since, bytes_then), table = self._progress, self._peers
        self._progress = now, self._outbox.wire_bytes
        if self._standing:
            table.make_room()
        if not table.active:
            return
        rate = (self._outbox.wire_bytes - bytes_then) * 8 / (now - since)
        slowest = sorted(table.active, key=lambda p: p.status.done_bytes - p.status.total_bytes)
        lagging = slowest[0].status
        total = self._source.offer.size
        self._events.append(
            Progress(
                self._session.hex(),
                lagging.done_bytes,
                total and (lagging.total_bytes or total),
                rate,
                len(table.peers),
                sum(peer.verified for peer in table.peers.values()),
                tuple(peer.describe(self._began) for peer in slowest[:_SLOWEST_SHOWN]),
            )
        )

    def _shortfall(self) -> str | None:
        peers, expected = self._peers.peers.values(), self._policy.receivers or 0
        if failed := sum(not peer.verified for peer in peers):
            return f"{failed} of {len(peers)} receivers have no verified copy"
        if len(peers) < expected and not self._policy.standing:
            return f"only {len(peers)} of {expected} receivers joined"
        if self._peers.overflowed:
            return "some receivers were turned away, because there were too many"
        if not (self._policy.standing or any(peer.ack.wanted for peer in peers)):
            return "no receiver wanted anything of it"
        return None

    def _finish(self, reason: str | None, now: float) -> None:
        outbox = self._outbox
        offer = self._source.offer
        answers = self._peers.take_answers(offer.control_size - _BEACON_FIELDS)
        # A refusal explains more than the goodbye does, so it goes first.
        refusals = [Beacon(offer, refuse=answers[-1])] * _BYE_COPIES if answers[-1] else []
        for beacon in (*refusals, *[Beacon(offer, bye=reason or "")] * _BYE_COPIES):
            outbox.add_beacon(beacon)
        self.summary = Summary(
            reason is None,
            reason,
            self._source.offer.name,
            self._source.size,
            now - self._began,
            outbox.wire_bytes,
            outbox.source_packets,
            outbox.repair_packets,
            outbox.coded_packets,
            outbox.plain_repairs,
            self._scheduler.fallbacks,
            self.ignored,
            tuple(peer.describe(self._began) for peer in self._peers.peers.values()),
        )
        self._events.append(self.summary)
