"""The sender's state machine: gather receivers, feed them, and end when each has had its say."""

from collections.abc import Callable
from math import inf
from typing import TYPE_CHECKING, NamedTuple

from idnc_net.coding.schedulers import Scheduler
from idnc_net.errors import TransferError
from idnc_net.events import Event, Notice, Progress, Started, Summary, Waiting
from idnc_net.protocol.contracts.source import Source
from idnc_net.protocol.sender.census import Census
from idnc_net.protocol.sender.content import Route
from idnc_net.protocol.sender.policy import SenderPolicy
from idnc_net.protocol.sender.session import REVIEW_PERIOD, Transfer
from idnc_net.protocol.sender.sessions import Reach, Sessions
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Address, Buffer, Burst, Malformed

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer

__all__ = ["Outgoing", "SenderMachine", "SenderPolicy"]

# Without a head count, this long after the last join is taken to mean that all are here.
_QUIET = 0.2
# A receiver that asks directly first listens for the group, and may lose a request or two.
_UNICAST_QUIET = 1.5
_LONELY_AFTER = 5.0
# Most hooks that fail do so at once. The sender does not wait for the end of longer ones.
_HOOK_PATIENCE = 1.0
_PROGRESS_PERIOD = 0.1
# A shorter wait than the second figure is not worth showing.
_WAITING_PERIOD, _WAITING_AFTER = 1.0, 0.5
_SLOWEST_SHOWN = 5


class Outgoing(NamedTuple):
    """A burst, and where it goes."""

    data: Buffer
    size: int
    route: Route

    def datagrams(self) -> list[memoryview]:
        return Burst(self.data, self.size).datagrams()


