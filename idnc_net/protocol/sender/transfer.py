"""One transfer at its sender: gather receivers, feed them, and end when each has had its say."""

import logging
from collections.abc import Callable
from dataclasses import replace
from math import inf

from idnc_net.coding.custom import PolicyError
from idnc_net.errors import SourceChanged, TransferError
from idnc_net.events import Notice, Progress, Started, Summary
from idnc_net.protocol.contracts.source import Source
from idnc_net.protocol.sender.census import list_names
from idnc_net.protocol.sender.content import Route
from idnc_net.protocol.sender.context import TransferContext
from idnc_net.protocol.sender.gathering import Gathering
from idnc_net.protocol.sender.peer import Peer
from idnc_net.protocol.sender.session import IDLE_REVIEW_PERIOD, REVIEW_PERIOD, Session
from idnc_net.protocol.sender.sessions import Reach, Sessions
from idnc_net.protocol.wire.explanations import explain_refusal
from idnc_net.protocol.wire.headers import Burst
from idnc_net.protocol.wire.messages import Refusal, Request

_log = logging.getLogger(__name__)
_PROGRESS_PERIOD = 0.1
_SLOWEST_SHOWN = 5
# A shorter wait for hooks is over before anyone wonders.
_HOOKS_NAMED_AFTER = 1.0
# Linear repair is worth a word if it would have saved this share of the packets.
_NOTABLE_SAVING = 0.05


