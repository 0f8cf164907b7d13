"""Follows one transfer's store from its opening to its end, and tells of it in events."""

import enum
import logging
from collections.abc import Callable
from typing import NamedTuple

from idnc_net.errors import TransferError
from idnc_net.events import Completed, Event, Failed, Notice, Progress, Started
from idnc_net.protocol.contracts.order import Start, Superseded
from idnc_net.protocol.contracts.store import HashFailed, ReportOutdated, Store, StoreStatus
from idnc_net.protocol.wire.explanations import explain_stall
from idnc_net.protocol.wire.messages import Beacon, Phase

_PROGRESS_PERIOD = 0.1
_SUPERSEDED = "superseded by a transfer of the same name that began later"

_log = logging.getLogger(__name__)


class TurnState(enum.Enum):
    """The right to touch the output. turns.py explains it, and hands it out."""

    AWAITED = enum.auto()
    GRANTED = enum.auto()
    YIELDED = enum.auto()  # to a later transfer, which is not accepted yet. The store is closed.
    RETURNED = enum.auto()  # that one has failed, so this one is to be joined anew
    OVER = enum.auto()  # or never needed, as in a dry run


class End(enum.Enum):
    DONE = enum.auto()
    FAILED = enum.auto()
    OVERTAKEN = enum.auto()  # superseded, for as long as the later transfer here does not fail
    SUPERSEDED = enum.auto()  # for good: its sender or the output says so
    LEFT = enum.auto()  # without a word


class Delivered(NamedTuple):
    """What only the network's side knows of a copy."""

    received_bytes: int = 0
    waiting_bytes: int = 0  # they have arrived, and the store has yet to get them
    repair_wait: float | None = None


