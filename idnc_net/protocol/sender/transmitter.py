"""Feeds planned work to the outbox at the group's pace, and says when feedback is needed.

The pace is a token bucket kept as a time: each packet moves `_paid_until` on by its duration, and
as many may leave as fit between then and now.
"""

import logging
from collections.abc import Sequence
from math import inf

from idnc_net.protocol.rate.pacing import Pacer
from idnc_net.protocol.schedule.generations import GenerationPlanner
from idnc_net.protocol.schedule.peer_state import AtHand, Recipient
from idnc_net.protocol.schedule.plan import Idle, NeedReports, NeedSource, Plan, Send
from idnc_net.protocol.schedule.planner import Planner
from idnc_net.protocol.schedule.repair import Work
from idnc_net.protocol.sender.outbox import Outbox
from idnc_net.protocol.sender.peer import Peer
from idnc_net.protocol.sender.trace import SenderTrace

_log = logging.getLogger(__name__)
# Timers have 1 ms steps, so packets leave in bursts of about this length.
_BURST_SECONDS = 0.002
# Under a mere cap no bottleneck is near, and fewer bursts cost less CPU time.
_CAPPED_BURST_SECONDS = 0.008
# At high rates, one full UDP_SEGMENT send is burst enough for a switch's buffer.
_BURST_BYTES = 65000
# Lost time may be made up for this long: briefly near a bottleneck, longer under a mere cap.
_CREDIT_SECONDS, _CAPPED_CREDIT_SECONDS = 0.004, 0.03
# Under a low cap that is less than one burst, so it may grow to that, within this many seconds.
_MOST_CREDIT = 0.1
# Bounds one pass, so that ACKs are read between passes. Eight full UDP_SEGMENT sends.
_PASS_BYTES = 8 * _BURST_BYTES
# Work is planned this far ahead: longer plans go stale, shorter ones cost more to make.
_PLAN_SECONDS = 0.02
_PLAN_PACKETS = (32, 720)
# More XORs than this take milliseconds to find. They leave, and ACKs are read, before the next.
_LONG_SEARCH = 16


def _since(since: float | None, holds: bool, now: float) -> float | None:
    if not holds:
        return None
    return now if since is None else since


class Transmitter:
    def __init__(
        self,
        planner: Planner | GenerationPlanner,
        pacer: Pacer[Peer],
        outbox: Outbox,
        packet_size: int,
        trace: SenderTrace | None = None,
    ) -> None:
        self.stuck_since: float | None = None  # out of work or of window, until feedback comes
        self.deadline = inf
        self._plan: Plan = NeedReports()  # the last one
        self._stale_since: float | None = None
        self._lagging_since: float | None = None
        self._planner = planner
        self._pacer = pacer
        self._outbox = outbox
        self._trace = trace
        self._packet_size = packet_size
        self._work: Work | None = None
        self._paid_until = inf  # until the first pass, so that it starts without credit

    @property
    def shut(self) -> bool:
        return self._outbox.seq >= self._pacer.window_end

    @property
    def needs_source(self) -> bool:
        """Only the source holds the sending up."""
        return isinstance(self._plan, NeedSource) and not self.shut

    @property
    def _stale(self) -> Sequence[Recipient]:
        return self._plan.stale if isinstance(self._plan, Send) else ()

    @property
    def waiting_since(self) -> float | None:
        """Since when reports have been missed, even if there is other work meanwhile."""
        if self.stuck_since is not None:
            return self.stuck_since
        times = [since for since in (self._stale_since, self._lagging_since) if since is not None]
        return min(times) if times and self.awaited() else None

    def awaited(self) -> list[Peer]:
        """Whose feedback would end the wait."""
        if self.shut:
            return self._pacer.blockers(self._outbox.seq)
        planner, peers = self._planner, self._pacer.pacing
        if self.stuck_since is None:
            stale = set(self._stale)
            peers = [peer for peer in peers if peer in stale]
        return list(dict.fromkeys(planner.awaited(peers) + self._pacer.lagging))

    def drop_work(self) -> None:
        """What is left of the batch counts as lost, so whoever wants it will report that."""
        if self._work:
            self._planner.sent(self._work, self._outbox.seq - 1)
            self._work = None

    def check_work(self, at_hand: AtHand) -> None:
        """The source has moved on, and may have let go of blocks that were planned."""
        if self._work and not at_hand(self._work.blocks()).all():
            self.drop_work()

    def feed(self, now: float, *, data: bool, wait: float) -> None:
        """Without `data`, only the manifest and catalog go. The last repairs `wait` for reports."""
        pacer, outbox = self._pacer, self._outbox
        self._lagging_since = _since(self._lagging_since, bool(pacer.lagging), now)
        credit = _CREDIT_SECONDS
        if pacer.capped:
            credit = min(max(_CAPPED_CREDIT_SECONDS, _BURST_BYTES / pacer.rate), _MOST_CREDIT)
        packet_time = self._packet_size / pacer.rate
        if self._paid_until == inf:
            self._paid_until = now - packet_time
        self._paid_until = max(self._paid_until, now - credit - packet_time)
        budget = min(int((now - self._paid_until) / packet_time), _PASS_BYTES // self._packet_size)
        before, stuck, searched = outbox.wire_bytes, False, False
        while budget > 0 and not stuck:
            room = pacer.window_end - outbox.seq
            if room > 0 and self._work is None:
                if searched:
                    break
                self._work = self._next_work(packet_time, now, data, wait)
                outbox.pauses += self._work is None
                searched = self._work is not None and len(self._work.coded) > _LONG_SEARCH
            if room <= 0 or self._work is None:
                stuck = True
                continue
            self.stuck_since = None
            limit = min(budget, room)
            if self._trace:
                group, _ = self._planner.groups
                self._trace.sent(self._work, limit, outbox.seq, pacer.pacing, group, now)
            budget -= outbox.add_work(self._work, limit)
            if not self._work.left:
                self._planner.sent(self._work, outbox.seq - 1)
                self._work = None
        self._paid_until += (outbox.wire_bytes - before) / pacer.rate
        burst = min(
            max(_CAPPED_BURST_SECONDS if pacer.capped else _BURST_SECONDS, packet_time),
            _BURST_BYTES / pacer.rate,
        )
        self.deadline = self._paid_until + burst * 1.001
        if stuck and not (room > 0 and isinstance(self._plan, Idle)):
            self.deadline = inf
            if self.stuck_since is None:
                self.stuck_since = now

    def _next_work(self, packet_time: float, now: float, data: bool, wait: float) -> Work | None:
        peers = self._pacer.pacing
        least, most = _PLAN_PACKETS
        limit = min(most, max(least, len(peers), int(_PLAN_SECONDS / packet_time)))
        needed_source = isinstance(self._plan, NeedSource)
        since = self._stale_since if self.stuck_since is None else self.stuck_since
        patient = needed_source or since is None or now - since < wait
        plan = self._planner.plan(peers, limit, now, data=data, patient=patient)
        if type(plan) is not type(self._plan):
            _log.debug("the plan at transmission %d: %s", self._outbox.seq, type(plan).__name__)
        if needed_source and not isinstance(plan, NeedSource) and self.stuck_since is not None:
            self.stuck_since = now  # only from now on is it reports that are waited for
        self._plan = plan
        self._stale_since = _since(self._stale_since, bool(self._stale), now)
        return plan.work if isinstance(plan, Send) else None
