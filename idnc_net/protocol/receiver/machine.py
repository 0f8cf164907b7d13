"""The receiving endpoint: sorts datagrams into transfers, and decides which transfers to take."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from math import inf
from random import Random
from typing import TYPE_CHECKING

from idnc_net.errors import TransferError
from idnc_net.events import Event, Notice
from idnc_net.protocol.contracts.datagrams import Batch
from idnc_net.protocol.contracts.store import Store
from idnc_net.protocol.receiver.asker import Asker
from idnc_net.protocol.receiver.choice import Choice
from idnc_net.protocol.receiver.loss_model import LossModel
from idnc_net.protocol.receiver.moves import Moves
from idnc_net.protocol.receiver.reception import ReceiverPolicy, Reception
from idnc_net.protocol.receiver.token_bucket import TokenBucket
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.explanations import explain_refusal, explain_stranger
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
# Finished transfers are not joined again. A sender that stays up is refreshed in this list.
_REMEMBERED = 1024
# A failed transfer is tried again if its sender is still there: the disk may have been cleared.
_RETRY_AFTER = 60.0
# Ten missed beacons, while another sender offers the same names, mean a restarted sender.
_SUPERSEDED_AFTER = 1.0
# A fault that lasts is worth one line in this many seconds.
_NOTICE_PERIOD = 60.0
# While only packets for others come, a new sender's beacon may wait this long behind them.
_IDLE_LEEWAY = 0.05
# Most beacons repeat their sender's last one.
_read_beacon = lru_cache(MAX_RUNNING)(unpack_beacon)
_BEACONS = (headers.BEACON, headers.LATER_BEACON)


class ReceiverMachine:
    def __init__(
        self,
        policy: ReceiverPolicy,
        open_store: Callable[[Offer], Store],
        random: Random,
        *,
        once: bool = False,
        sealer: "Sealer | None" = None,
        loss: LossModel | None = None,
        ack_loss: LossModel | None = None,
        open_dry_store: Callable[[Offer], Store] | None = None,
        marks_toward: Callable[[Address], tuple[bytes, ...]] | None = None,
        formats: Sequence[int] = (1, 2),
        rewinds: bool = True,
    ) -> None:
        """`random` makes the ids that defeat replays: on a real network, pass a SystemRandom."""
        self.ignored = 0
        self.heard_at: float | None = None  # when any sender was last heard
        self._policy = policy
        self._open_store = open_store
        self._random = random
        self._open_dry_store = open_dry_store
        self._marks_toward = marks_toward
        self._formats = formats
        self._choice = Choice(once)
        self._moves = Moves(rewinds)
        self._asker: Asker | None = None
        self._sealer = sealer
        self._loss, self._ack_loss = loss, ack_loss
        self._sessions: dict[bytes, Reception] = {}
        self._remembered: dict[bytes, float] = {}  # until when each is ignored
        self._events: list[Event] = []
        self._noticed: dict[str, float] = {}
        self._idle_gap = 0.0  # a large group's beacons go on for the others
        # Far above any real rate of new transfers.
        self._joins = TokenBucket(per_second=100, burst=200)
        self._failures = TokenBucket(per_second=0.2, burst=50)  # each failure is a line in the log

    @property
    def finished(self) -> bool:
        """With `once`: the transfer has ended, and its sender knows or is gone."""
        return self._choice.finished

    @property
    def owes_word(self) -> bool:
        """A copy is verified, or about to be, and its sender may not know yet."""
        return any(each.phase in (Phase.FINISHING, Phase.DONE) for each in self._sessions.values())

    @property
    def gap(self) -> float:
        """No sender wants ACKs more often than this, so reads need not come more often either."""
        return min([each.gap for each in self._sessions.values()] or [self._idle_gap])

    @property
    def awaits_job(self) -> bool:
        """False if the end of a job is worth no turn of its own."""
        return any(each.awaits_job for each in self._sessions.values()) or not self._sessions

    def leeway(self, rate: float, now: float) -> float:
        """How long data may wait unread, while `rate` packets come each second."""
        return min([each.leeway(rate, now) for each in self._sessions.values()] or [_IDLE_LEEWAY])

    def ask(self, periods: Mapping[Address, float]) -> None:
        """The senders to ask directly from now on, each with the time between requests."""
        self._asker = self._asker or Asker(self._random.randbytes(headers.RECEIVER_ID_SIZE))
        self._asker.aim(periods)

    def report_hook(self, session: bytes, error: str) -> None:
        """How the hook of a completed transfer ended. Its sender is told, if it is still there."""
        for reception in self._sessions.values():
            if reception.hook_running and session in (reception.session, reception.transfer):
                reception.report_hook(error)

    def handle_batch(self, batch: Batch, now: float) -> None:
        raw = datagrams = batch.datagrams
        positions: Sequence[int] = range(len(raw))
        if self._loss:
            positions = [position for position in positions if not self._loss.drops()]
            datagrams = [raw[position] for position in positions]
        if self._sealer:
            datagrams = self._sealer.open(datagrams)
        newest: dict[Reception, int] = {}
        at = 0
        while at < len(datagrams):
            try:
                reception, end, advanced = self._handle(datagrams, at, batch, positions[at], now)
            except Malformed:
                self._diagnose(batch, positions[at], now)
                self.ignored += 1
                reception, end, advanced = None, at + 1, False
            if reception and advanced:
                newest[reception] = positions[end - 1]
            at = end
        sharing = max(1, sum(reception.running for reception in self._sessions.values()))
        for reception, position in newest.items():
            self.heard_at = now
            reception.buffer_share = batch.buffer_size // sharing
            reception.stamp(batch.arrival(position), now)

    def _handle(
        self, datagrams: Sequence[Buffer], at: int, batch: Batch, position: int, now: float
    ) -> tuple[Reception | None, int, bool]:
        """Whose datagrams these were, where they end, and whether its newest is among them."""
        packet = headers.parse(datagrams[at])
        kind = packet.kind ^ headers.SEALED if self._sealer else packet.kind
        reception = self._sessions.get(packet.session)
        tag = headers.TAG_SIZE if self._sealer else 0
        if kind in _BEACONS:
            beacon = _read_beacon(bytes(packet.body))
            reception = reception or self._join(packet, beacon, batch, position, now)
            if reception and beacon.refuse:
                beacon = self._sift_refusals(reception, beacon, now)
            if reception and not reception.closed:
                size = len(datagrams[at]) + tag
                return reception, at + 1, reception.handle_beacon(packet, beacon, size, now)
        elif kind == headers.REPLY and self._asker:
            reply, origin = unpack_reply(packet.body), batch.arrival(position).origin
            self._asker.handle_reply(reply, len(datagrams[at]) + tag, origin, now)
            self.heard_at = self.heard_at or now
        elif kind not in headers.BLOCK_KINDS:
            raise Malformed("not for this receiver")
        elif reception:
            return reception, *reception.handle_data(datagrams, at, tag, now)
        else:
            return None, headers.end_of_run(datagrams, at), False
        return None, at + 1, False

    def _sift_refusals(self, reception: Reception, beacon: Beacon, now: float) -> Beacon:
        """Two kinds of refusal are no failure."""
        if any((who, code) == (reception.id, Refusal.UNLISTED) for who, code, _ in beacon.refuse):
            why = explain_refusal(Refusal.UNLISTED, 0)
            self._notify(Notice("unlisted", f"{reception.offer.name} is not taken: {why}"), now)
            self._leave(reception, now)
            self._remember(reception.transfer, now + _RETRY_AFTER)
        elif self._asker and self._asker.answered_at(reception.transfer, now) is not None:
            return self._moves.without_refusal(reception, beacon, now)
        return beacon

    def _reception_of(self, transfer: bytes) -> Reception | None:
        return next((each for each in self._sessions.values() if each.transfer == transfer), None)

    def _is_remembered(self, transfer: bytes, now: float) -> bool:
        if now < (until := self._remembered.get(transfer, now)):
            self._remember(transfer, until)
        return now < until

    def _join(
        self, packet: Packet, beacon: Beacon, batch: Batch, position: int, now: float
    ) -> Reception | None:
        """A receiver is in one session of a transfer at a time."""
        self.heard_at = now
        transfer = beacon.transfer or packet.session
        if beacon.offer.format not in self._formats or (beacon.fallback and len(self._formats) > 1):
            return None
        if self._is_remembered(transfer, now):
            return None
        if beacon.bye is not None or not self._choice.allows_joining(beacon.offer):
            return None
        former = self._reception_of(transfer)
        if former and not self._moves.should_leave(former, now):
            return None
        if not (self._failures.available(now) and self._joins.take(now)):
            return None
        if former:
            self._leave(former, now)
        if len(self._sessions) >= MAX_SESSIONS:
            idle = [other for other in self._sessions.values() if not other.running]
            if not idle:
                return None
            self._discard(min(idle, key=lambda other: other.heard_at), now)
        receiver_id = self._random.randbytes(headers.RECEIVER_ID_SIZE)
        arrival = batch.arrival(position)
        policy = self._policy
        if self._marks_toward:
            policy = replace(policy, marks=self._marks_toward(arrival.origin))
        reception = self._sessions[packet.session] = Reception(
            packet, beacon, arrival, receiver_id, policy, self._events.append, now
        )
        if former:
            self._moves.note(former, reception)
        if former and former.store:
            message = f"{beacon.offer.name} no longer arrives as it did, and goes on by another way"
            self._events.append(Notice("moved", f"{message}, from {arrival.origin[0]}"))
        return reception

    def _leave(self, reception: Reception, now: float) -> None:
        reception.leave()
        self._choice.withdraw(reception)
        self._discard(reception, now)

    def _diagnose(self, batch: Batch, position: int, now: float) -> None:
        """Name a sender that is ignored for its version, its key or its mode."""
        raw = batch.datagrams[position]
        kind = raw[3] & ~headers.SEALED if headers.version_of(raw) == headers.VERSION else None
        if kind == headers.ONE_WAY_BEACON:
            cure = "start this receiver with --one-way to take such transfers"
            problem: tuple[str, str] | None = "one_way", f"sends one way, and is ignored: {cure}"
        else:
            beacon = kind if kind in _BEACONS else headers.BEACON
            problem = explain_stranger(raw, self._sealer is not None, beacon)
        if problem:
            self.heard_at = now
            code, words = problem
            self._notify(Notice(code, f"{batch.arrival(position).origin[0]} {words}"), now)

    def _notify(self, notice: Notice, now: float) -> None:
        if now >= self._noticed.get(notice.code, now):
            self._noticed[notice.code] = inf if notice.code == "one_way" else now + _NOTICE_PERIOD
            self._events.append(notice)

    def _remember(self, transfer: bytes, until: float) -> None:
        self._remembered.pop(transfer, None)
        self._remembered[transfer] = until
        if len(self._remembered) > _REMEMBERED:
            del self._remembered[next(iter(self._remembered))]

    def _discard(self, reception: Reception, now: float) -> None:
        del self._sessions[reception.session]
        self._idle_gap = min(reception.widest_gap, _IDLE_LEEWAY)
        reception.closed = True
        if self._sealer:
            self._sealer.forget(reception.session, reception.id)
        # After mere silence the sender may come back, and then the transfer resumes.
        if reception.phase == Phase.DONE:
            self._remember(reception.transfer, inf)
        elif reception.dismissed and not reception.forgotten:
            self._remember(reception.transfer, now + _RETRY_AFTER)
        if reception.phase == Phase.FAILED:
            self._failures.take(now)

    def _admit(self, reception: Reception, now: float) -> None:
        """Open a welcomed transfer's store, once any earlier one of the same names is settled."""
        assert reception.welcomed_at is not None
        others = [other for other in self._sessions.values() if other.running and other.store]
        for other in [] if reception.dry_run else list(others):
            if other.offer.key == reception.offer.key and other.heard_at <= reception.welcomed_at:
                if now - other.heard_at < _SUPERSEDED_AFTER or other.phase == Phase.FINISHING:
                    return
                other.fail("its sender went silent, and has started again")
                self._discard(other, now)
                others.remove(other)
                self._choice.withdraw(other)
        if self._choice.undecided:
            return
        open_store = self._open_dry_store if reception.dry_run else self._open_store
        try:
            if not open_store:
                raise TransferError("this receiver cannot do a dry run")
            if len(others) >= MAX_RUNNING or not self._choice.take(reception):
                raise TransferError("this receiver is busy with another transfer")
            reception.open(open_store(reception.offer))
        except TransferError as error:
            reception.fail(str(error))

    def poll_transmit(self, now: float) -> list[tuple[Buffer, Address]]:
        """Move every transfer on, and return the ACKs and requests that are due."""
        due: list[tuple[bytes, Address]] = []
        for reception in list(self._sessions.values()):
            if reception.closed and reception.session not in self._sessions:
                continue
            if reception.running and not reception.store:
                self._admit(reception, now)
            reception.advance(now)
            self._choice.review(reception)
            if ack := reception.poll_ack(now):
                due.append((ack, reception.origin))
            if reception.closed:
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
        return None if self._is_remembered(transfer, now) else b""

    def poll_events(self) -> list[Event]:
        events = self._events.copy()
        self._events.clear()
        return events

    def deadline(self, now: float) -> float:
        asking = self._asker.deadline() if self._asker else inf
        return min([asking, *(each.deadline(now) for each in self._sessions.values())])

    def stop(self, reason: str) -> None:
        """Give up what is unfinished. One more `poll_transmit` tells the senders."""
        for reception in self._sessions.values():
            if reception.running:
                reception.fail(reason)
