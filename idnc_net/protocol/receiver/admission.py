"""Which transfers a receiver takes, and in which order. Two-way and one-way receivers share it.

Of the transfers that land under the same names, one at a time has the *turn* to touch the output.
Any transfer may fetch its manifest. Once that has proved sound and wanted, the transfer is
*eligible*, and asks for the turn. An earlier holder then yields: it closes its store, so that the
later one finds the partial data. A holder that is already committing is waited for instead. Only
when the later one is accepted, with room for it on the disk, is the earlier one superseded. If the
later one fails before that, the earlier one starts again with what it had. A transfer that began
before one that is accepted or committed is superseded at once.

A receiver that ends after one transfer has a single turn for all names.
"""

import logging
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple, TypeVar

from idnc_net.errors import TransferError
from idnc_net.events import Event, Notice
from idnc_net.protocol.contracts.datagrams import Arrival
from idnc_net.protocol.contracts.order import Start
from idnc_net.protocol.contracts.store import Store
from idnc_net.protocol.receiver.follower import End, Follower, Turn
from idnc_net.protocol.receiver.token_bucket import TokenBucket
from idnc_net.protocol.wire.messages import Beacon, Offer, Phase

T = TypeVar("T")
BUSY = "this receiver is busy with another transfer"
# A failed transfer is tried again if its sender is still there: the disk may have been cleared.
RETRY_AFTER = 60.0
# Five beacons or more were missed.
SILENT_AFTER = 1.0
# Of transfers, and of names. One that is still heard is refreshed in its list.
_REMEMBERED = 1024
# A closed store ends its last job within a call to the disk. One that hangs keeps its partial data.
_RELEASE_PATIENCE = 10.0
# A transfer that waits for the turn looks this often. Nothing else tells of a release.
_TURN_PERIOD = 0.02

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


class _Committed(NamedTuple):
    transfer: bytes
    start: Start
    compared_at: float  # in full, without remembered digests


def _refresh(table: OrderedDict[bytes, T], key: bytes, value: T) -> T:
    table[key] = value
    table.move_to_end(key)
    if len(table) > _REMEMBERED:
        table.popitem(last=False)
    return value


def _counts(follower: Follower) -> bool:
    """Whether it has, or may yet have, a result of its own."""
    return follower.end in (None, End.DONE, End.FAILED)


