"""The one-way receiver: sorts datagrams into transfers, and never has anything to send."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import lru_cache
from math import inf
from typing import TYPE_CHECKING

from idnc_net.errors import TransferError
from idnc_net.events import Event, Notice
from idnc_net.protocol.contracts.datagrams import Batch
from idnc_net.protocol.contracts.store import Store
from idnc_net.protocol.one_way.packets import Announcement, unpack_announcement
from idnc_net.protocol.one_way.reception import OneWayReception
from idnc_net.protocol.one_way.spool import Spool
from idnc_net.protocol.receiver.loss_model import LossModel
from idnc_net.protocol.receiver.token_bucket import TokenBucket
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.explanations import explain_drops, explain_stranger, notable_drops
from idnc_net.protocol.wire.headers import Address, Buffer, Malformed, Packet
from idnc_net.protocol.wire.messages import Offer, Phase

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer

# Each may hold a hundred megabytes of stripes, beside its store's buffers.
MAX_RUNNING = 4
# Packets that came before their session's first beacon: sixteen beacons' worth.
_EARLY_PACKETS = 1024
# Sessions that have ended here. One that is still heard is refreshed in this list.
_REMEMBERED = 1024
# A failed transfer is tried again if its sender is still there: the disk may have been cleared.
_RETRY_AFTER = 60.0
# Five missed beacons, while another session offers the same names, mean a restarted sender.
_SUPERSEDED_AFTER = 1.0
_NOTICE_PERIOD = 60.0
# Nobody waits for an answer, but a burst that comes meanwhile must fit the socket.
_LEEWAY = 0.02
_TWO_WAY_BEACONS = (headers.BEACON, headers.LATER_BEACON)
# Most beacons repeat their sender's last one.
_read_announcement = lru_cache(MAX_RUNNING)(unpack_announcement)


class OneWayReceiver:
    """Has the face of a ReceiverMachine, so that one driver serves both."""

    gap = 0.0

    def __init__(
        self,
        open_store: Callable[[Offer], Store],
        open_spool: Callable[[Offer], Spool],
        timeout: float,
        *,
        once: bool = False,
        sealer: "Sealer | None" = None,
        loss: LossModel | None = None,
    ) -> None:
        self.ignored = 0
        self.heard_at: float | None = None
        self.finished = False  # with `once`: the transfer has ended
        self._open_store, self._open_spool = open_store, open_spool
        self._timeout, self._once, self._sealer, self._loss = timeout, once, sealer, loss
        self._sessions: dict[bytes, OneWayReception] = {}
        self._remembered: dict[bytes, float] = {}  # until when each is ignored
        self._early: deque[bytes] = deque(maxlen=_EARLY_PACKETS)
        self._events: list[Event] = []
        self._noticed: dict[str, float] = {}
        # Far above any real rate of new transfers.
        self._joins = TokenBucket(per_second=20, burst=50)
        self._failures = TokenBucket(per_second=0.2, burst=50)  # each failure is a line in the log
        self._drops = 0

    @property
    def awaits_job(self) -> bool:
        return True

    def leeway(self, rate: float, now: float) -> float:
        return _LEEWAY

    @property
    def owes_word(self) -> bool:
        """A copy is about to be complete, and is worth a moment's wait."""
        return any(each.phase == Phase.FINISHING for each in self._sessions.values())

    def handle_batch(self, batch: Batch, now: float) -> None:
        raw = batch.datagrams
        positions: Sequence[int] = range(len(raw))
        if self._loss:
            positions = [position for position in positions if not self._loss.drops()]
        if raw:
            self._count_drops(batch.arrival(len(raw) - 1).drops, now)
        datagrams = [raw[position] for position in positions]
        if self._sealer:
            datagrams = self._sealer.open(datagrams)
        at = 0
        while at < len(datagrams):
            try:
                at = self._handle(datagrams, at, batch, positions[at], now)
            except Malformed:
                self._handle_stranger(batch, positions[at], now)
                at += 1

    def _count_drops(self, drops: int, now: float) -> None:
        """With several sockets, this follows the one that has dropped the most."""
        fresh, self._drops = max(0, drops - self._drops), max(drops, self._drops)
        for reception in self._sessions.values():
            reception.drops += fresh
            if notable_drops(reception.drops, reception.meter.heard):
                message = f"this host {explain_drops(reception.drops)}"
                self._notify(Notice("socket_drops", message), now, _NOTICE_PERIOD)

    def _handle(
        self, datagrams: Sequence[Buffer], at: int, batch: Batch, position: int, now: float
    ) -> int:
        packet = headers.parse(datagrams[at])
        kind = packet.kind ^ headers.SEALED if self._sealer else packet.kind
        reception = self._sessions.get(packet.session)
        if kind == headers.STRIPE:
            if reception:
                return reception.handle_data(datagrams, at, now)
            if now >= self._remembered.get(packet.session, now):
                self._early.append(bytes(batch.datagrams[position]))
        elif kind == headers.ONE_WAY_BEACON:
            status, self.heard_at = _read_announcement(bytes(packet.body)), now
            if not reception and self._may_join(packet.session, status, now):
                reception = self._join(packet, status, batch.arrival(position).origin[0], now)
            if reception:
                reception.handle_announcement(packet.seq, status, now)
        else:
            raise Malformed("not for this receiver")
        return at + 1

    def _handle_stranger(self, batch: Batch, position: int, now: float) -> None:
        raw = batch.datagrams[position]
        kind = raw[3] if headers.version_of(raw) == headers.VERSION else 0
        if self._sealer and kind == headers.STRIPE | headers.SEALED:
            self._early.append(bytes(raw))  # its key is derived when a beacon proves the session
        self.ignored += 1
        period, found = (
            _NOTICE_PERIOD,
            explain_stranger(raw, bool(self._sealer), headers.ONE_WAY_BEACON),
        )
        if kind & ~headers.SEALED in _TWO_WAY_BEACONS:
            problem = "waits for answers, and is ignored: give it --one-way, or drop that here"
            period, found = inf, ("two_way", problem)
        if found:
            self.heard_at, host = now, batch.arrival(position).origin[0]
            self._notify(Notice(found[0], f"{host} {found[1]}"), now, period)

    def _notify(self, notice: Notice, now: float, period: float) -> None:
        if now >= self._noticed.get(notice.code, now):
            self._noticed[notice.code] = now + period
            self._events.append(notice)

    def _may_join(self, session: bytes, status: Announcement, now: float) -> bool:
        if now < (until := self._remembered.get(session, now)):
            self._remember(session, until)
            return False
        if status.bye is not None and not any(early[4:12] == session for early in self._early):
            return False
        taken = {each.offer.key for each in self._sessions.values() if each.accepted}
        if self.finished or (self._once and taken - {status.offer.key}):
            return False
        if not (self._failures.available(now) and self._joins.take(now)):
            return False
        if len(self._sessions) >= MAX_RUNNING:
            # A beacon alone proves little, and must not lock a real transfer out.
            quietest = min(self._sessions.values(), key=lambda each: each.heard_at)
            if quietest.accepted or now - quietest.heard_at < _SUPERSEDED_AFTER:
                message = f"{status.offer.name} has to wait: {MAX_RUNNING} transfers are running"
                self._notify(Notice("busy", message), now, _NOTICE_PERIOD)
                return False
            self._supersede(quietest, "its sender went silent", now)
        return True

    def _join(self, packet: Packet, status: Announcement, host: str, now: float) -> OneWayReception:
        early: list[Buffer] = [each for each in self._early if each[4:12] == packet.session]
        others = [each for each in self._early if each[4:12] != packet.session]
        self._early = deque(others, _EARLY_PACKETS)
        if self._sealer:
            early = [datagram for datagram in self._sealer.open(early) if datagram]
        first = headers.parse(early[0]).seq if early else packet.seq
        rivals = self._rivals(status.offer)
        spool = rivals[0].collector.spool if rivals else self._open_spool(status.offer)
        reception = self._sessions[packet.session] = OneWayReception(
            packet.session, first, status, host, spool, self._events.append, now
        )
        for at in range(len(early)):
            try:
                reception.handle_data(early[at : at + 1], 0, now)
            except Malformed:
                self.ignored += 1
        return reception

    def _rivals(self, offer: Offer) -> list[OneWayReception]:
        """The sessions that land under the same names. They share a spool."""
        return [each for each in self._sessions.values() if each.offer.key == offer.key]

    def _remember(self, session: bytes, until: float) -> None:
        self._remembered.pop(session, None)
        self._remembered[session] = until
        if len(self._remembered) > _REMEMBERED:
            del self._remembered[next(iter(self._remembered))]

    def _admit(self, reception: OneWayReception, now: float) -> None:
        """Open a store once no other is in its way. Until then, packets go to the spool."""
        others = list(self._sessions.values()) if self._once else self._rivals(reception.offer)
        for other in others:
            if other.collector.store:
                restarted = other.offer.key == reception.offer.key and other.status.bye is None
                silent = other.heard_at <= min(reception.began, now - _SUPERSEDED_AFTER)
                if not (restarted and silent) or other.phase == Phase.FINISHING:
                    return
                self._supersede(other, "its sender went silent, and has started again", now)
        try:
            reception.collector.store = self._open_store(reception.offer)
        except TransferError as error:
            reception.refuse(str(error))

    def _supersede(self, reception: OneWayReception, reason: str, now: float) -> None:
        reception.silent = True
        reception.fail(reason)
        self._discard(reception, now)

    def _discard(self, reception: OneWayReception, now: float) -> None:
        del self._sessions[reception.session]
        done = reception.phase == Phase.DONE
        if not self._rivals(reception.offer):
            reception.collector.spool.close(keep=not done)
        if not done:
            self._failures.take(now)
        if done or not reception.silent:
            over = done or (reception.status.last_round and reception.offer.end is None)
            self._remember(reception.session, inf if over else now + _RETRY_AFTER)

    def poll_transmit(self, now: float) -> list[tuple[Buffer, Address]]:
        """Move every transfer on."""
        for reception in list(self._sessions.values()):
            if self.finished or reception.session not in self._sessions:
                continue
            if not reception.collector.store:
                self._admit(reception, now)
            if reception.running:
                reception.advance(now, self._timeout)
            if not reception.running:
                self._discard(reception, now)
                if reception.phase == Phase.DONE:
                    self.finished = self._once and reception.accepted
                else:  # a sender that has been started again gets its chance
                    self.finished = self._once and not self._rivals(reception.offer)
        return []

    def poll_events(self) -> list[Event]:
        events = self._events.copy()
        self._events.clear()
        return events

    def deadline(self, now: float) -> float:
        return min((each.deadline(now) for each in self._sessions.values()), default=inf)

    def stop(self, reason: str) -> None:
        """Give up what is unfinished, and keep what has arrived."""
        for reception in list(self._sessions.values()):
            if self.finished:  # these never had their turn, and are not this run's result
                reception.collector.save()
            else:
                reception.fail(reason)
            self._discard(reception, reception.heard_at)
