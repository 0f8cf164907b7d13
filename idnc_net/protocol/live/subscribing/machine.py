"""The receiver of a live feed: it follows one sender at a time, and goes on to the next.

With a key, it trusts a sender only once a beacon has named an id that it has just made up. A
recording of an earlier feed cannot do that. What arrives until then is kept, and so is not lost.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from math import inf
from random import Random
from typing import TYPE_CHECKING

from idnc_net.events import Event
from idnc_net.protocol.contracts.datagrams import Arrival, Batch
from idnc_net.protocol.contracts.trace import Tracer
from idnc_net.protocol.live import packets
from idnc_net.protocol.live.events import FeedEnded, FeedStarted, FeedStatus
from idnc_net.protocol.live.notices import FeedEvents
from idnc_net.protocol.live.packets import Counts, FeedBeacon, Figures
from idnc_net.protocol.live.subscribing import diagnosis
from idnc_net.protocol.live.subscribing.delivery import Delivery
from idnc_net.protocol.live.subscribing.subscription import SILENT_AFTER, Subscription
from idnc_net.protocol.live.subscribing.trace import FeedTrace
from idnc_net.protocol.live.subscribing.window import Message
from idnc_net.protocol.receiver.asker import Asker
from idnc_net.protocol.receiver.loss_model import InjectedLoss, LossModel
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.explanations import explain_stranger
from idnc_net.protocol.wire.headers import Address, Buffer, Burst, Malformed, Packet
from idnc_net.protocol.wire.messages import unpack_reply

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer

_log = logging.getLogger(__name__)

_STATUS_PERIOD = 1.0
# After five missed beacons, another sender may take over, or unicast from the group.
_TAKE_OVER_AFTER = 0.5
# A feed that is younger than this, and than the receiver, is taken from its start.
_YOUNG = 1.0
# Senders that have yet to prove themselves, and former ones that may come back.
_MOST_CANDIDATES, _REMEMBERED = 4, 64
# A nap adds half its length to a repaired message's delay, and saves most wake-ups on a lossy link.
_NAP_SHARE, _LONGEST_NAP = 0.06, 0.008
# Nothing answers a receiver's last report.
_LAST_REPORTS = 3


@dataclass(frozen=True)
class SubscriberPolicy:
    name: str
    ordered: bool = True
    timeout: float = 30.0
    once: bool = False


class FeedReceiver:
    def __init__(
        self,
        policy: SubscriberPolicy,
        random: Random,
        now: float,
        *,
        sealer: "Sealer | None" = None,
        loss: InjectedLoss | None = None,
        ack_loss: LossModel | None = None,
        tracer: Tracer | None = None,
    ) -> None:
        """`random` makes the ids that defeat replays: on a real network, pass a SystemRandom."""
        self.ignored = 0
        self.heard_at: float | None = None  # when any feed was last heard
        self.finished = False  # with `once`: its feed has ended
        self.failure: str | None = None  # and its sender never said so
        self.delivery = Delivery()
        self._policy, self._random, self._began = policy, random, now
        self._sealer, self._loss, self._ack_loss = sealer, loss, ack_loss
        self._tracer = tracer
        self._events = FeedEvents()
        self._current: Subscription | None = None
        self._subscriptions: dict[bytes, Subscription] = {}  # the current one, and candidates
        self._former: dict[bytes, int] = {}  # each with the block at which it was left
        self._asker: Asker | None = None
        self._outgoing: list[tuple[bytes, Address]] = []
        self._joined_counts = Counts()  # when the current sender was joined
        self._reviewed_at, self._unread = now, 0

    def ask(self, periods: Mapping[Address, float]) -> None:
        """The senders to ask directly from now on, each with the time between requests."""
        self._asker = self._asker or Asker(self._random.randbytes(headers.RECEIVER_ID_SIZE))
        self._asker.aim(periods)

    def handle_batch(self, batch: Batch, now: float) -> None:
        for position, raw in enumerate(batch.datagrams):
            dropped = bool(self._loss and self._loss.drops(raw))
            if self._tracer and headers.version_of(raw) == headers.VERSION:
                self._trace(headers.parse(raw), dropped, now)
            if dropped:
                continue
            try:
                self._handle(
                    self._sealer.open([raw])[0] if self._sealer else raw, batch, position, now
                )
            except Malformed:
                self.ignored += 1
                if problem := explain_stranger(raw, bool(self._sealer), headers.FEED_BEACON):
                    self.heard_at, sender = now, batch.arrival(position).origin[0]
                    self._events.notify(problem[0], f"{sender} {problem[1]}", now)

    def _trace(self, packet: Packet, dropped: bool, now: float) -> None:
        if (subscription := self._subscriptions.get(packet.session)) and subscription.trace:
            subscription.trace.arrived(packet.seq, now)
            if dropped:
                subscription.trace.dropped(packet.seq, now)

    def _handle(self, datagram: Buffer, batch: Batch, position: int, now: float) -> None:
        packet = headers.parse(datagram)
        kind = packet.kind ^ headers.SEALED if self._sealer else packet.kind
        subscription = self._subscriptions.get(packet.session)
        if kind in headers.FEED_BLOCK_KINDS:
            if subscription:
                subscription.handle_blocks(kind, packet, partial(batch.arrival, position), now)
        elif kind == headers.FEED_BEACON:
            beacon, arrival = packets.unpack_feed_beacon(packet.body), batch.arrival(position)
            self.heard_at = now
            if subscription := subscription or self._join(packet, beacon, arrival, now):
                subscription.handle_beacon(packet.seq, beacon, arrival, now)
                self._consider(subscription, now)
        elif kind == headers.REPLY and self._asker:
            reply = unpack_reply(packet.body)
            if reply.transfer == packet.session:  # a sender of files replies in a session apart
                self._asker.handle_reply(reply, 0, batch.arrival(position).origin, now)
                self.heard_at = self.heard_at or now
        else:
            raise Malformed("not for this receiver")

    @property
    def leeway(self) -> float:
        """How long packets may gather unread. Behind a hole, only its repair changes anything."""
        current = self._current
        if not (current and current.window.holes and self._policy.ordered):
            return 0
        return min(current.beacon.latency * _NAP_SHARE, _LONGEST_NAP)

    def handle_undelivered(self, problem: str, now: float) -> None:
        """The message that was last taken could not be passed on."""
        self.delivery.lose_last()
        self._events.notify("send_error", problem, now)

    def _may_follow(self, session: bytes, origin: Address | None, now: float) -> bool:
        current = self._current
        if not current or current.session == session:
            return not self.finished
        # Two senders cannot share a port, so a new one there is the old one, started again.
        restarted = origin == current.origin and session not in self._former
        return restarted or now - current.heard_at > _TAKE_OVER_AFTER

    def _join(
        self, packet: Packet, beacon: FeedBeacon, arrival: Arrival, now: float
    ) -> Subscription | None:
        young = beacon.clock < min(_YOUNG, now - self._began)
        first = beacon.oldest if young and packet.session not in self._former else beacon.head
        if beacon.bye is not None and first.block == beacon.head.block:
            return None
        if first.block < self._former.get(packet.session, 0):
            return None  # a delayed beacon, after which messages would be delivered again
        if not self._may_follow(packet.session, arrival.origin, now):
            if beacon.clock > _YOUNG:
                diagnosis.name_other_feed(arrival.origin[0], self._events, now)
            return None
        candidates = [each for each in self._subscriptions.values() if each is not self._current]
        if len(candidates) >= _MOST_CANDIDATES:
            del self._subscriptions[candidates[0].session]
        own_id = self._random.randbytes(headers.RECEIVER_ID_SIZE)
        subscription = self._subscriptions[packet.session] = Subscription(
            packet.session, own_id, beacon, first, arrival, ordered=self._policy.ordered
        )
        if self._tracer:
            subscription.trace = FeedTrace(self._tracer, packet.session)
        return subscription

    def _consider(self, subscription: Subscription, now: float) -> None:
        if subscription is self._current or (self._sealer and not subscription.welcomed):
            return
        if self._current and self._may_follow(subscription.session, subscription.origin, now):
            self._leave("another sender has taken over", now)
        if self._current or self.finished:
            self._subscriptions.pop(subscription.session, None)
            return
        self._drop_expired(subscription, now)  # only now is its clock known to be the present's
        self._current, self._joined_counts = subscription, self.delivery.counts
        self._reviewed_at = now
        beacon, sender = subscription.beacon, subscription.origin[0]
        _log.debug("following %r from block %d", sender, subscription.window.start)
        started = FeedStarted(subscription.session.hex(), beacon.name, sender, beacon.latency)
        self._events.waiting.append(started)

    def _drop_expired(self, candidate: Subscription, now: float) -> None:
        window, cutoff = candidate.window, candidate.cutoff(now)
        window.expire(cutoff)
        for _ in range(len(window.ready)):
            if (message := window.ready.popleft()).born >= cutoff:
                window.ready.append(message)
        window.late = window.lost = 0

    def _collect(self, current: Subscription, now: float) -> None:
        window, delivery = current.window, self.delivery
        while window.ready:
            data, born, repaired = window.ready.popleft()
            delivery.put(Message(data, current.clock.local(born), repaired), now)
        delivery.late, delivery.lost = delivery.late + window.late, delivery.lost + window.lost
        window.late = window.lost = 0

    def _figures(self, subscription: Subscription) -> Figures:
        counts = zip(self.delivery.counts, self._joined_counts, strict=True)
        own = Counts(*(now - then for now, then in counts))
        messages = own if subscription is self._current else Counts()
        return Figures(
            self._policy.name, messages, subscription.window.counts, self.delivery.delays
        )

    def _report(self, subscription: Subscription, now: float, *, last: bool = False) -> None:
        if report := subscription.poll_report(partial(self._figures, subscription), now, last=last):
            self._outgoing.append((report, subscription.origin))

    def _leave(self, reason: str | None, now: float) -> None:
        current = self._current
        assert current
        current.window.flush()
        current.window.settle(current.beacon.head)
        self._collect(current, now)
        for _ in range(_LAST_REPORTS):
            self._report(current, now, last=True)
        self._events.waiting.append(FeedEnded(reason, self._status(current, now)))
        self._former[current.session] = current.window.head
        if len(self._former) > _REMEMBERED:
            del self._former[next(iter(self._former))]
        del self._subscriptions[current.session]
        self._current, self.finished = None, self._policy.once
        self.failure = reason if self.finished and current.beacon.bye is None else None

    def stop(self, reason: str, now: float) -> None:
        """One more `poll_transmit` tells the sender."""
        if self._current:
            self._leave(reason, now)
        self._subscriptions.clear()
        self._asker, self.finished = None, True

    def poll_transmit(self, now: float) -> list[tuple[Buffer, Address]]:
        """Move the feed on, and return the reports and requests that are due."""
        if current := self._current:
            current.window.expire(current.cutoff(now))
            self._collect(current, now)
            if current.ended and not self.delivery.waiting:  # so that its last figures are whole
                self._leave(current.beacon.bye or None, now)
            elif now >= self._reviewed_at + _STATUS_PERIOD:
                self._review(current, now)
        for each in list(self._subscriptions.values()):
            if each is self._current or self._tend_candidate(each, now):
                self._report(each, now)
        if self._asker:
            self._outgoing += self._asker.poll(partial(self._need, now=now), now)
        if not self._outgoing:
            return []
        due, self._outgoing = self._outgoing, []
        return [
            (self._sealer.seal(Burst(data, len(data))).data if self._sealer else data, address)
            for data, address in due
            if not (self._ack_loss and self._ack_loss.drops())
        ]

    def _tend_candidate(self, candidate: Subscription, now: float) -> bool:
        if now - candidate.heard_at > SILENT_AFTER:
            del self._subscriptions[candidate.session]
            return False
        diagnosis.diagnose_candidate(candidate, self._events, now)
        self._drop_expired(candidate, now)
        return True

    def _need(self, session: bytes, now: float) -> bytes | None:
        """A copy of the feed, unless it comes through the group."""
        known = self._subscriptions.get(session)
        in_group = known and now - known.group_heard_at < _TAKE_OVER_AFTER
        return session if self._may_follow(session, None, now) and not in_group else None

    def _review(self, current: Subscription, now: float) -> None:
        if now - current.heard_at > self._policy.timeout:
            self._leave(current.beacon.bye or f"{current.origin[0]} went silent", now)
            return
        diagnosis.diagnose_feed(current, self._events, now)
        self._events.waiting.append(self._status(current, now))
        if self.delivery.unread > self._unread:
            self._unread = self.delivery.unread
            message = "messages are dropped, because whatever reads them does not keep up"
            self._events.notify("slow_reader", message, now)

    def _status(self, current: Subscription, now: float) -> FeedStatus:
        self.delivery.expire(now)
        size, seconds = self.delivery.end_period(), now - self._reviewed_at
        self._reviewed_at = now
        median, worst = self.delivery.delays or (None, None)
        return FeedStatus(
            current.session.hex(),
            current.beacon.name,
            *self.delivery.counts,
            median,
            worst,
            8 * size / seconds if seconds else 0,
        )

    def poll_events(self) -> list[Event]:
        return self._events.take()

    def deadline(self) -> float:
        at = self._asker.deadline() if self._asker else inf
        for each in self._subscriptions.values():
            at = min(at, each.deadline(), inf if self._current else each.heard_at + SILENT_AFTER)
        if current := self._current:
            over = current.ended and not self.delivery.waiting
            at = min(at, -inf if over else self._reviewed_at + _STATUS_PERIOD)
        return at + 1e-6  # so that rounding cannot wake it just before what it waits for