class SenderMachine:
    def __init__(
        self,
        seed: bytes,
        source: Source,
        scheduler: Scheduler,
        policy: SenderPolicy,
        now: float,
        *,
        reach: Reach | None = None,
        sealer: "Sealer | None" = None,
        hardware_of: Callable[[Route], bytes] = lambda _: b"",
        first_seq: int = 0,
    ) -> None:
        """`seed` starts with the transfer's id. Its rest is secret, and makes cookies safe."""
        self.summary: Summary | None = None
        self.ignored = 0
        self._offer = source.offer
        self._policy = policy
        self._events: list[Event] = []
        emit, transfer_id = self._events.append, seed[: headers.SESSION_SIZE]
        self._census = Census(policy.receivers, policy.hosts, emit)
        self._transfer = Transfer(
            transfer_id, policy, scheduler, sealer, self._census, emit, hardware_of, now
        )
        self._sessions = Sessions(self._transfer, seed, source, reach, first_seq)
        self._standing = policy.standing
        self._warned = self._woken = False
        self._reviewed_at = self._active_at = -inf
        self._progress = (now, 0)
        self._waiting = (-inf, 0)  # when it was last told, and how many peers there were

    def handle_datagram(
        self, datagram: Buffer, origin: Address, now: float, socket: int = 0, local: str = ""
    ) -> None:
        route = Route(origin, socket, local)
        try:
            self._handle(datagram, route, now)
        except Malformed:
            self.ignored += 1

    def _handle(self, datagram: Buffer, origin: Route, now: float) -> None:
        sealer, raw = self._transfer.sealer, headers.parse(datagram)
        opened = sealer.open([datagram])[0] if sealer else datagram
        if not opened or bool(raw.kind & headers.SEALED) != bool(sealer):
            if raw.kind & ~headers.SEALED == headers.REQUEST:
                problem = "but not with this sender's key: give both sides the same --key-file"
                self._sessions.requests.tell_once("wrong_key", origin, problem)
            raise Malformed("not with our key")
        if self.summary:
            return
        packet = headers.parse(opened) if sealer else raw
        kind, session = packet.kind & ~headers.SEALED, self._sessions.get(packet.session)
        if kind == headers.REQUEST:
            self._sessions.requests.handle(packet, origin, now)
        elif kind == headers.ACK and session:
            session.handle_ack(packet, origin, now)
        else:
            raise Malformed("not an ACK of this transfer")

    def handle_sent(self, before: float, after: float) -> None:
        """The bursts of the last `poll_transmit` left between these times."""
        for session in self._sessions:
            session.handle_sent(before, after)

    def handle_source_ready(self) -> None:
        """Any thread may call this."""
        self._woken = True

    def retire(self) -> None:
        """A standing sender ends as soon as it serves nobody."""
        self._standing = False

    def abort(self, reason: str, now: float) -> None:
        """One more `poll_transmit` tells the receivers."""
        if not self.summary:
            for session in self._sessions:
                for peer in list(session.table.active):
                    session.table.end(peer, reason, now)
            self._finish(reason, now)

    def close(self) -> None:
        self._sessions.close()

    def poll_transmit(self, now: float) -> list[Outgoing]:
        if not self.summary:
            try:
                self._advance(now)
            except TransferError as error:
                self.abort(str(error), now)
        return [Outgoing(*burst, route) for burst, route in self._sessions.take()]

    def poll_events(self) -> list[Event]:
        events = self._events.copy()
        self._events.clear()
        return events

    def deadline(self) -> float:
        if self._sessions.requests.waiting:
            return -inf
        return min([self._review_due(), *(session.deadline() for session in self._sessions)])

    def _review_due(self) -> float:
        if self._woken:
            return -inf
        gathering = self._transfer.started_at is None
        return self._reviewed_at + (REVIEW_PERIOD if gathering else _PROGRESS_PERIOD)

    def _advance(self, now: float) -> None:
        if now >= self._review_due() or any(now >= s.review_due() for s in self._sessions):
            self._review(now)
        if not self.summary:
            for session in self._sessions:
                session.transmit(now)

    def _review(self, now: float) -> None:
        self._reviewed_at, woken, self._woken = now, self._woken, False
        transfer, sessions = self._transfer, self._sessions
        self._census.review(now)
        sessions.tend(now)
        if transfer.started_at is None:
            self._gather(now)
            woken |= transfer.started_at is not None
        if self.summary:
            return
        for session in sessions if woken else ():
            session.wake()
        due = [session for session in sessions if now >= session.review_due()]
        for session in due:
            session.review_demand(now)
        if transfer.started_at is None:
            return
        sessions.share_cap(now)
        for session in due:
            session.review_pace(transfer.started_at, now)
        if now - self._progress[0] >= _PROGRESS_PERIOD:
            self._report_progress(now)
        if any(session.table.active for session in sessions):
            self._active_at = now
        elif not (self._standing or self._lingering(now)):
            policy = self._policy
            reason = self._census.shortfall(standing=policy.standing, dry_run=policy.dry_run)
            self._finish(reason, now)

    def _lingering(self, now: float) -> bool:
        hooks = any(session.table.hooked for session in self._sessions)
        return (hooks and now - self._active_at < _HOOK_PATIENCE) or self._sessions.expecting(now)

    def _gather(self, now: float) -> None:
        census, policy, transfer = self._census, self._policy, self._transfer
        retired = policy.standing and not self._standing
        expired = retired or now - transfer.began >= policy.wait
        if census.peers and (expired or self._all_here(now)):
            transfer.started_at = now
            self._events.append(Started(transfer.id.hex(), self._offer.name, self._offer.size))
        elif not census.peers and expired and not (self._standing or self._lingering(now)):
            self._finish(None if retired else census.nobody(policy.where, policy.wait), now)
        else:
            self._report_waiting(now)

    def _all_here(self, now: float) -> bool:
        sessions = self._sessions
        if self._census.expected:  # those who wait for a place can join only after the start
            return self._census.complete() or sessions.crowded(now)
        if self._policy.unicast and now - self._transfer.began < _UNICAST_QUIET:
            return False
        quiet = _QUIET + max((session.table.gap for session in sessions), default=0.0)
        latest = max(self._census.last_join, sessions.opened_at)
        return now - latest >= quiet and not sessions.opening

    def _report_waiting(self, now: float) -> None:
        census, policy, waited = self._census, self._policy, now - self._transfer.began
        told_at, told_peers = self._waiting
        period = _WAITING_PERIOD if told_peers == len(census.peers) else _PROGRESS_PERIOD
        left = policy.wait - waited if census.peers or not self._standing else None
        due = waited >= _WAITING_AFTER and now - told_at >= period
        due &= bool(census.expected) or not census.peers  # else the start is a moment away
        if due and (left is not None or told_at == -inf):
            self._waiting = now, len(census.peers)
            left = left and max(0.0, left)
            self._events.append(
                Waiting(census.headcount(), census.expected, left, census.missing())
            )
        if not census.peers and waited >= _LONELY_AFTER and not self._warned:
            self._warned = True
            message = (
                f"no receiver has joined{policy.where} yet. If they are on another network, "
                "name it with --interface; otherwise idnc-recv's own messages will say why"
            )
            self._events.append(Notice("no_receivers", message))

    def _report_progress(self, now: float) -> None:
        (since, bytes_then), census = self._progress, self._census
        self._progress = now, self._sessions.wire_bytes
        if self._standing:
            census.make_room()
        active = [peer for session in self._sessions for peer in session.table.active]
        if not active:
            return
        slowest = sorted(active, key=lambda p: p.status.done_bytes - p.status.total_bytes)
        lagging, total = slowest[0].status, self._offer.size
        self._events.append(
            Progress(
                self._transfer.id.hex(),
                lagging.done_bytes,
                total and (lagging.total_bytes or total),
                (self._progress[1] - bytes_then) * 8 / (now - since),
                len(census.peers),
                sum(peer.verified for peer in census.peers),
                tuple(peer.describe(self._transfer.began) for peer in slowest[:_SLOWEST_SHOWN]),
            )
        )

    def _finish(self, reason: str | None, now: float) -> None:
        transfer, sessions, census = self._transfer, self._sessions, self._census
        for session in sessions:
            session.say_goodbye(reason)
        counts, savings = sessions.counts(), sessions.savings()
        started_at = now if transfer.started_at is None else transfer.started_at
        self.summary = Summary(
            reason is None,
            reason,
            self._offer.name,
            sessions.size,
            now - transfer.began,
            sessions.wire_bytes,
            counts["source_packets"],
            counts["repair_packets"],
            counts["coded_packets"],
            counts["plain_repairs"],
            transfer.scheduler.fallbacks,
            self.ignored,
            tuple(peer.describe(transfer.began) for peer in census.peers),
            present_bytes=savings.present,
            zero_bytes=savings.zeros,
            repeated_bytes=savings.repeats,
            compression_saved_bytes=savings.compression,
            missing=census.missing(),
            expected=census.expected,
            wait_seconds=started_at - transfer.began,
            dry_run=self._policy.dry_run,
        )
        self._events.append(self.summary)
