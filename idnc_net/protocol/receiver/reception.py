"""One session at one receiver: the conversation with its sender, from the hello to the release."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import inf

from idnc_net.errors import TransferError
from idnc_net.events import Event, Notice
from idnc_net.protocol.contracts.datagrams import Arrival
from idnc_net.protocol.contracts.store import HashFailed
from idnc_net.protocol.receiver.acks import AckWriter, Hello
from idnc_net.protocol.receiver.decoders import Decoders, Taken
from idnc_net.protocol.receiver.feedback import REPORT_PERIOD, AckTimer
from idnc_net.protocol.receiver.follower import End, Follower, TurnState
from idnc_net.protocol.receiver.trace import ReceptionTrace
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.explanations import explain_refusal
from idnc_net.protocol.wire.headers import Address, Buffer, Packet
from idnc_net.protocol.wire.messages import Beacon, Phase, Refusal, pack_ack

# Twenty beacons or more without a welcome are no accident.
_UNHEARD_AFTER = 5.0
# The longest pause between ACKs that only say "still waiting": well within any sender's timeout.
_IDLE_PAUSE = 1.0
# A hook waits this long for the sender to confirm the copy, while the ACK is repeated. Release
# 7421f97 never confirms, and waits only a second for the hook's result.
_CONFIRM_PATIENCE, _OLD_CONFIRM_PATIENCE, _CONFIRM_PAUSE = 2.0, 0.35, 0.07

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ReceiverPolicy:
    name: str
    place: bytes
    timeout: float
    linger: float  # how long a finished transfer waits for its silent sender
    side_bytes: int = 32 << 20  # for unwanted blocks
    marks: tuple[bytes, ...] = ()  # see Ack.marks
    hooked: bool = False  # a hook follows each transfer, and its outcome is reported


class Reception:
    def __init__(
        self,
        packet: Packet,
        beacon: Beacon,
        arrival: Arrival,
        follower: Follower,
        receiver_id: bytes,
        hello: Hello,
        policy: ReceiverPolicy,
        emit: Callable[[Event], None],
    ) -> None:
        self.session, self.id = packet.session, receiver_id
        self.follower = follower
        self.beacon = beacon  # the newest
        self.dismissed = False  # the sender needs nothing more from us
        self.refusal: int | None = None
        self.widest_gap = beacon.gap
        self.trace: ReceptionTrace | None = None
        self.hook_error: str | None = ""  # None while the hook has yet to end
        self._confirm_by = -inf  # a hook does not start before, unless the sender confirms the copy
        self._hello = hello
        self._policy = policy
        self._emit = emit
        self._decoders = Decoders(follower.offer)
        self._acks = AckWriter(follower, packet.seq, arrival, emit)
        self._timer = AckTimer(self._acks.arrivals, beacon, follower.joined_at)
        self._unheard_at = follower.joined_at + _UNHEARD_AFTER
        self.queued = False  # its sender is still serving this receiver an earlier transfer
        self._told = Phase.JOINING, ""  # the phase and the stalled disk, as last made urgent
        self._ack_number = 0

    @property
    def origin(self) -> Address:
        return self._acks.newest.origin

    @property
    def welcomed(self) -> bool:
        return self._timer.welcomed

    @property
    def owes_word(self) -> bool:
        confirmed = self.hook_error is None and self._confirm_by == -inf
        return self.follower.phase == Phase.DONE and not confirmed

    @property
    def gap(self) -> float:
        """The least time between two reads. With every block here, no news is urgent."""
        return max(self._timer.gap, REPORT_PERIOD * (self._acks.phase == Phase.FINISHING))

    def leeway(self, rate: float, now: float) -> float:
        """Near the end, half of the time that the wanted blocks need at the least."""
        leeway, wanted = self._timer.leeway(now), self.follower.status.wanted_blocks
        if wanted and self._decoders.active and rate:
            return min(leeway, (wanted - self._decoders.received) / rate / 2)
        return leeway

    def handle_data(
        self, datagrams: Sequence[Buffer], start: int, tag: int, now: float
    ) -> tuple[int, bool]:
        """Where this session's data packets end, and whether its newest so far is among them."""
        taken, acks, newest = self._take(datagrams, start, now), self._acks, False
        acks.largest = max(acks.largest, taken.largest + tag)
        self._timer.note_data()
        for first, count in taken.transmissions:
            acks.data_packets += count
            newest |= acks.arrivals.note(first, count, now)
        return taken.end, newest

    def _take(self, datagrams: Sequence[Buffer], start: int, now: float) -> Taken:
        follower = self.follower
        if not self.trace:
            return self._decoders.take(datagrams, start, follower, now)
        decode = partial(self._decoders.take, [datagrams[start]], 0, follower, now)
        blocks = follower.store.blocks if follower.store else None
        return self.trace.take(datagrams[start], blocks, decode, now)._replace(end=start + 1)

    def handle_beacon(self, packet: Packet, beacon: Beacon, size: int, now: float) -> bool:
        """True if it is the newest packet so far."""
        follower = self.follower
        self._acks.largest = max(self._acks.largest, size)
        self._timer.welcomed |= self.id in beacon.welcome
        if newest := self._acks.arrivals.note(packet.seq, 1, now):
            self.beacon, self.widest_gap = beacon, max(self.widest_gap, beacon.gap)
            self._timer.follow(beacon)
            if self.id in beacon.welcome:  # once the copy is complete, that confirms it
                self._confirm_by = -inf
            if self.id in beacon.ask:
                self._timer.answer(now)
            elif beacon.poll or not follower.running:
                self._timer.answer(now, self._pause(now))
            damaged = beacon.offer != follower.offer and follower.phase == Phase.JOINING
            if damaged or follower.turn is TurnState.RETURNED:  # the next beacon is joined anew
                follower.leave()
        for receiver, code, detail in beacon.refuse:
            if receiver == self.id:
                self._handle_refusal(code, detail)
        if beacon.bye is not None:
            self.dismissed = True
            if beacon.superseded:
                self._move_on()
            self._abandon(
                f"the sender stopped: {beacon.bye or 'it finished without this receiver'}"
            )
        self.dismissed |= self.id in beacon.release and not follower.running
        return newest

    def _pause(self, now: float) -> float:
        """Between the ACKs of a reception that waits for something slow."""
        if self.hook_error is None and now >= self._confirm_by:
            return _IDLE_PAUSE
        return min(_IDLE_PAUSE, (now - self.follower.joined_at) / 2) if self.queued else 0.0

    def _handle_refusal(self, code: int, detail: int) -> None:
        _log.debug("%s is refused by its sender, with code %d", self.follower, code)
        phase = self.follower.phase
        if phase == Phase.FINISHING or (phase == Phase.DONE and code == Refusal.SUPERSEDED):
            return  # a commit is never cut short, and its sender is to hear how it went
        self.dismissed, self.refusal = True, code
        if code == Refusal.SUPERSEDED:
            self._move_on()
        elif code == Refusal.UNLISTED:
            self.follower.leave()
        else:
            self.follower.interrupt(explain_refusal(code, detail))

    def _move_on(self) -> None:
        """Its sender has a newer version. A commit that has begun goes on."""
        if self.follower.phase < Phase.FINISHING:
            self.follower.supersede(End.SUPERSEDED, tell=self.welcomed)

    def _abandon(self, reason: str) -> None:
        """The sender is gone. A copy that needs no more blocks goes on alone."""
        if not self.welcomed:
            self.follower.leave()
        elif self.follower.phase < Phase.FINISHING:
            self.follower.interrupt(reason)

    def stamp(self, arrival: Arrival, buffer_share: int, now: float) -> None:
        """Note the arrival of the newest packet. Replayed ones prove nothing about the sender."""
        self._acks.buffer_share = buffer_share
        self._acks.stamp(arrival)
        self.follower.heard_at, self.follower.sender = now, arrival.origin[0]

    def queue(self, queued: bool, now: float) -> None:
        """A sender welcomes nobody to a transfer whom it still serves an earlier one."""
        if queued:
            self._unheard_at = max(self._unheard_at, now + _UNHEARD_AFTER)
        elif self.queued:
            self._timer.urge()
        self.queued = queued

    def awaits_confirmation(self, now: float) -> bool:
        return now < self._confirm_by and not self.dismissed

    def report_hook(self, error: str) -> None:
        self.hook_error, self._confirm_by = error, -inf
        self._timer.urge()

    def advance(self, now: float) -> None:
        follower = self.follower
        if follower.store:
            self._work(now)
        if self._decoders.active and not follower.store:
            self._decoders = Decoders(follower.offer)  # which frees the cache
        if (news := (self._acks.phase, follower.status.stalled)) != self._told:
            self._told = news
            self._timer.urge()
        if self.awaits_confirmation(now):
            self._timer.answer(now, _CONFIRM_PAUSE)
        if now - follower.heard_at >= self._policy.timeout:
            self._abandon(f"the sender was silent for {self._policy.timeout:g} s")
        elif not (self.welcomed or follower.end) and follower.heard_at > self._unheard_at:
            self._warn_unheard()

    def _work(self, now: float) -> None:
        follower = self.follower
        if not self._decoders.active:
            group, side_bytes = self.beacon.group, self._policy.side_bytes
            self._decoders = Decoders(follower.offer, follower.store, group, side_bytes)
        try:
            received = self._decoders.tend(now)
            if self.trace and follower.store:
                self.trace.review(follower.store.blocks, now)
            news = follower.work(received, now)
        except TransferError as error:
            follower.handle_error(error)
            return
        for each in news:
            self._timer.urge()
            if isinstance(each, HashFailed):
                self._decoders.distrust(each.end)
        if follower.completed and follower.announced and self._policy.hooked:
            patience = _OLD_CONFIRM_PATIENCE if self.beacon.age is None else _CONFIRM_PATIENCE
            self.hook_error, self._confirm_by = None, now + patience + self.beacon.gap

    def is_over(self, now: float) -> bool:
        """An outcome waits a while for its sender to hear it."""
        end, policy = self.follower.end, self._policy
        patience = policy.timeout if self.beacon.awaits_hooks else policy.linger
        if self.beacon.awaits_hooks and self.hook_error is None:
            patience = inf  # the hook has a timeout of its own
        silent = now - self.follower.heard_at >= patience
        return end is End.LEFT or (end is not None and (self.dismissed or silent))

    def _warn_unheard(self) -> None:
        self._unheard_at = inf
        host, port = self.origin[:2]
        message = (
            f"{host} is heard, but does not answer: feedback is not getting through. "
            f"Open UDP port {port} on {host}, and check the route to it"
        )
        self._emit(Notice("feedback_blocked", message))

    def _ack_due(self) -> float:
        return self._timer.due(self._acks.room(), self.follower.running)

    def deadline(self, now: float) -> float:
        """A timeout is at most a report period late, which saves tracking each one."""
        tick = _CONFIRM_PAUSE if self.awaits_confirmation(now) else REPORT_PERIOD
        return now if self.follower.busy else min(self._ack_due(), now + tick)

    def poll_ack(self, now: float) -> bytes | None:
        if self.is_over(now) or now < self._ack_due():
            return None
        ack = self._acks.write(None if self.welcomed else self._hello, now)
        if self._timer.acknowledge(ack.room, now):
            ack.status = self._acks.block_status(self._decoders, self.beacon.group_end, now)
        elif self.beacon.period and self.welcomed:
            ack.done_bytes = self.follower.status.done_bytes
        if self.trace and ack.status:
            self.trace.report(ack.status, now)
        ack.hook_running, ack.hook_error = self.hook_error is None, self.hook_error or ""
        self._ack_number += 1
        return headers.header(headers.ACK, self.session, self._ack_number) + self.id + pack_ack(ack)