class Follower:
    def __init__(
        self,
        transfer: bytes,
        beacon: Beacon,
        sender: str,
        start: Start,
        emit: Callable[[Event], None],
        now: float,
        *,
        quiet: bool = False,
    ) -> None:
        """A `quiet` one compares a copy again, and tells nothing unless it finds a difference."""
        self.transfer, self.offer, self.dry_run = transfer, beacon.offer, beacon.dry_run
        self.sender, self.start, self.quiet = sender, start, quiet
        self.joined_at = self.heard_at = self._opened_at = now
        self.all_sent = False  # a one-way sender has ended, and only decoding is left
        self.turn = TurnState.OVER if beacon.dry_run else TurnState.AWAITED
        self.displaced_another = False  # which starts again, should this one not be accepted
        self.rechecks = False  # its store trusts no remembered digest
        self.store: Store | None = None  # while it is open
        self.status = StoreStatus(Phase.JOINING)
        self.busy = False  # the store has work waiting
        self.end: End | None = None
        self.reason = ""
        self.interrupted = False  # it failed for no fault of its content or of the output
        self._emit = emit
        self._closed: Store | None = None  # until it has been released
        self.announced = False  # by a Started event
        self._progress, self._checking = (now, 0), self.status.checking

    def __str__(self) -> str:
        return f"{self.offer.name!r} ({self.transfer.hex()})"

    @property
    def sender_id(self) -> bytes | None:
        return self.start.serial[0] if self.start.serial else None

    @property
    def phase(self) -> Phase:
        if self.end:
            return Phase.DONE if self.end is End.DONE else Phase.FAILED
        return self.status.phase

    @property
    def running(self) -> bool:
        return not self.end and self.status.phase != Phase.JOINING

    @property
    def waits_for_turn(self) -> bool:
        return self.running and self.turn is TurnState.AWAITED and self.status.eligible

    @property
    def takes_blocks(self) -> bool:
        return self.store is not None and self.status.phase < Phase.FINISHING

    @property
    def committing(self) -> bool:
        """To stop it now would leave the output half changed. One that hangs does not count."""
        status = self.status
        return self.phase == Phase.FINISHING and not (status.read_back_bytes or status.stalled)

    @property
    def accepted(self) -> bool:
        return self.status.accepted and self.turn is not TurnState.AWAITED and not self.dry_run

    @property
    def completed(self) -> bool:
        return self.end is End.DONE and self.accepted

    @property
    def superseded(self) -> bool:
        return self.end in (End.OVERTAKEN, End.SUPERSEDED)

    @property
    def released(self) -> bool:
        """Whether a store that was closed has let go of its partial data."""
        if self._closed and self._closed.released:
            self._closed = None
        return not self._closed

    def open(self, store: Store, now: float) -> None:
        if not self.dry_run:
            store.hold()
        self.store, self.status, self._opened_at = store, store.status, now

    def proceed(self, *, recheck: bool) -> None:
        assert self.store
        _log.debug("%s has the turn%s", self, ", and compares in full" if recheck else "")
        self.turn, self.rechecks, self.busy = TurnState.GRANTED, recheck, True
        self.store.proceed(self.start, recheck=recheck)

    def yield_turn(self) -> None:
        self.turn = TurnState.YIELDED
        self._close_store(superseded=True)

    def work(self, delivered: Delivered, now: float) -> list[ReportOutdated | HashFailed]:
        """Give the store a step. Returns what it says of its blocks."""
        store, before, self.busy = self.store, self.status, False
        if not store or self.waits_for_turn:
            return []
        news = []
        try:
            try:
                self.busy = store.work(now)
            finally:
                for event in store.poll_events():
                    if not isinstance(event, Notice):
                        news.append(event)
                    elif self.announced or not self.quiet:
                        self._emit(event)
        except TransferError as error:
            self.handle_error(error)
            return []
        status = self.status = store.status
        # Either may change whose turn it is.
        self.busy |= (status.eligible, status.accepted) != (before.eligible, before.accepted)
        if status.stalled and status.stalled != before.stalled:
            self._emit(Notice("disk_stalled", f"this host {explain_stall(status.stalled)}"))
        self._tell(delivered, now)
        return news

    def _tell(self, delivered: Delivered, now: float) -> None:
        status, done = self.status, self.status.phase == Phase.DONE
        differs = delivered.received_bytes or (done and status.changed)
        if self.accepted and not self.announced and (differs or not self.quiet):
            self.announced = True
            self._emit(Started(self.transfer.hex(), self.offer.name, self.offer.size))
        if done:
            self._finish(End.DONE, "")
            self._tell_result(delivered, now)
        elif self.announced:
            self._tell_progress(delivered, now)

    def _tell_result(self, delivered: Delivered, now: float) -> None:
        status, name = self.status, self.offer.name
        if self.dry_run:
            self._emit(Notice("dry_run", f"{self.sender} compared {name}; nothing was changed"))
        elif not status.accepted:
            self._emit(Notice("nothing_wanted", f"nothing in {name} is wanted here"))
        elif self.announced:
            self._emit(
                Completed(
                    self.transfer.hex(),
                    name,
                    self.sender,
                    status.paths,
                    status.total_bytes,
                    delivered.received_bytes,
                    now - self._opened_at,
                    changed=status.changed,
                    signer=status.signer,
                    repair_wait=delivered.repair_wait,
                    version=status.version,
                    written_only=not status.verified,
                )
            )

    def _tell_progress(self, delivered: Delivered, now: float) -> None:
        shown_at, shown_bytes = self._progress
        total = None if self.offer.end is None else self.status.total_bytes
        done = self.status.done_bytes + delivered.waiting_bytes
        done = done if total is None else min(done, total)
        checking, done = self.status.checking, max(done, shown_bytes)
        if now - shown_at >= _PROGRESS_PERIOD and (
            done > shown_bytes or checking != self._checking
        ):
            self._progress, self._checking = (now, done), checking
            rate = (done - shown_bytes) * 8 / (now - shown_at)
            self._emit(Progress(self.transfer.hex(), done, total, rate, 0, 0, (), *checking))

    def handle_error(self, error: TransferError) -> None:
        """For what its store has raised."""
        if isinstance(error, Superseded):
            self.supersede(End.SUPERSEDED)
        else:
            self.fail(str(error))

    def fail(self, reason: str) -> None:
        if self._finish(End.FAILED, reason):
            self._emit(Failed(self.transfer.hex(), self.offer.name, self.sender, reason))

    def interrupt(self, reason: str) -> None:
        """As `fail`, for a cause that says nothing against a copy that is only being compared."""
        self.interrupted = not self.end
        if self.quiet and not self.announced:
            self._finish(End.FAILED, reason)
        self.fail(reason)

    def supersede(self, end: End, *, tell: bool = True) -> None:
        if self._finish(end, _SUPERSEDED) and tell and (self.announced or not self.quiet):
            message = f"{self.offer.name} from {self.sender} was superseded by a newer version"
            self._emit(Notice("superseded", message, self.transfer.hex()))

    def leave(self) -> None:
        """Another session of the transfer takes over, or it is not for this receiver."""
        self._finish(End.LEFT, "")

    def _finish(self, end: End, reason: str) -> bool:
        """False if it had ended before."""
        if self.end:
            return False
        _log.debug("%s ends as %s in phase %s: %r", self, end.name, self.phase.name, reason)
        self.end, self.reason, self.busy = end, reason, False
        self._close_store(superseded=self.superseded)
        return True

    def _close_store(self, *, superseded: bool) -> None:
        if store := self.store:
            self.store, self._closed = None, store if self.status.eligible else None
            if superseded:
                store.close(superseded=True)
            else:
                store.close()
