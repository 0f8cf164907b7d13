"""Decides what to send next: the manifest and catalog, new blocks, or repairs.

The manifest and catalog go first, because nobody can say what it wants without them. New blocks
then go uncoded, and their losses are left to gather, because many wants code better than few.
Repairs cut in once a receiver has enough holes to fill a window, or once the wants are so old that
their neighbours would leave the caches. At the end, few wants are left, and each round of repairs
waits for everyone's report, so that it can still be coded.
"""

from collections import deque
from collections.abc import Sequence
from math import inf
from typing import TypeVar

from idnc_net.protocol.contracts.patience import Patience
from idnc_net.protocol.contracts.source import Source
from idnc_net.protocol.schedule.first_pass import FirstPass
from idnc_net.protocol.schedule.hearing import Hearing
from idnc_net.protocol.schedule.linear_repair import GROUP, LinearRepairer, estimate_rows
from idnc_net.protocol.schedule.peer_state import Recipient, Wants
from idnc_net.protocol.schedule.plan import Idle, NeedReports, NeedSource, Plan, Send
from idnc_net.protocol.schedule.repair import Repairer, Work

R = TypeVar("R", bound=Recipient)

# Repairs wait until a receiver has this many holes: enough to fill a window, and to fit a report.
_HOLES = 384
# Or until they lie this many bytes back, to find their neighbours still in caches and side stores.
_SPAN_BYTES = 16 << 20
# Wants older than this share of that are served first. Less would cost air.
_OVERDUE_SHARE = 0.8
# If most receivers have fewer wants in sight, it pays to hear from everyone before coding them.
_FEW_WANTS = 128
# Unless every one of them has this many: then each XOR still serves nearly all.
_ENOUGH_FOR_EACH = 64
# A report that may miss this many losses hides wants that would code with the others'.
_STALE = 64
# What receivers that hear no data are sent at a time.
_TRY_PACKETS = 2
# Fewer new blocks than this say too little about what linear repair would save.
_TELLING_BLOCKS = 2 * GROUP


