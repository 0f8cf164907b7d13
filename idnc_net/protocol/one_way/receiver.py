"""The one-way receiver: sorts datagrams into transfers, and never has anything to send."""

from collections import deque
from collections.abc import Callable, Sequence
from math import inf
from typing import TYPE_CHECKING

from idnc_net.events import Notice
from idnc_net.protocol.contracts.datagrams import Arrival, Batch
from idnc_net.protocol.contracts.store import Store
from idnc_net.protocol.one_way.packets import Announcement, unpack_announcement
from idnc_net.protocol.one_way.reception import OneWayReception
from idnc_net.protocol.one_way.spool import PacketSpool
from idnc_net.protocol.receiver.admission import RETRY_AFTER, AdmissionPolicy
from idnc_net.protocol.receiver.endpoint import ReceivingEndpoint
from idnc_net.protocol.receiver.follower import End
from idnc_net.protocol.receiver.loss_model import InjectedLoss
from idnc_net.protocol.receiver.turns import SILENT_AFTER
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.explanations import explain_drops, notable_drops
from idnc_net.protocol.wire.headers import Address, Buffer, Malformed, Packet
from idnc_net.protocol.wire.messages import Offer, Phase

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer

# Each may hold a hundred megabytes of stripes, beside its store's buffers.
MAX_RUNNING = 4
# Packets that came before their session's first beacon: sixteen beacons' worth.
_EARLY_PACKETS = 1024
# Nobody waits for an answer, but a burst that comes meanwhile must fit the socket.
_LEEWAY = 0.02


