"""Feeds planned work to the outbox at the group's pace, and says when feedback is needed."""

from math import inf

from idnc_net.protocol.rate.pacing import Pacer
from idnc_net.protocol.schedule.planner import Planner
from idnc_net.protocol.schedule.repair import Work
from idnc_net.protocol.sender.outbox import Outbox
from idnc_net.protocol.sender.peer import Peer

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
        self, planner: Planner, pacer: Pacer[Peer], outbox: Outbox, packet_size: int
    ) -> None:
        self.stuck_since: float | None = None  # out of work or of window, until feedback comes
        self.deadline = inf
        self._asking_since: float | None = None
        self._lagging_since: float | None = None
        self._planner = planner
        self._pacer = pacer
        self._outbox = outbox
        self._packet_size = packet_size
        self._work: Work | None = None
        self._paid_until = inf  # until the first pass, so that it starts without credit

    @property
    def shut(self) -> bool:
        return self._outbox.seq >= self._pacer.window_end

    @property
    def starved(self) -> bool:
        """Only the source holds the sending up."""
        return self._planner.starved and not self.shut

    @property
    def waiting_since(self) -> float | None:
        """Since when reports have been missed, even if there is other work meanwhile."""
        if self.stuck_since is not None:
            return self.stuck_since
        times = [since for since in (self._asking_since, self._lagging_since) if since is not None]
        return min(times) if times and self.awaited() else None

    def awaited(self) -> list[Peer]:
        """Whose feedback would end the wait."""
        if self.shut:
            return self._pacer.blockers(self._outbox.seq)
        planner, peers = self._planner, self._pacer.pacing
        if self.stuck_since is None:
            asking = set(planner.asking)
            peers = [peer for peer in peers if peer in asking]
        return list(dict.fromkeys(planner.awaited(peers) + self._pacer.lagging))

    def drop_work(self) -> None:
        """Nobody is left to need it. Whoever comes later reports the blocks as wanted."""
        if self._work:
            self._planner.sent(self._work, self._outbox.seq - 1)
            self._work = None

    def feed(self, now: float, *, data: bool, patience: float) -> None:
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
                self._work = self._plan(packet_time, now, data, patience)
                outbox.pauses += self._work is None
                searched = self._work is not None and len(self._work.coded) > _LONG_SEARCH
            if room <= 0 or self._work is None:
                stuck = True
                continue
            self.stuck_since = None
            budget -= outbox.add_work(self._work, min(budget, room))
            if not self._work.left:
                self._planner.sent(self._work, outbox.seq - 1)
                self._work = None
        self._paid_until += (outbox.wire_bytes - before) / pacer.rate
        burst = min(
            max(_CAPPED_BURST_SECONDS if pacer.capped else _BURST_SECONDS, packet_time),
            _BURST_BYTES / pacer.rate,
        )
        self.deadline = self._paid_until + burst * 1.001
        if stuck and not (room > 0 and self._planner.unfinished):
            self.deadline = inf
            if self.stuck_since is None:
                self.stuck_since = now

    def _plan(self, packet_time: float, now: float, data: bool, patience: float) -> Work | None:
        peers = self._pacer.pacing
        least, most = _PLAN_PACKETS
        limit = min(most, max(least, len(peers), int(_PLAN_SECONDS / packet_time)))
        starved = self._planner.starved
        since = self._asking_since if self.stuck_since is None else self.stuck_since
        patient = starved or since is None or now - since < patience
        work = self._planner.plan(peers, limit, now, data=data, patient=patient)
        if starved and not self._planner.starved and self.stuck_since is not None:
            self.stuck_since = now  # only from now on is it reports that are waited for
        self._asking_since = _since(self._asking_since, bool(self._planner.asking), now)
        return work
