"""Which transfers a receiver joins, and when one that takes a single transfer has finished.

Two-way and one-way receivers share it. It remembers each transfer beyond its reception: when it
began, and until when it is ignored. turns.py orders those that have been joined.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from math import inf

from idnc_net.errors import TransferError
from idnc_net.events import Event, Notice
from idnc_net.protocol.contracts.datagrams import Arrival
from idnc_net.protocol.contracts.order import Start
from idnc_net.protocol.contracts.store import Store
from idnc_net.protocol.receiver.follower import End, Follower
from idnc_net.protocol.receiver.recent import Recent
from idnc_net.protocol.receiver.token_bucket import TokenBucket
from idnc_net.protocol.receiver.turns import Turns
from idnc_net.protocol.wire.messages import Beacon, Offer, Phase

# A failed transfer is tried again if its sender is still there: the disk may have been cleared.
RETRY_AFTER = 60.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AdmissionPolicy:
    once: bool = False  # end after one transfer
    rewinds: bool = True  # False for an output that cannot start again: a pipe
    recheck: float = inf  # the time between two full comparisons of a copy
    # How far CLOCK_BOOTTIME is ahead of `now`: senders' transfers age while this host sleeps.
    time_asleep: Callable[[], float] = lambda: 0.0
    # Given by a receiver that takes only disk images: whether it has written to its disk yet.
    image_written: Callable[[], bool] | None = None


@dataclass(slots=True)
class _Known:
    """What outlasts a reception. An old sender's start is when it was first heard."""

    start: Start
    ignored_until: float = -inf
    settled: bool = False  # it was completed or superseded, and its sender needs no second word
    completed: bool = False
    standing: bool = False  # its sender stays up, and its copy can be compared again
    hook_failed: bool = False
    roster: int | None = None  # it is ignored only while its sender has this list of hosts


class Admission:
    def __init__(
        self, policy: AdmissionPolicy, emit: Callable[[Event], None], *, one_way: bool = False
    ) -> None:
        self.finished = False  # with `once`: the transfer has ended, and is dismissed
        self._closed = False
        self._policy = policy
        self._emit = emit
        self.turns = Turns(
            once=policy.once, rewinds=policy.rewinds, recheck=policy.recheck, one_way=one_way
        )
        self._known: Recent[_Known] = Recent()  # by transfer
        # Far above any real rate of new transfers. A one-way join may read a spool.
        self._joins = TokenBucket(20, 50) if one_way else TokenBucket(100, 200)
        self._failures = TokenBucket(per_second=0.2, burst=50)  # each failure is a line in the log
        self._notices = TokenBucket(per_second=0.2, burst=50)

    def ignores(self, transfer: bytes, now: float, roster: int | None = None) -> bool:
        if not (known := self._known.get(transfer)):
            return False
        self._known.move_to_end(transfer)
        relisted = roster is not None and known.roster not in (None, roster)
        return now < known.ignored_until and not relisted

    def forget(self, transfer: bytes) -> None:
        """Its sender has ended."""
        self._known.pop(transfer, None)

    def note_hook(self, transfer: bytes, *, failed: bool) -> None:
        """A standing sender that has heard of a failure is joined again, to hear of the cure."""
        if known := self._known.get(transfer):
            if known.standing and known.hook_failed and not failed:
                known.ignored_until = -inf
            known.hook_failed = failed

    def wants(self, transfer: bytes, beacon: Beacon, now: float) -> bool:
        """Whether to join a transfer that has been heard."""
        if self.finished or self._closed or self.ignores(transfer, now, beacon.roster):
            return False
        if self._policy.image_written and not beacon.offer.image:
            self._pass_over(transfer, beacon.offer, now)
            return False
        known, key = self._known.get(transfer), beacon.offer.key
        if known and known.settled and self.turns.overtaken(transfer, key, known.start):
            return False
        if self.turns.is_taken(key):
            return False
        return self._failures.available(now) and self._joins.available(now)

    def _pass_over(self, transfer: bytes, offer: Offer, now: float) -> None:
        self._known.remember(transfer, _Known(Start(now, None), ignored_until=inf))
        if self._notices.take(now):
            message = f"{offer.name} is not taken: it was not sent with --image; still waiting"
            self._emit(Notice("not_an_image", message))

    def join(self, transfer: bytes, beacon: Beacon, arrival: Arrival, now: float) -> Follower:
        """For a transfer that it `wants`."""
        self._joins.take(now)
        sender, began = arrival.origin[0], arrival.time - (beacon.age or 0.0)
        start = Start(began + self._policy.time_asleep(), beacon.serial)
        known = self._known.remember(transfer, self._known.get(transfer) or _Known(start))
        quiet = known.completed and not known.hook_failed
        follower = Follower(transfer, beacon, sender, known.start, self._emit, now, quiet=quiet)
        self.turns.followers.append(follower)
        _log.debug("joining %s from %s, which has %s", follower, sender, known.start)
        return follower

    def open(self, follower: Follower, open_store: Callable[[Offer], Store], now: float) -> None:
        if not self.turns.supersede_if_overtaken(follower):
            try:
                follower.open(open_store(follower.offer), now)
            except TransferError as error:
                follower.handle_error(error)

    def wind_down(self, reason: str) -> None:
        """Take nothing new, and give up all but the commits that have begun."""
        self._closed = True
        for follower in self.turns.followers:
            if follower.running and not follower.committing:
                follower.interrupt(reason)
            elif follower.phase == Phase.JOINING:
                follower.leave()

    @property
    def committing(self) -> bool:
        return any(each.committing for each in self.turns.followers)

    def dismiss(
        self,
        follower: Follower,
        now: float,
        *,
        retry_after: float,
        standing: bool = False,
        roster: int | None = None,
    ) -> None:
        """Its reception has closed.

        `retry_after` counts unless it was completed or superseded. A `standing` sender stays up,
        so that a copy can be compared with it again.
        """
        self.turns.remove(follower, now)
        known = self._known.get(follower.transfer) or _Known(follower.start)
        self._known.remember(follower.transfer, known)
        known.roster = roster
        if follower.phase == Phase.DONE:
            known.settled = known.completed = True
            known.standing = standing and follower.completed and follower.offer.end is not None
            key = follower.offer.key
            known.ignored_until = self.turns.recheck_at(key) if known.standing else inf
        elif follower.superseded:
            known.settled = True
            known.ignored_until = now if follower.end is End.OVERTAKEN else inf
        else:
            known.ignored_until = now + retry_after
            if follower.end is End.FAILED:
                self._failures.take(now)
        if self._policy.once and not follower.dry_run:
            self.finished |= follower.completed or self._is_last_failure(follower)

    def _is_last_failure(self, follower: Follower) -> bool:
        """Another transfer that is under way gets its chance: a restarted sender's, say."""
        if follower.displaced_another and not follower.accepted:
            return False
        if (written := self._policy.image_written) and follower.interrupted and not written():
            return False
        return follower.end is End.FAILED and not any(
            (each.running or each.completed)
            and (each.offer.key == follower.offer.key or not follower.accepted)
            for each in self.turns.rivals(follower)
        )
