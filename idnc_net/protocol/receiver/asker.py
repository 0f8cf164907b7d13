"""Asks senders directly: what is on offer, then for probes of the path, then for a session.

A sender's reply has a cookie. If the group's beacons do not come within a moment, the receiver
repeats that cookie, which proves its address, and gets replies of several sizes. It then names the
largest that arrived, and the sender opens a unicast session with blocks that fit.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import inf

from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Address, Malformed
from idnc_net.protocol.wire.messages import Reply, Request, pack_request

# A sender without a head count waits for six of these. Less likely ports are asked less often.
ASK_PERIOD, SLOW_ASK_PERIOD = 0.25, 1.0
# Five beacons of the group may arrive in this time, and then there is no need for unicast.
_GROUP_GRACE = 0.5
# Probes leave together, so the last one comes this soon after the first.
_PROBES_SPREAD = 0.05
# If no probe of this many rounds arrives, the smallest blocks are tried, and the sender says why.
_PROBE_ROUNDS = 8
_REPLY_LASTS = 4.0

# For a transfer: None if nothing is needed, b"" for a session of its own, or the session to copy.
Need = Callable[[bytes], bytes | None]


@dataclass
class _Target:
    period: float
    due: float = -inf
    transfer: bytes = b""
    cookie: bytes = b""
    found_at: float = -inf
    heard_at: float = -inf
    largest: int = 0
    rounds: int = 0


class Asker:
    def __init__(self, asker_id: bytes) -> None:
        self._id = asker_id
        self._seq = 0
        self._targets: dict[Address, _Target] = {}

    def aim(self, periods: Mapping[Address, float]) -> None:
        """Whom to ask from now on, and how often."""
        self._targets = {
            address: self._targets.get(address) or _Target(period)
            for address, period in periods.items()
        }

    def _target_for(self, transfer: bytes, now: float) -> _Target | None:
        """One sender may answer at several addresses. Only the first is asked for more."""
        for target in self._targets.values():
            if target.transfer == transfer and now - target.heard_at < _REPLY_LASTS:
                return target
        return None

    def answered_at(self, transfer: bytes, now: float) -> float | None:
        """When the transfer's sender last replied, if that was lately."""
        target = self._target_for(transfer, now)
        return target.heard_at if target else None

    def handle_reply(self, reply: Reply, size: int, origin: Address, now: float) -> None:
        target = next((t for to, t in self._targets.items() if to[:2] == origin[:2]), None)
        if target is None or reply.asker != self._id:
            raise Malformed("nobody asked for this reply")
        # After an outage, the group gets its time to be heard again, too.
        back = now - target.heard_at > 2 * SLOW_ASK_PERIOD
        if back or (reply.transfer, reply.cookie) != (target.transfer, target.cookie):
            target.largest = target.rounds = 0
            target.found_at = now
        target.transfer, target.cookie, target.heard_at = reply.transfer, reply.cookie, now
        if size > headers.MIN_BLOCK_SIZE:
            target.largest = max(target.largest, size)
            target.due = min(target.due, now + _PROBES_SPREAD)

    def deadline(self) -> float:
        return min((target.due for target in self._targets.values()), default=inf)

    def poll(self, need: Need, now: float) -> list[tuple[bytes, Address]]:
        requests = []
        for address, target in self._targets.items():
            if now >= target.due:
                self._seq += 1
                head = headers.header(headers.REQUEST, self._id, self._seq) + self._id
                requests.append((head + pack_request(self._next(target, need, now)), address))
        return requests

    def _next(self, target: _Target, need: Need, now: float) -> Request:
        leading = self._target_for(target.transfer, now) is target
        wanted = need(target.transfer) if leading else None
        if wanted is None:
            target.largest = target.rounds = 0
            target.due = now + (SLOW_ASK_PERIOD if leading else target.period)
            return Request()
        target.due = now + ASK_PERIOD
        if wanted:
            return Request(target.cookie, copy=wanted)
        if now - target.found_at < _GROUP_GRACE:
            target.due = min(target.due, target.found_at + _GROUP_GRACE * 1.01)
            return Request()
        target.rounds += 1
        return Request(target.cookie, target.largest or int(target.rounds > _PROBE_ROUNDS))