class Planner:
    def __init__(self, source: Source, repairer: Repairer, patience: Patience) -> None:
        offer = source.offer
        self._patience = patience
        self._source = source
        self._repairer = repairer
        self._stream = offer.end is None
        self._span = _SPAN_BYTES // offer.block_size
        self._meta = FirstPass(0)
        self._data = FirstPass(offer.data_start, wait_for_all=self._stream)
        use_rows = repairer.linear and offer.format > 1
        self._linear = LinearRepairer(source, self._data) if use_rows else None
        self._hearing = Hearing()
        self._advanced: FirstPass | None = None
        self._last_new_seq = self._last_row_seq = -1
        self._new_at = -inf
        self._round_left = 0
        self._new_packets = self._repair_packets = self._neediest = self._most_peers = 0
        self._recent: deque[tuple[float, int]] = deque()  # a stream's cursor, over time
        self._due_below = offer.data_start  # a stream's wants below this have waited enough
        self._filled_at = offer.data_start  # the cursor when a receiver last had enough holes

    @property
    def cursor(self) -> int:
        return self._data.cursor

    @property
    def groups(self) -> tuple[int, int]:
        """The beacon's `group` and `group_end`."""
        return (GROUP, self._linear.end) if self._linear else (0, 0)

    def linear_saving(self) -> float:
        """The share of the packets so far that linear repair would have saved."""
        new, repairs = self._new_packets, self._repair_packets
        if self._linear or self._source.offer.format == 1 or new < _TELLING_BLOCKS:
            return 0.0
        return (repairs - estimate_rows(new, self._neediest, self._most_peers)) / (new + repairs)

    def awaited(self, peers: Sequence[R]) -> list[R]:
        """Those whose reports are older than the last packet that was meant for them."""
        return [peer for peer in peers if self._awaits(peer)]

    def _awaits(self, peer: Recipient, start: int = 0) -> bool:
        """Repairs of blocks below `start` do not count."""
        state = peer.state
        if state.settled < self._last_new_seq or state.in_flight_from(start):
            return True
        return state.settled < self._last_row_seq and bool(state.report.counts)

    def sent(self, work: Work, last_seq: int) -> None:
        self._hearing.sent(work.packets, last_seq)
        if work.first_time and self._advanced:
            self._advanced.mark(last_seq)
            self._last_new_seq = last_seq
            self._new_packets += work.packets
        elif work.groups and self._linear:
            self._linear.sent(work, last_seq)
            self._last_row_seq = last_seq
        else:
            self._repair_packets += work.packets
        for peer, blocks in work.served:
            peer.state.launch(last_seq, blocks)
            self._neediest = max(self._neediest, peer.state.repairs)

    def plan(
        self, peers: Sequence[Recipient], limit: int, now: float, *, data: bool, patient: bool
    ) -> Plan:
        """The last work must be `sent`. If `patient`, the last repairs wait for all reports."""
        self._most_peers = max(self._most_peers, len(peers))
        hearing = [peer for peer in peers if self._hearing.hears(peer)]
        plan = self._plan(hearing, limit, now, data, patient) if hearing else NeedReports()
        if not isinstance(plan, Send) and len(hearing) < len(peers) and self._hearing.take_try(now):
            deaf = [peer for peer in peers if peer not in hearing]
            if isinstance(trial := self._plan(deaf, _TRY_PACKETS, now, data, patient=False), Send):
                return trial
        return plan

    def _plan(
        self, peers: Sequence[Recipient], limit: int, now: float, data: bool, patient: bool
    ) -> Plan:
        source = self._source
        if work := self._advance(self._meta, source.meta_ready, peers, limit):
            return Send(work)
        wants = self._wants(self._meta, peers)
        damaged = any(len(each.oldest) for each in wants)
        if damaged and (data or not (patient and self.awaited(peers))):
            return self._repair(peers, wants, limit)
        if not data:
            return NeedSource() if source.growing and not damaged else NeedReports()
        return self._plan_data(peers, limit, now, patient)

    def _plan_data(self, peers: Sequence[Recipient], limit: int, now: float, patient: bool) -> Plan:
        source, first_pass = self._source, self._data
        if self._new_at == -inf:
            self._new_at = now
        if self._linear and (work := self._linear.plan(peers, limit)):
            return Send(work)
        wants, fetching = self._wants(first_pass, peers), False
        if self._repairs_due(peers, wants, now):
            few = [p for p, each in zip(peers, wants, strict=True) if each.count < _HOLES // 2]
            overdue = self._overdue(wants)
            plan = self._repair(peers, wants, limit, self._stale(few), overdue=overdue)
            if isinstance(plan, Send):
                return plan
            fetching = True  # new blocks can go meanwhile
        if work := self._advance(first_pass, source.data_ready, peers, limit):
            self._new_at = now
            return Send(work)
        if first_pass.unfinished:
            return Idle()
        if self._stream and not source.ended:
            return NeedReports()
        if self._linear and (work := self._linear.plan(peers, limit)):
            return Send(work)  # the first pass has skipped ahead
        wants = self._wants(first_pass, peers)
        fetching |= first_pass.fetching or bool(self._linear and self._linear.fetching)
        behind = fetching or (source.growing and self.cursor >= source.data_ready)
        if behind and now - self._new_at < self._patience.source:
            return self._backlogs(peers, wants, limit) or NeedSource()
        if behind and not (self.awaited(peers) or any(each.count for each in wants)):
            return NeedSource()
        return self._last_repairs(peers, wants, limit, patient)

    def _repair(
        self,
        peers: Sequence[Recipient],
        wants: Sequence[Wants],
        limit: int,
        stale: Sequence[Recipient] = (),
        *,
        overdue: bool = False,
    ) -> Plan:
        work = self._repairer.plan(peers, wants, limit, self._source.at_hand, overdue=overdue)
        if work and not work.packets:
            return NeedReports()  # a user's policy idles
        return Send(work, stale) if work else NeedSource()

    def _last_repairs(
        self, peers: Sequence[Recipient], wants: Sequence[Wants], limit: int, patient: bool
    ) -> Plan:
        """Those who are nearly done come first, and backlogs fill what they leave of the time."""
        front = {peer: each for peer, each in zip(peers, wants, strict=True) if not each.backlog}
        listed = sorted(len(each.oldest) for each in front.values()) or [0]
        most, typical = listed[-1], listed[len(listed) // 2]
        # One long list among short ones may be only the first fresh report.
        if typical >= _FEW_WANTS or most >= _HOLES or listed[0] >= _ENOUGH_FOR_EACH:
            return self._repair(peers, wants, limit, self._stale(list(front)))
        # A repair of the catalog changes no want of data, so it holds up no round.
        unheard = any(self._awaits(peer, self._data.start) for peer in front)
        if not most or (patient and unheard and self._round_left <= 0):
            self._round_left = 0
            plan = self._backlogs(peers, wants, limit)
            if isinstance(plan, Send):
                return Send(plan.work, self.awaited(list(front)))
            return plan if plan and not unheard else NeedReports()
        # Having heard from everyone, serve all that they asked for before asking again.
        if self._round_left <= 0:
            self._round_left = sum(each.count for each in front.values())
        plan = self._repair(peers, wants, limit)
        if isinstance(plan, Send):
            self._round_left -= sum(len(blocks) for p, blocks in plan.work.served if p in front)
        return plan

    def _stale(self, peers: Sequence[Recipient]) -> list[Recipient]:
        newest = self._last_new_seq
        return [p for p in peers if (newest - p.state.settled) * (1 - p.success) > _STALE]

    def _backlogs(
        self, peers: Sequence[Recipient], wants: Sequence[Wants], limit: int
    ) -> Plan | None:
        """One whose backlog is nearly gone still shares the XORs, or its rest would go uncoded."""
        if not any(each.backlog for each in wants):
            return None
        behind = {peer: each for peer, each in zip(peers, wants, strict=True) if each.in_runs}
        return self._repair(list(behind), list(behind.values()), limit)

    def _advance(
        self, first_pass: FirstPass, ready: int, peers: Sequence[Recipient], limit: int
    ) -> Work | None:
        reports = [peer.state.report for peer in peers] if first_pass.cursor < ready else []
        blocks = first_pass.advance(reports, ready, limit, self._source.at_hand)
        self._advanced = first_pass
        return Work(blocks, first_time=True) if len(blocks) else None

    @staticmethod
    def _wants(first_pass: FirstPass, peers: Sequence[Recipient]) -> list[Wants]:
        start, frontier = first_pass.start, first_pass.frontier
        return [peer.state.wants(start, frontier(peer.state.settled)) for peer in peers]

    def _overdue(self, wants: Sequence[Wants]) -> bool:
        """Whether repairs go on all the time, and yet have left some old wants."""
        limit = self.cursor - self._span * _OVERDUE_SHARE
        repairing = not self._stream and self._filled_at == self.cursor
        return repairing and any(
            len(each.oldest) and each.oldest[0] < limit and not each.backlog for each in wants
        )

    def _repairs_due(self, peers: Sequence[Recipient], wants: Sequence[Wants], now: float) -> bool:
        """Whether repairs go before new blocks. One who is catching up does not force them."""
        oldest = sorted(int(each.oldest[0]) if len(each.oldest) else self.cursor for each in wants)
        if self._stream:
            if not self._recent or self._recent[-1][1] != self.cursor:
                self._recent.append((now, self.cursor))
            while self._recent and now - self._recent[0][0] >= self._patience.stream_repairs:
                self._due_below = self._recent.popleft()[1]
            return oldest[0] < self._due_below
        if any(
            each.holes >= _HOLES and not peer.straggler
            for peer, each in zip(peers, wants, strict=True)
        ):
            self._filled_at = self.cursor
            return True
        # While holes alone bring repairs often, the old wants are those that code badly. Serving
        # them by age would also use up the newer wants, before enough have gathered.
        quiet = self.cursor - self._filled_at > self._span // 2
        aged = oldest[len(oldest) // 2] < self.cursor - self._span
        return quiet and aged and self.cursor < self._source.data_ready