class OneWayReceiver(ReceivingEndpoint):
    one_way = True

    def __init__(
        self,
        open_store: Callable[[Offer], Store],
        open_spool: Callable[[Offer], PacketSpool],
        timeout: float,
        *,
        once: bool = False,
        rewinds: bool = True,
        recheck: float = inf,
        time_asleep: Callable[[], float] = lambda: 0.0,
        image_written: Callable[[], bool] | None = None,
        sealer: "Sealer | None" = None,
        loss: InjectedLoss | None = None,
    ) -> None:
        admission = AdmissionPolicy(once, rewinds, recheck, time_asleep, image_written)
        super().__init__(admission, sealer, loss)
        self._open_store, self._open_spool = open_store, open_spool
        self._timeout = timeout
        self._sessions: dict[bytes, OneWayReception] = {}
        self._early: deque[bytes] = deque(maxlen=_EARLY_PACKETS)
        self._drops = 0

    def leeway(self, rate: float, now: float) -> float:
        return _LEEWAY

    def handle_batch(self, batch: Batch, now: float) -> None:
        if batch.datagrams:
            self._count_drops(batch.arrival(len(batch.datagrams) - 1).drops, now)
        super().handle_batch(batch, now)

    def _count_drops(self, drops: int, now: float) -> None:
        """With several sockets, this follows the one that has dropped the most."""
        fresh, self._drops = max(0, drops - self._drops), max(drops, self._drops)
        for reception in self._sessions.values():
            reception.drops += fresh
            if notable_drops(reception.drops, reception.meter.heard):
                message = f"this host {explain_drops(reception.drops)}"
                self._notify(Notice("socket_drops", message), now)

    def _handle(
        self, datagrams: Sequence[Buffer], at: int, batch: Batch, places: Sequence[int], now: float
    ) -> int:
        packet = headers.parse(datagrams[at])
        kind = packet.kind ^ headers.SEALED if self._sealer else packet.kind
        reception = self._sessions.get(packet.session)
        if kind == headers.STRIPE:
            if reception:
                return reception.handle_data(datagrams, at, now)
            if not self._admission.ignores(packet.session, now):
                self._early.append(bytes(batch.datagrams[places[at]]))
        elif kind == headers.ONE_WAY_BEACON:
            status, self.heard_at = unpack_announcement(packet.body), now
            if not reception and self._may_join(packet.session, status, now):
                reception = self._join(packet, status, batch.arrival(places[at]), now)
            if reception:
                reception.handle_announcement(packet.seq, status, now)
        else:
            raise Malformed("not for this receiver")
        return at + 1

    def _handle_stranger(self, batch: Batch, place: int, now: float) -> None:
        raw = batch.datagrams[place]
        if self._sealer and headers.version_of(raw) and raw[3] == headers.STRIPE | headers.SEALED:
            self._early.append(bytes(raw))  # its key is derived when a beacon proves the session
        super()._handle_stranger(batch, place, now)

    def _may_join(self, session: bytes, status: Announcement, now: float) -> bool:
        if not self._admission.wants(session, status.beacon, now):
            return False
        if status.bye is not None and not any(early[4:12] == session for early in self._early):
            return False
        if len(self._sessions) >= MAX_RUNNING:
            # A beacon alone proves little, and must not lock a real transfer out.
            quietest = min(self._sessions.values(), key=lambda each: each.follower.heard_at)
            if quietest.follower.accepted or now - quietest.follower.heard_at < SILENT_AFTER:
                message = f"{status.offer.name} has to wait: {MAX_RUNNING} transfers are running"
                self._notify(Notice("busy", message), now)
                return False
            quietest.silent = True
            quietest.follower.interrupt("its sender went silent")
            self._discard(quietest, now)
        return True

    def _join(
        self, packet: Packet, status: Announcement, arrival: Arrival, now: float
    ) -> OneWayReception:
        session = packet.session
        early: list[Buffer] = [each for each in self._early if each[4:12] == session]
        self._early = deque((each for each in self._early if each[4:12] != session), _EARLY_PACKETS)
        if self._sealer:
            early = [datagram for datagram in self._sealer.open(early) if datagram]
        first = headers.parse(early[0]).seq if early else packet.seq
        rivals = self._rivals(status.offer)
        spool = rivals[0].collector.spool if rivals else self._open_spool(status.offer)
        follower = self._admission.join(session, status.beacon, arrival, now)
        reception = OneWayReception(follower, first, status, spool, self._events.append)
        self._sessions[session] = reception
        for at in range(len(early)):
            try:
                reception.handle_data(early[at : at + 1], 0, now)
            except Malformed:
                self.ignored += 1
        return reception

    def _rivals(self, offer: Offer) -> list[OneWayReception]:
        """The sessions that land under the same names. They share a spool."""
        return [each for each in self._sessions.values() if each.follower.offer.key == offer.key]

    def _discard(self, reception: OneWayReception, now: float) -> None:
        follower, status = reception.follower, reception.status
        del self._sessions[follower.transfer]
        if follower.end is not End.DONE:
            reception.collector.save()
        if not self._rivals(follower.offer):
            reception.collector.spool.close(keep=follower.end is not End.DONE)
        retry_after = inf if status.last_round and follower.offer.end is None else RETRY_AFTER
        if reception.silent or follower.end is End.LEFT:
            retry_after = 0.0
        self._admission.dismiss(
            follower, now, retry_after=retry_after, standing=not status.last_round
        )

    def poll_transmit(self, now: float) -> list[tuple[Buffer, Address]]:
        receptions = list(self._sessions.values())
        for reception in receptions:
            if reception.follower.phase == Phase.JOINING:
                self._admission.open(reception.follower, self._open_store, now)
        self._admission.turns.review(now)
        for reception in receptions:
            if reception.follower.running and not self.finished:
                reception.advance(now, self._timeout)
            if reception.follower.end:
                self._discard(reception, now)
        return []

    def deadline(self, now: float) -> float:
        receptions = (each.deadline(now) for each in self._sessions.values())
        return min([self._admission.turns.deadline(now), *receptions])

    def stop(self, reason: str) -> None:
        """What has arrived is kept."""
        finished = self.finished
        for reception in list(self._sessions.values()):
            if finished:  # these never had their turn, and are not this run's result
                reception.follower.leave()
            reception.follower.interrupt(reason)
            self._discard(reception, reception.follower.heard_at)
