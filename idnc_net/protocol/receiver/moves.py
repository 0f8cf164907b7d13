"""When a receiver gives up one session of a transfer for another."""

from dataclasses import replace
from weakref import WeakKeyDictionary, WeakSet

from idnc_net.protocol.receiver.reception import Reception
from idnc_net.protocol.wire.messages import CURABLE, Beacon, Phase

# Twenty missed beacons. Joining the group again has had its chance by then.
_LOST_AFTER = 2.0
# A refusal that unicast may cure is held back this long, and for this many sessions in a row.
_REFUSAL_PATIENCE, _MAX_REFUSALS = 2.5, 2


class SessionMoves:
    def __init__(self, rewinds: bool) -> None:
        """`rewinds` is False for an output that cannot start again: a pipe."""
        self._rewinds = rewinds
        self._refused_at: WeakKeyDictionary[Reception, float] = WeakKeyDictionary()
        self._refusals: WeakKeyDictionary[Reception, int] = WeakKeyDictionary()
        self._copied: WeakSet[Reception] = WeakSet()

    def _movable(self, reception: Reception) -> bool:
        follower = reception.follower
        return not follower.status.done_bytes or (self._rewinds and follower.offer.end is not None)

    def _lost(self, reception: Reception, now: float) -> bool:
        silent = now - reception.follower.heard_at > _LOST_AFTER
        unfinished = reception.follower.phase < Phase.FINISHING
        return unfinished and (silent or reception in self._refused_at)

    def should_leave(self, reception: Reception, now: float) -> bool:
        return self._lost(reception, now) and self._movable(reception)

    def note(self, left: Reception, joined: Reception) -> None:
        self._refusals[joined] = self._refusals.get(left, 0) + (left in self._refused_at)

    def need(self, reception: Reception, answered_at: float, now: float) -> bytes | None:
        """What to ask its sender for. One that cannot move needs its own session copied to it."""
        if self.should_leave(reception, now):
            return b""
        # A copy goes on to the end, so it is not asked for when all was silent, replies too.
        if answered_at - reception.follower.heard_at > _LOST_AFTER:
            self._copied.add(reception)
        return reception.session if reception in self._copied else None

    def without_refusal(self, reception: Reception, beacon: Beacon, now: float) -> Beacon:
        """For a receiver that could ask for a session of its own instead of failing."""
        curable = any(who == reception.id and code in CURABLE for who, code, _ in beacon.refuse)
        if (
            curable
            and self._movable(reception)
            and self._refusals.get(reception, 0) < _MAX_REFUSALS
            and now - self._refused_at.setdefault(reception, now) < _REFUSAL_PATIENCE
        ):
            return replace(beacon, refuse=())
        return beacon