class Transfer:
    def __init__(
        self,
        context: TransferContext,
        source: Source,
        reach: Reach | None,
        release: Callable[[], None],
        first_seq: int,
    ) -> None:
        self.id, self.offer, self.census = context.id, source.offer, context.census
        self.sessions = Sessions(context, source, reach, first_seq)
        self.summary: Summary | None = None
        self.source_changed = False  # that is what ended it
        self.ignored = self.reply_bytes = 0  # counted by the endpoint
        self._context = context
        self._release = release
        self._gathering = Gathering(context, self.sessions)
        self._standing = context.policy.standing
        self._woken = self._hurried = self._hinted = self._hooks_named = False
        self._due: list[Session] = []  # between the two halves of a review
        self._reviewed_at = self._active_at = -inf
        self._progress = (context.began, 0)
        self._fallbacks_before = context.scheduler.fallbacks

    @property
    def active(self) -> list[Peer]:
        return [peer for session in self.sessions for peer in session.table.active]

    def wake(self) -> None:
        """A source has news. Any thread may call this."""
        self._woken = True

    def start_now(self) -> None:
        """Stop waiting for more receivers, if any has joined."""
        self._hurried = self._woken = bool(self.census.peers)

    def retire(self, *, superseded: bool = False) -> None:
        """A standing transfer ends as soon as it serves nobody."""
        self._standing, self._woken = False, True
        self._context.superseded |= superseded

    def dismiss(self, peer: Peer, refusal: Refusal, now: float) -> None:
        self.census.peers[peer].refuse(peer, refusal, 0, now)

    def set_hosts(self, hosts: tuple[str, ...], roster: int, now: float) -> None:
        self._context.policy = replace(self._context.policy, hosts=hosts, roster=roster)
        self.census.set_hosts(hosts)
        for peer in self.active:
            if not peer.claims:
                peer.excused = True
                self.dismiss(peer, Refusal.UNLISTED, now)

    def handle_request(self, request: Request, origin: Route, now: float) -> None:
        """The asker has proved its address."""
        self.census.last_join = now  # it is about to
        if request.largest or request.copy:
            self.sessions.serve(origin, request, now)

    def abort(self, reason: str, now: float) -> None:
        """One more `poll_transmit` tells the receivers."""
        if not self.summary:
            for peer in self.active:
                self.census.peers[peer].end(peer, reason, now)
            self._finish(reason, now)

    def supersede(self, now: float) -> None:
        """End at once, and tell the receivers that a newer version follows."""
        if not self.summary:
            self.retire(superseded=True)
            for peer in self.active:
                self.dismiss(peer, Refusal.SUPERSEDED, now)
            self._finish(self._shortfall(), now)

    def _fail(self, error: TransferError, now: float) -> None:
        _log.debug("transfer %s cannot go on: %s", self.id.hex(), error)
        self.source_changed = isinstance(error, SourceChanged)
        if self.source_changed and self._context.policy.standing:
            self.supersede(now)
        else:
            self.abort(str(error), now)

    def close(self) -> None:
        self._context.must_wait = lambda _: False  # its owner refers to us, which made a cycle
        self.sessions.close()
        self._release()

    def deadline(self) -> float:
        if self.summary:
            return -inf
        return min([self._review_due(), *(session.deadline() for session in self.sessions)])

    def _review_due(self) -> float:
        if self._woken:
            return -inf
        if self._context.started_at is None and self.census.peers:
            return self._reviewed_at + REVIEW_PERIOD
        idle = self._standing and not any(session.table.active for session in self.sessions)
        return self._reviewed_at + (IDLE_REVIEW_PERIOD if idle else _PROGRESS_PERIOD)

    def review_demand(self, now: float) -> bool:
        """If a review is due, tell the sources what is needed. If True, `review_pace` is next."""
        due = now >= self._review_due() or any(now >= s.review_due() for s in self.sessions)
        if self.summary or not due:
            return False
        self._reviewed_at, woken, self._woken = now, self._woken, False
        try:
            self.census.review(now)
            self.sessions.tend(now)
            if self._context.started_at is None:
                self._gather(now)
                woken |= self._context.started_at is not None
            self._due = [s for s in self.sessions if woken or now >= s.review_due()]
            for session in () if self.summary else self._due:
                session.review_demand(now)
        except TransferError as error:
            self._fail(error, now)
        return not self.summary and self._context.started_at is not None

    def review_pace(self, now: float) -> None:
        while self._due:
            self._due.pop().review_pace(now)
        if now - self._progress[0] >= _PROGRESS_PERIOD:
            self._report_progress(now)
            self._hint()
        if any(session.table.active for session in self.sessions):
            self._active_at = now
        elif not (self._standing or self._lingering(now)):
            self._finish(self._shortfall(), now)

    def poll_transmit(self, now: float) -> list[tuple[Burst, Route]]:
        try:
            for session in () if self.summary else self.sessions:
                session.transmit(now)
        except TransferError as error:
            self._fail(error, now)
        except PolicyError as error:
            self._fail(TransferError(str(error)), now)
        return [each for session in self.sessions for each in session.take()]

    def _lingering(self, now: float) -> bool:
        if self._context.superseded:  # the newer version's hooks are the ones that count
            return False
        return self._awaits_hooks(now) or self.sessions.expecting(now)

    def _awaits_hooks(self, now: float) -> bool:
        """Also those of silent hosts: a hook may reboot its host, which then joins again."""
        running = tuple(peer.name for peer in self.census.peers if peer.hook_running)
        waited, patience = now - self._active_at, self._context.policy.patience.hooks
        if running and _HOOKS_NAMED_AFTER < waited < patience and not self._hooks_named:
            self._hooks_named = True
            message = f"waiting up to {patience:g} s for the hook on {list_names(running)}"
            self._context.emit(Notice("hook_running", message))
        return bool(running) and waited < patience

    def _gather(self, now: float) -> None:
        context, census, policy = self._context, self.census, self._context.policy
        retired = policy.standing and not self._standing
        expired = retired or self._hurried or now - context.began >= policy.wait
        if census.peers and (expired or self._gathering.all_here(now)):
            _log.debug("transfer %s starts with %d receivers", self.id.hex(), len(census.peers))
            context.started_at = self._active_at = now
            context.emit(Started(self.id.hex(), self.offer.name, self.offer.size))
        elif not census.peers and expired and not (self._standing or self._lingering(now)):
            self._finish(None if retired else census.nobody(policy.where, policy.wait), now)
        else:
            self._gathering.report(now, endless=self._standing)

    def _hint(self) -> None:
        saving = max((session.linear_saving() for session in self.sessions), default=0.0)
        if saving >= _NOTABLE_SAVING and not self._hinted:
            self._hinted = True
            message = f"would have sent about {saving:.0%} less to this group so far"
            self._context.emit(Notice("try_rnc", f"--scheduler rnc {message}"))

    def _report_progress(self, now: float) -> None:
        (since, bytes_then), census = self._progress, self.census
        self._progress = now, self.sessions.wire_bytes
        if self._standing:
            census.make_room()
        slowest = sorted(self.active, key=lambda p: p.status.done_bytes - p.status.total_bytes)
        if not slowest:
            return
        lagging, total = slowest[0].status, self.offer.size
        shown = tuple(peer.describe(self._context.began) for peer in slowest[:_SLOWEST_SHOWN])
        self._context.emit(
            Progress(
                self.id.hex(),
                lagging.done_bytes,
                total and (lagging.total_bytes or total),
                (self._progress[1] - bytes_then) * 8 / (now - since),
                len(census.peers),
                sum(peer.verified for peer in census.peers),
                shown,
                shown[0].checking,
                shown[0].checked_bytes,
            )
        )

    def _shortfall(self) -> str | None:
        policy = self._context.policy
        failed = [peer for peer in self.census.peers if peer.reason and not peer.excused]
        if failed and self._context.superseded and all(peer.superseded for peer in failed):
            return explain_refusal(Refusal.SUPERSEDED, 0)
        reason = self.census.shortfall(standing=policy.standing, dry_run=policy.dry_run)
        if reason or policy.wait_hooks is None:
            return reason
        return self.census.hook_trouble(None if self._context.superseded else policy.wait_hooks)

    def _finish(self, reason: str | None, now: float) -> None:
        context, sessions, census = self._context, self.sessions, self.census
        _log.debug("transfer %s ends: %s", self.id.hex(), reason or "all is well")
        for session in sessions:
            session.beacons.say_goodbye(reason, now)
        counts, savings = sessions.counts(), sessions.savings()
        started_at = now if context.started_at is None else context.started_at
        self.summary = Summary(
            reason is None,
            reason,
            self.offer.name,
            sessions.size,
            now - context.began,
            sessions.wire_bytes + self.reply_bytes,
            counts["source_packets"],
            counts["repair_packets"],
            counts["coded_packets"],
            counts["plain_repairs"],
            context.scheduler.fallbacks - self._fallbacks_before,
            self.ignored,
            tuple(peer.describe(context.began) for peer in census.peers),
            present_bytes=savings.present,
            zero_bytes=savings.zeros,
            repeated_bytes=savings.repeats,
            compression_saved_bytes=savings.compression,
            missing=census.missing(),
            expected=census.expected,
            wait_seconds=started_at - context.began,
            dry_run=context.policy.dry_run,
            version=sessions.version,
            superseded=context.superseded or any(peer.superseded for peer in census.peers),
        )
        context.emit(self.summary)
