"""The two-way receiver: sorts datagrams into receptions, and sends their ACKs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import inf
from random import Random
from typing import TYPE_CHECKING

from idnc_net.events import Notice
from idnc_net.protocol.contracts.datagrams import Arrival, Batch
from idnc_net.protocol.contracts.store import Store
from idnc_net.protocol.contracts.trace import Tracer
from idnc_net.protocol.receiver.acks import Hello
from idnc_net.protocol.receiver.admission import RETRY_AFTER, AdmissionPolicy
from idnc_net.protocol.receiver.asker import Asker
from idnc_net.protocol.receiver.endpoint import TWO_WAY_BEACONS, ReceivingEndpoint
from idnc_net.protocol.receiver.loss_model import InjectedLoss, LossModel
from idnc_net.protocol.receiver.moves import SessionMoves
from idnc_net.protocol.receiver.reception import ReceiverPolicy, Reception
from idnc_net.protocol.receiver.trace import LossTrace, ReceptionTrace
from idnc_net.protocol.receiver.turns import BUSY
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.explanations import explain_refusal
from idnc_net.protocol.wire.headers import Address, Buffer, Burst, Malformed, Packet
from idnc_net.protocol.wire.messages import (
    Beacon,
    Offer,
    Phase,
    Refusal,
    unpack_beacon,
    unpack_reply,
)

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer

# Each running transfer may hold 100 MB of buffers and a hundred descriptors.
MAX_RUNNING = 8
# Sessions that wait for a welcome or a release cost little. The quietest makes way for a new one.
MAX_SESSIONS = 64
# While only packets for others come, a new sender's beacon may wait this long behind them.
_IDLE_LEEWAY = 0.05


class ReceiverMachine(ReceivingEndpoint):
    def __init__(
        self,
        policy: ReceiverPolicy,
        open_store: Callable[[Offer], Store],
        random: Random,
        *,
        once: bool = False,
        rewinds: bool = True,
        recheck: float = inf,
        time_asleep: Callable[[], float] = lambda: 0.0,
        image_written: Callable[[], bool] | None = None,
        sealer: "Sealer | None" = None,
        loss: InjectedLoss | None = None,
        ack_loss: LossModel | None = None,
        open_dry_store: Callable[[Offer], Store] | None = None,
        introduce: Callable[[Address], Hello] | None = None,
        formats: Sequence[int] = (1, 2),
        tracer: Tracer | None = None,
    ) -> None:
        """`random` makes the ids that defeat replays: on a real network, pass a SystemRandom.

        `introduce` stands in for the policy's name, place and marks, toward a sender's address.
        """
        admission = AdmissionPolicy(once, rewinds, recheck, time_asleep, image_written)
        super().__init__(admission, sealer, loss)
        self._policy = policy
        self._open_store, self._open_dry_store = open_store, open_dry_store
        self._random = random
        self._introduce = introduce or (lambda _: Hello(policy.name, policy.place, policy.marks))
        self._formats = formats
        self._rewinds = rewinds
        self._moves = SessionMoves(rewinds)
        self._asker: Asker | None = None
        self._ack_loss = ack_loss
        self._tracer, self._loss_trace = tracer, LossTrace(tracer) if tracer else None
        self._sessions: dict[bytes, Reception] = {}
        self._newest: dict[Reception, int] = {}  # each one's place in the batch at hand
        self._idle_gap = 0.0  # a large group's beacons go on for the others

    @property
    def owes_word(self) -> bool:
        return any(each.owes_word for each in self._sessions.values())

    @property
    def gap(self) -> float:
        return min([each.gap for each in self._sessions.values()] or [self._idle_gap])

    def leeway(self, rate: float, now: float) -> float:
        return min([each.leeway(rate, now) for each in self._sessions.values()] or [_IDLE_LEEWAY])

    def ask(self, periods: Mapping[Address, float]) -> None:
        """The senders to ask directly from now on, each with the time between requests."""
        self._asker = self._asker or Asker(self._random.randbytes(headers.RECEIVER_ID_SIZE))
        self._asker.aim(periods)

    def awaits_confirmation(self, transfer: bytes, now: float) -> bool:
        """Whether the hook of a completed transfer should wait, until its sender has heard."""
        reception = self._reception_of(transfer)
        return reception is not None and reception.awaits_confirmation(now)

    def report_hook(self, transfer: bytes, error: str) -> None:
        """How the hook of a completed transfer ended. Its sender is told, if it is still there."""
        if (reception := self._reception_of(transfer)) and reception.hook_error is None:
            reception.report_hook(error)
        self._admission.note_hook(transfer, failed=bool(error))

    def handle_batch(self, batch: Batch, now: float) -> None:
        super().handle_batch(batch, now)
        share = batch.buffer_size // max(1, self._running)
        while self._newest:
            reception, place = self._newest.popitem()
            reception.stamp(batch.arrival(place), share, now)
            self.heard_at = now

    @property
    def _running(self) -> int:
        return sum(each.follower.running for each in self._sessions.values())

    def _handle(
        self, datagrams: Sequence[Buffer], at: int, batch: Batch, places: Sequence[int], now: float
    ) -> int:
        packet = headers.parse(datagrams[at])
        kind = packet.kind ^ headers.SEALED if self._sealer else packet.kind
        reception = self._sessions.get(packet.session)
        tag = headers.TAG_SIZE if self._sealer else 0
        end, newest, size = at + 1, False, len(datagrams[at]) + tag
        if kind in TWO_WAY_BEACONS:
            beacon = unpack_beacon(packet.body)
            reception = reception or self._join(packet, beacon, batch, places[at], now)
            if reception:
                beacon = self._hold_back_refusal(reception, beacon, now)
                newest = reception.handle_beacon(packet, beacon, size, now)
        elif kind == headers.REPLY and self._asker:
            origin = batch.arrival(places[at]).origin
            self._asker.handle_reply(unpack_reply(packet.body), size, origin, now)
            self.heard_at = self.heard_at or now
        elif kind not in headers.BLOCK_KINDS:
            raise Malformed("not for this receiver")
        elif reception:
            end, newest = reception.handle_data(datagrams, at, tag, now)
        else:
            end = headers.end_of_run(datagrams, at)
        if reception and newest:
            self._newest[reception] = places[end - 1]
        return end

    def _hold_back_refusal(self, reception: Reception, beacon: Beacon, now: float) -> Beacon:
        transfer = reception.follower.transfer
        if beacon.refuse and self._asker and self._asker.answered_at(transfer, now) is not None:
            return self._moves.without_refusal(reception, beacon, now)
        return beacon

    def _reception_of(self, transfer: bytes) -> Reception | None:
        receptions = self._sessions.values()
        return next((each for each in receptions if each.follower.transfer == transfer), None)

    def _join(
        self, packet: Packet, beacon: Beacon, batch: Batch, place: int, now: float
    ) -> Reception | None:
        """A receiver is in one session of a transfer at a time."""
        self.heard_at = now
        transfer = beacon.transfer or packet.session
        if beacon.offer.format not in self._formats or (beacon.fallback and len(self._formats) > 1):
            return None
        if beacon.bye is not None:
            self._admission.forget(transfer)
            return None
        if not self._admission.wants(transfer, beacon, now):
            return None
        if former := self._reception_of(transfer):
            if not self._moves.should_leave(former, now):
                return None
            former.follower.leave()
            self._discard(former, now)
        if len(self._sessions) >= MAX_SESSIONS:
            idle = [each for each in self._sessions.values() if not each.follower.running]
            if not idle:
                return None
            self._discard(min(idle, key=lambda each: each.follower.heard_at), now)
        reception = self._begin(transfer, packet, beacon, batch.arrival(place), now)
        if former:
            self._moves.note(former, reception)
        if former and former.welcomed:
            message = f"{beacon.offer.name} no longer arrives as it did, and goes on by another way"
            self._events.append(Notice("moved", f"{message}, from {reception.origin[0]}"))
        return reception

    def _begin(
        self, transfer: bytes, packet: Packet, beacon: Beacon, arrival: Arrival, now: float
    ) -> Reception:
        follower = self._admission.join(transfer, beacon, arrival, now)
        receiver_id = self._random.randbytes(headers.RECEIVER_ID_SIZE)
        hello = replace(self._introduce(arrival.origin), can_skip=self._rewinds)
        reception = self._sessions[packet.session] = Reception(
            packet, beacon, arrival, follower, receiver_id, hello, self._policy, self._events.append
        )
        if self._tracer:
            reception.trace = ReceptionTrace(self._tracer, packet.session, beacon.offer)
        return reception

    def _discard(self, reception: Reception, now: float) -> None:
        del self._sessions[reception.session]
        follower, beacon = reception.follower, reception.beacon
        self._idle_gap = min(reception.widest_gap, _IDLE_LEEWAY)
        if self._sealer:
            self._sealer.forget(reception.session, reception.id)
        if unlisted := reception.refusal == Refusal.UNLISTED:
            why = explain_refusal(Refusal.UNLISTED, 0)
            self._notify(Notice("unlisted", f"{follower.offer.name} is not taken: {why}"), now)
        # After mere silence the sender may come back, and then the transfer resumes.
        told_to_go = reception.dismissed and reception.refusal != Refusal.UNKNOWN
        self._admission.dismiss(
            follower,
            now,
            retry_after=RETRY_AFTER if told_to_go else 0.0,
            standing=beacon.awaits_hooks or beacon.age is None,  # an older sender does not say
            roster=beacon.roster if unlisted else None,
        )
        if beacon.bye is not None:
            self._admission.forget(follower.transfer)

    def _open(self, reception: Reception, now: float) -> None:
        follower = reception.follower
        open_store = self._open_dry_store if follower.dry_run else self._open_store
        if not open_store:
            follower.fail("this receiver cannot do a dry run")
        elif self._running >= MAX_RUNNING:
            follower.fail(BUSY)
        else:
            self._admission.open(follower, open_store, now)

    def poll_transmit(self, now: float) -> list[tuple[Buffer, Address]]:
        receptions = list(self._sessions.values())
        for reception in receptions:
            if reception.welcomed and reception.follower.phase == Phase.JOINING:
                self._open(reception, now)
        self._admission.turns.review(now)
        for reception in receptions:
            reception.advance(now)
        serving = {each.follower.sender_id for each in receptions if each.follower.running} - {None}
        due: list[tuple[bytes, Address]] = []
        for reception in receptions:
            if reception.queued and self._admission.turns.is_taken(reception.follower.offer.key):
                reception.follower.leave()  # before its sender counts on this receiver
            reception.queue(not reception.welcomed and reception.follower.sender_id in serving, now)
            if ack := reception.poll_ack(now):
                due.append((ack, reception.origin))
            if reception.is_over(now):
                self._discard(reception, now)
        if self._asker:
            due += self._asker.poll(lambda transfer: self._need(transfer, now), now)
        return [
            (self._sealer.seal(Burst(data, len(data))).data if self._sealer else data, address)
            for data, address in due
            if not (self._ack_loss and self._ack_loss.drops())
        ]

    def _need(self, transfer: bytes, now: float) -> bytes | None:
        if reception := self._reception_of(transfer):
            answered_at = self._asker and self._asker.answered_at(transfer, now)
            return self._moves.need(reception, answered_at or -inf, now)
        return None if self._admission.ignores(transfer, now) else b""

    def deadline(self, now: float) -> float:
        asking = self._asker.deadline() if self._asker else inf
        receptions = (each.deadline(now) for each in self._sessions.values())
        return min([asking, self._admission.turns.deadline(now), *receptions])

    def stop(self, reason: str) -> None:
        for reception in self._sessions.values():
            if reception.follower.running:
                reception.follower.quiet |= self.finished  # it is not this run's result
                reception.follower.interrupt(reason)
