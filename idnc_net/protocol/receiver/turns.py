"""Keeps transfers in order, so that none commits over one that began later.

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
from math import inf
from typing import NamedTuple

from idnc_net.protocol.contracts.order import Start
from idnc_net.protocol.receiver.follower import End, Follower, TurnState
from idnc_net.protocol.receiver.recent import Recent
from idnc_net.protocol.wire.messages import Phase

BUSY = "this receiver is busy with another transfer"
# Five beacons or more were missed.
SILENT_AFTER = 1.0
# A closed store ends its last job within a call to the disk. One that hangs keeps its partial data.
_RELEASE_PATIENCE = 10.0
# A transfer that waits for the turn looks this often. Nothing else tells of a release.
_TURN_PERIOD = 0.02

_log = logging.getLogger(__name__)


class _Committed(NamedTuple):
    transfer: bytes
    start: Start
    compared_at: float  # in full, without remembered digests


def _counts(follower: Follower) -> bool:
    """Whether it has, or may yet have, a result of its own."""
    return follower.end in (None, End.DONE, End.FAILED)


class Turns:
    def __init__(self, *, once: bool, rewinds: bool, recheck: float, one_way: bool) -> None:
        self.followers: list[Follower] = []
        self._once, self._rewinds, self._recheck, self._one_way = once, rewinds, recheck, one_way
        self._committed: Recent[_Committed] = Recent()  # by the offer's key
        self._closing: dict[Follower, float] = {}  # until when each one's store is waited for

    def remove(self, follower: Follower, now: float) -> None:
        self._note_end(follower, now)
        self.followers.remove(follower)

    def review(self, now: float) -> None:
        """Hand out turns. Call it before the stores work."""
        for follower in self.followers:
            self._note_end(follower, now)
        for follower, until in list(self._closing.items()):
            if follower.released or now >= until:
                del self._closing[follower]
        for follower in self.followers:
            if not follower.running or self.supersede_if_overtaken(follower):
                continue
            if follower.waits_for_turn:
                self._seek_turn(follower, now)
        for follower in self.followers:
            if follower.turn is TurnState.YIELDED and not any(
                each.waits_for_turn or each.turn is TurnState.GRANTED
                for each in self.rivals(follower)
            ):
                _log.debug("%s may start again: what it yielded to has failed", follower)
                follower.turn = TurnState.RETURNED

    def deadline(self, now: float) -> float:
        waiting = any(each.waits_for_turn for each in self.followers)
        return now + _TURN_PERIOD if waiting or self._closing else inf

    def _note_end(self, follower: Follower, now: float) -> None:
        if follower.turn is not TurnState.GRANTED or follower.running:
            return
        follower.turn = TurnState.OVER
        self._closing[follower] = now + _RELEASE_PATIENCE
        if follower.completed:
            former = self._committed.get(follower.offer.key)
            compared_at = former.compared_at if former and not follower.rechecks else now
            committed = _Committed(follower.transfer, follower.start, compared_at)
            self._committed.remember(follower.offer.key, committed)

    def is_taken(self, key: bytes) -> bool:
        """With `once`: an accepted transfer leaves room only for a newer version of itself."""
        return self._once and any(
            each.accepted and _counts(each) and not (each.running and each.offer.key == key)
            for each in self.followers
        )

    def recheck_at(self, key: bytes) -> float:
        """When these names are due to be compared in full."""
        if committed := self._committed.get(key):
            return committed.compared_at + self._recheck
        return -inf if self._recheck < inf else inf

    def _competes(self, one: Follower, other: Follower) -> bool:
        same_turn = self._once or one.offer.key == other.offer.key
        return same_turn and one is not other and not other.dry_run

    def rivals(self, follower: Follower) -> list[Follower]:
        return [each for each in self.followers if self._competes(follower, each)]

    def overtaken(self, transfer: bytes, key: bytes, start: Start) -> bool:
        """Whether a later transfer of these names has been accepted or committed."""
        others = [
            (each.transfer, each.start)
            for each in self.followers
            if each.offer.key == key and each.turn is TurnState.GRANTED and each.accepted
        ]
        if committed := self._committed.get(key):
            others.append((committed.transfer, committed.start))
        return any(other != transfer and not its.precedes(start) for other, its in others)

    def supersede_if_overtaken(self, follower: Follower) -> bool:
        if follower.dry_run or follower.phase >= Phase.FINISHING:
            return False
        if overtaken := self.overtaken(follower.transfer, follower.offer.key, follower.start):
            follower.supersede(End.OVERTAKEN)
        return overtaken

    def _seek_turn(self, follower: Follower, now: float) -> None:
        if self.is_taken(follower.offer.key):
            self._turn_away(follower)
            return
        holders = [each for each in self.rivals(follower) if each.turn is TurnState.GRANTED]
        for holder in holders:
            if holder.offer.key == follower.offer.key and holder.start.precedes(follower.start):
                self._displace(holder, follower, now)
        if any(each.turn is TurnState.GRANTED for each in holders) or not follower.running:
            return
        if not any(self._competes(follower, each) and not each.released for each in self._closing):
            follower.proceed(recheck=now >= self.recheck_at(follower.offer.key))

    def _displace(self, holder: Follower, later: Follower, now: float) -> None:
        if holder.phase >= Phase.FINISHING or holder.all_sent:
            return
        if self._rewinds or not holder.status.done_bytes:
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
