"""The receiving endpoint: sorts datagrams into transfers, and decides which transfers to take."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import inf
from random import Random
from typing import TYPE_CHECKING

from idnc_net.errors import TransferError
from idnc_net.events import Event, Notice
from idnc_net.protocol.contracts import Batch, Store
from idnc_net.protocol.receiver.loss_model import LossModel
from idnc_net.protocol.receiver.reception import ReceiverPolicy, Reception
from idnc_net.protocol.receiver.token_bucket import TokenBucket
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Address, Buffer, Burst, Malformed, Packet
from idnc_net.protocol.wire.messages import Beacon, Offer, Phase, unpack_beacon

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer

# Each running transfer may hold 100 MB of buffers and a hundred descriptors.
MAX_RUNNING = 8
# Sessions that wait for a welcome or a release cost little. The quietest makes way for a new one.
MAX_SESSIONS = 64
# Finished sessions are not joined again. A sender that stays up is refreshed in this list.
_REMEMBERED = 1024
# A failed transfer is tried again if its sender is still there: the disk may have been cleared.
_RETRY_AFTER = 60.0
# Ten missed beacons, while another sender offers the same names, mean a restarted sender.
_SUPERSEDED_AFTER = 1.0
# A fault that lasts is worth one line in this many seconds.
_NOTICE_PERIOD = 60.0
# Most beacons repeat their sender's last one.
_read_beacon = lru_cache(MAX_RUNNING)(unpack_beacon)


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
    ) -> None:
        """`random` makes the ids that defeat replays: on a real network, pass a SystemRandom."""
        self.ignored = 0
        self.heard_at: float | None = None  # when any sender was last heard
        self._policy = policy
        self._open_store = open_store
        self._random = random
        self._once = once
        self._sealer = sealer
        self._loss, self._ack_loss = loss, ack_loss
        self._sessions: dict[bytes, Reception] = {}
        self._remembered: dict[bytes, float] = {}  # until when each is ignored
        self._chosen: Reception | None = None  # with `once`, the transfer that counts
        self._events: list[Event] = []
        self._noticed: dict[str, float] = {}
        # Far above any real rate of new transfers.
        self._joins = TokenBucket(per_second=100, burst=200)
        self._failures = TokenBucket(per_second=0.2, burst=50)  # each failure is a line in the log

    @property
    def finished(self) -> bool:
        """With `once`: the transfer has ended, and its sender knows or is gone."""
        return self._chosen is not None and self._chosen.closed

    @property
    def owes_word(self) -> bool:
        """A copy is verified, or about to be, and its sender may not know yet."""
        return any(each.phase in (Phase.FINISHING, Phase.DONE) for each in self._sessions.values())

    @property
    def gap(self) -> float:
        """No sender wants ACKs more often than this, so packets may wait about as long."""
        return min((each.gap for each in self._sessions.values()), default=0.0)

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
        if kind == headers.BEACON:
            beacon = _read_beacon(bytes(packet.body))
            reception = reception or self._join(packet, beacon, batch, position, now)
            if reception:
                size = len(datagrams[at]) + tag
                return reception, at + 1, reception.handle_beacon(packet, beacon, size, now)
        elif kind not in (headers.DATA, headers.CODED):
            raise Malformed("not for this receiver")
        elif reception:
            return reception, *reception.handle_data(datagrams, at, tag, now)
        return None, at + 1, False

    def _join(
        self, packet: Packet, beacon: Beacon, batch: Batch, position: int, now: float
    ) -> Reception | None:
        self.heard_at = now
        if now < (until := self._remembered.get(packet.session, now)):
            self._remember(packet.session, until)
            return None
        chosen = self._chosen
        busy = (
            chosen
            and chosen.accepted
            and not (chosen.running and chosen.offer.key == beacon.offer.key)
        )
        if busy or beacon.bye is not None:
            return None
        if not (self._failures.available(now) and self._joins.take(now)):
            return None
        if len(self._sessions) >= MAX_SESSIONS:
            idle = [other for other in self._sessions.values() if not other.running]
            if not idle:
                return None
            self._discard(min(idle, key=lambda other: other.heard_at), now)
        receiver_id = self._random.randbytes(headers.RECEIVER_ID_SIZE)
        arrival = batch.arrival(position)
        reception = self._sessions[packet.session] = Reception(
            packet, beacon, arrival, receiver_id, self._policy, self._events.append, now
        )
        return reception

    def _diagnose(self, batch: Batch, position: int, now: float) -> None:
        """Name a sender that is ignored for its version or its key."""
        raw = batch.datagrams[position]
        version = headers.version_of(raw)
        if version is None:
            return
        if version == headers.VERSION and (
            raw[3] & ~headers.SEALED != headers.BEACON
            or not (self._sealer or raw[3] & headers.SEALED)
        ):
            return
        code = "wrong_key"
        if version != headers.VERSION:
            code = "wrong_version"
            problem = (
                f"speaks protocol version {version}, not {headers.VERSION}: upgrade the older one"
            )
        elif not raw[3] & headers.SEALED:
            problem = "sends without a key, and is ignored: give it the same --key-file"
        elif self._sealer:
            problem = "uses another key: give both sides the same --key-file"
        else:
            problem = "uses a key: give this receiver the same --key-file"
        self.heard_at = now
        self._notify(Notice(code, f"{batch.arrival(position).origin[0]} {problem}"), now)

    def _notify(self, notice: Notice, now: float) -> None:
        if now >= self._noticed.get(notice.code, now):
            self._noticed[notice.code] = now + _NOTICE_PERIOD
            self._events.append(notice)

    def _remember(self, session: bytes, until: float) -> None:
        self._remembered.pop(session, None)
        self._remembered[session] = until
        if len(self._remembered) > _REMEMBERED:
            del self._remembered[next(iter(self._remembered))]

    def _discard(self, reception: Reception, now: float) -> None:
        del self._sessions[reception.session]
        reception.closed = True
        if self._sealer:
            self._sealer.forget(reception.session, reception.id)
        # After mere silence the sender may come back, and then the transfer resumes.
        if reception.phase == Phase.DONE:
            self._remember(reception.session, inf)
        elif reception.dismissed and not reception.forgotten:
            self._remember(reception.session, now + _RETRY_AFTER)
        if reception.phase == Phase.FAILED:
            self._failures.take(now)

    def _admit(self, reception: Reception, now: float) -> None:
        """Open a welcomed transfer's store, once any earlier one of the same names is settled."""
        assert reception.welcomed_at is not None
        others = [other for other in self._sessions.values() if other.running and other.store]
        for other in list(others):
            if other.offer.key == reception.offer.key and other.heard_at <= reception.welcomed_at:
                if now - other.heard_at < _SUPERSEDED_AFTER or other.phase == Phase.FINISHING:
                    return
                other.fail("its sender went silent, and has started again")
                self._discard(other, now)
                others.remove(other)
                self._chosen = None if other is self._chosen else self._chosen
        if self._chosen and self._chosen.running and not self._chosen.accepted:
            return  # that one may turn out to hold nothing that we want
        if self._chosen or len(others) >= MAX_RUNNING:
            reception.fail("this receiver is busy with another transfer")
            return
        if self._once:
            self._chosen = reception
        try:
            reception.open(self._open_store(reception.offer))
        except TransferError as error:
            reception.fail(str(error))

    def poll_transmit(self, now: float) -> list[tuple[Buffer, Address]]:
        """Move every transfer on, and return the ACKs that are due."""
        acks: list[tuple[Buffer, Address]] = []
        for reception in list(self._sessions.values()):
            if reception.closed and reception.session not in self._sessions:
                continue
            if reception.running and not reception.store:
                self._admit(reception, now)
            reception.advance(now)
            if reception is self._chosen and reception.phase == Phase.DONE:
                self._chosen = reception if reception.accepted else None
            ack = reception.poll_ack(now)
            if ack and not (self._ack_loss and self._ack_loss.drops()):
                burst = Burst(ack, len(ack))
                sealed = self._sealer.seal(burst) if self._sealer else burst
                acks.append((sealed.data, reception.origin))
            if reception.closed:
                if self._once and reception.phase == Phase.FAILED:
                    self._chosen = self._chosen or reception
                self._discard(reception, now)
        return acks

    def poll_events(self) -> list[Event]:
        events = self._events.copy()
        self._events.clear()
        return events

    def deadline(self, now: float) -> float:
        return min((each.deadline(now) for each in self._sessions.values()), default=inf)

    def stop(self, reason: str) -> None:
        """Give up what is unfinished. One more `poll_transmit` tells the senders."""
        for reception in self._sessions.values():
            if reception.running:
                reception.fail(reason)