class Admission:
    def __init__(
        self, policy: AdmissionPolicy, emit: Callable[[Event], None], *, one_way: bool = False
    ) -> None:
        self.finished = False  # with `once`: the transfer has ended, and is dismissed
        self._closed = False
        self._policy = policy
        self._emit = emit
        self._one_way = one_way
        self._followers: list[Follower] = []
        self._known: OrderedDict[bytes, _Known] = OrderedDict()  # by transfer
        self._committed: OrderedDict[bytes, _Committed] = OrderedDict()  # by the offer's key
        self._closing: dict[Follower, float] = {}  # until when each one's store is waited for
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
        if known and known.settled and self._overtaken(transfer, key, known.start):
            return False
        if (chosen := self._chosen()) and not (chosen.running and chosen.offer.key == key):
            return False
        return self._failures.available(now) and self._joins.available(now)

    def _pass_over(self, transfer: bytes, offer: Offer, now: float) -> None:
        _refresh(self._known, transfer, _Known(Start(now, None), ignored_until=inf))
        if self._notices.available(now):
            self._notices.take(now)
            message = f"{offer.name} is not taken: it was not sent with --image; still waiting"
            self._emit(Notice("not_an_image", message))

    def join(self, transfer: bytes, beacon: Beacon, arrival: Arrival, now: float) -> Follower:
        """For a transfer that it `wants`."""
        self._joins.take(now)
        sender, began = arrival.origin[0], arrival.time - (beacon.age or 0.0)
        start = Start(began + self._policy.time_asleep(), beacon.serial)
        known = _refresh(self._known, transfer, self._known.get(transfer) or _Known(start))
        quiet = known.completed and not known.hook_failed
        follower = Follower(transfer, beacon, sender, known.start, self._emit, now, quiet=quiet)
        self._followers.append(follower)
        _log.debug("joining %s from %s, which has %s", follower, sender, known.start)
        return follower

    def open(self, follower: Follower, open_store: Callable[[Offer], Store], now: float) -> None:
        if not self._supersede_if_overtaken(follower):
            try:
                follower.open(open_store(follower.offer), now)
            except TransferError as error:
                follower.handle_error(error)

    def wind_down(self, reason: str) -> None:
        """Take nothing new, and give up all but the commits that have begun."""
        self._closed = True
        for follower in self._followers:
            if follower.running and not follower.committing:
                follower.interrupt(reason)
            elif follower.phase == Phase.JOINING:
                follower.leave()

    @property
    def committing(self) -> bool:
        return any(each.committing for each in self._followers)

    def review(self, now: float) -> None:
        """Hand out turns. Call it before the stores work."""
        for follower in self._followers:
            self._note_end(follower, now)
        for follower, until in list(self._closing.items()):
            if follower.released or now >= until:
                del self._closing[follower]
        for follower in self._followers:
            if not follower.running or self._supersede_if_overtaken(follower):
                continue
            if follower.waits_for_turn:
                self._seek_turn(follower, now)
        for follower in self._followers:
            if follower.turn is Turn.YIELDED and not any(
                each.waits_for_turn or each.turn is Turn.GRANTED for each in self._rivals(follower)
            ):
                _log.debug("%s may start again: what it yielded to has failed", follower)
                follower.turn = Turn.RETURNED

    def deadline(self, now: float) -> float:
        waiting = any(each.waits_for_turn for each in self._followers)
        return now + _TURN_PERIOD if waiting else inf

    def _note_end(self, follower: Follower, now: float) -> None:
        if follower.turn is not Turn.GRANTED or follower.running:
            return
        follower.turn = Turn.OVER
        self._closing[follower] = now + _RELEASE_PATIENCE
        if follower.completed:
            former = self._committed.get(follower.offer.key)
            compared_at = former.compared_at if former and not follower.rechecks else now
            committed = _Committed(follower.transfer, follower.start, compared_at)
            _refresh(self._committed, follower.offer.key, committed)

    def _chosen(self) -> Follower | None:
        """With `once`: the transfer that has been accepted."""
        taken = (each for each in self._followers if each.accepted and _counts(each))
        return next(taken, None) if self._policy.once else None

    def _competes(self, one: Follower, other: Follower) -> bool:
        same_turn = self._policy.once or one.offer.key == other.offer.key
        return same_turn and one is not other and not other.dry_run

    def _rivals(self, follower: Follower) -> list[Follower]:
        return [each for each in self._followers if self._competes(follower, each)]

    def _overtaken(self, transfer: bytes, key: bytes, start: Start) -> bool:
        """Whether a later transfer of these names has been accepted or committed."""
        others = [
            (each.transfer, each.start)
            for each in self._followers
            if each.offer.key == key and each.turn is Turn.GRANTED and each.accepted
        ]
        if committed := self._committed.get(key):
            others.append((committed.transfer, committed.start))
        return any(other != transfer and not its.precedes(start) for other, its in others)

    def _supersede_if_overtaken(self, follower: Follower) -> bool:
        if follower.dry_run or follower.phase >= Phase.FINISHING:
            return False
        if overtaken := self._overtaken(follower.transfer, follower.offer.key, follower.start):
            follower.supersede(End.OVERTAKEN)
        return overtaken

    def _seek_turn(self, follower: Follower, now: float) -> None:
        chosen = self._chosen()
        if chosen and not (chosen.running and chosen.offer.key == follower.offer.key):
            self._turn_away(follower)
            return
        holders = [each for each in self._rivals(follower) if each.turn is Turn.GRANTED]
        for holder in holders:
            if holder.offer.key == follower.offer.key and holder.start.precedes(follower.start):
                self._displace(holder, follower, now)
        if any(each.turn is Turn.GRANTED for each in holders) or not follower.running:
            return
        if not any(self._competes(follower, each) and not each.released for each in self._closing):
            committed = self._committed.get(follower.offer.key)
            compared_at = committed.compared_at if committed else -inf
            period = self._policy.recheck
            follower.proceed(recheck=period < inf and now - compared_at >= period)

    def _displace(self, holder: Follower, later: Follower, now: float) -> None:
        if holder.phase >= Phase.FINISHING or holder.all_sent:
            return
        if self._policy.rewinds or not holder.status.done_bytes:
            _log.debug("%s yields to %s, which began later", holder, later)
            holder.yield_turn()
            later.displaced_another = True
            self._closing[holder] = now + _RELEASE_PATIENCE
        elif holder.heard_at > later.joined_at + SILENT_AFTER:
            self._turn_away(later)
        elif now - holder.heard_at >= SILENT_AFTER:
            holder.fail("its sender went silent, and has started again")

    def _turn_away(self, follower: Follower) -> None:
        if self._one_way:  # nobody is waiting to hear why
            follower.leave()
        else:
            follower.fail(BUSY)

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
        self._note_end(follower, now)
        self._followers.remove(follower)
        known = self._known.get(follower.transfer) or _Known(follower.start)
        _refresh(self._known, follower.transfer, known)
        known.roster = roster
        if follower.phase == Phase.DONE:
            known.settled = known.completed = True
            committed = self._committed.get(follower.offer.key)
            known.ignored_until = inf
            known.standing = standing and follower.completed and follower.offer.end is not None
            if committed and known.standing:
                known.ignored_until = committed.compared_at + self._policy.recheck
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
            for each in self._rivals(follower)
        )
