"""The paper's protocol, for `--generation`: N blocks uncoded, then repairs until none is wanted.

Sending goes in rounds. Each round ends with a fresh report from every receiver, so the sender knows
what the paper's sender knows. What it sends then follows from the losses alone, not from timing, so
a run can be repeated. For the same reason the catalog goes only between generations, once the
source has come to rest. It goes uncoded, as do the older blocks that a late receiver wants.
"""

import logging
from collections import deque
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from idnc_net.coding import linear
from idnc_net.coding.schedulers import Scheduler
from idnc_net.coding.weights import estimate_success
from idnc_net.protocol.blocks.blockmap import CLOSED, HAS, LACKS, WANTS
from idnc_net.protocol.contracts.patience import Patience
from idnc_net.protocol.contracts.source import NEEDS_ALL, Source
from idnc_net.protocol.schedule.peer_state import Recipient
from idnc_net.protocol.schedule.plan import Idle, NeedReports, NeedSource, Plan, Send
from idnc_net.protocol.schedule.repair import Work
from idnc_net.protocol.schedule.repair_phase import RepairPhase
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Blocks

R = TypeVar("R", bound=Recipient)

_log = logging.getLogger(__name__)
# Blocks of the catalog, or of older generations, in one round: a small part of the source's cache.
_ROUND_BLOCKS = 256
# A receiver that sends ACKs, but no fresh report, is waited for this many times as long as a silent
# one. Lost polls and answers alone hardly ever take that long.
_SILENCES = 5
# Longer than a source takes for one step of a small transfer.
_LISTING_PAUSE = 0.2
_NO_BLOCKS: Blocks = np.empty(0, np.int64)


class _Wait:
    """A wait for some receivers. Who outlasts it is not waited for again until it catches up."""

    def __init__(self, patience: float) -> None:
        self.since: dict[Recipient, float] = {}
        self._patience = patience

    def holds(self, missing: Sequence[Recipient], now: float) -> bool:
        self.since = {peer: self.since.get(peer, now) for peer in missing}
        return any(now - since < self._patience for since in self.since.values())


class GenerationPlanner:
    """It stands in for a `Planner`."""

    def __init__(
        self,
        source: Source,
        scheduler: Scheduler,
        patience: Patience,
        *,
        size: int,
        report_every: int,
        secondary: bool,
        names_size: int,
    ) -> None:
        offer = source.offer
        self.cursor = self._uncoded_end = self._start = offer.data_start
        self._source, self._scheduler, self._patience = source, scheduler, patience
        self._size, self._report_every = size, report_every
        self._secondary, self._names_size = secondary, names_size
        self._linear = scheduler.linear and offer.format > 1
        self._reports = _Wait(_SILENCES * patience.silence)
        self._readiness = _Wait(patience.comparing)
        self._round: deque[Work] = deque()
        self._phase: RepairPhase | None = None
        self._unrepaired = False  # an uncoded phase has ended, and its repair phase is yet to begin
        self._meta_cursor = self._packets = self._row_seed = 0
        self._last_seq = -1
        self._counts: dict[Recipient, tuple[int, int]] = {}  # heard and sent, before its first data
        self._source_seen: tuple[int, int, float] | None = None  # how far, and since when

    @property
    def groups(self) -> tuple[int, int]:
        """The beacon's `group` and `group_end`. With this end, receivers count the generation."""
        return (self._size, self.cursor) if self._linear else (0, 0)

    def linear_saving(self) -> float:
        return 0.0

    def _fresh(self, peer: Recipient) -> bool:
        """It has heard a beacon since the round ended, and so knows `group_end` too."""
        return peer.state.settled > self._last_seq

    def awaited(self, peers: Sequence[R]) -> list[R]:
        return [peer for peer in peers if not self._fresh(peer) or peer in self._readiness.since]

    def sent(self, work: Work, last_seq: int) -> None:
        self._last_seq = last_seq
        self._packets += work.packets - work.left

    def plan(
        self, peers: Sequence[Recipient], limit: int, now: float, *, data: bool, patient: bool
    ) -> Plan:
        """`limit` and `patient` depend on the rate and the clock, so they have no say here."""
        if self._round and not self._source.at_hand(self._round[0].blocks()).all():
            self._round.clear()
        if self._round:
            return Send(self._round.popleft())
        if self.cursor < self._uncoded_end:
            return self._uncoded(peers)
        if self._reports.holds([peer for peer in peers if not self._fresh(peer)], now):
            return NeedReports()
        if not (heard := [peer for peer in peers if self._fresh(peer)]):
            return NeedReports()
        return (
            self._repair(heard)
            or self._resend(heard, 0, self._meta_cursor)
            or self._announce(heard, now)
            or (self._next_generation(heard, now) if data else self._await_source())
        )

    def _await_source(self) -> Plan:
        return NeedSource() if self._source.growing else NeedReports()

    def _repair(self, heard: Sequence[Recipient]) -> Plan | None:
        if self._unrepaired:
            self._unrepaired, self._phase = False, self._open(heard)
        if not (phase := self._phase):
            return None
        if lacking := self._counted(heard).get(phase.number):
            return self._rows(phase.number, min(lacking, self._report_every), phase)
        if not phase.wanted_by(heard):
            _log.debug("generation %d took %d repairs", phase.number, phase.repairs)
            self._phase = None
            return None
        usable = phase.blocks >= self._source.oldest
        usable[usable] = self._source.at_hand(phase.blocks[usable])
        works = phase.plan(heard, usable, self._report_every, self._names_size)
        if works is None:
            return NeedSource()
        self._round.extend(works or [Work(_NO_BLOCKS)])  # an idle slot lasts for a round of reports
        return Send(self._round.popleft())

    def _open(self, heard: Sequence[Recipient]) -> RepairPhase:
        success = {}
        for peer in heard:
            count = peer.status.data_packets
            heard_before, sent_before = self._counts.get(peer, (count, self._packets))
            estimate = estimate_success(np.array(count - heard_before), self._packets - sent_before)
            success[peer] = max(0.0, float(estimate))
        number = (self.cursor - 1 - self._start) // self._size
        blocks = np.arange(self._start + number * self._size, self.cursor)
        return RepairPhase(number, blocks, success, self._scheduler, self._secondary)

    def _counted(self, heard: Sequence[Recipient]) -> dict[int, int]:
        """For linear repair: the most rows that anyone lacks, by generation."""
        most: dict[int, int] = {}
        for peer in heard if self._linear else ():
            for number, lacking in peer.state.report.counts:
                if (
                    lacking
                    and self._source.oldest <= self._start + number * self._size < self.cursor
                ):
                    most[number] = max(most.get(number, 0), min(lacking, self._size))
        return most

    def _rows(self, number: int, count: int, phase: RepairPhase | None) -> Plan:
        """No coefficient is zero, so nearly every row is of use, as the paper assumes."""
        source, first = self._source, self._start + number * self._size
        width = min(self._size, self.cursor - first)
        if not source.at_hand(np.arange(first, first + width)).all():
            return NeedSource()
        seeds = [seed % (1 << 32) for seed in range(self._row_seed, self._row_seed + count)]
        self._row_seed += count
        payloads = linear.encode(source.read(first, width), source.offer.block_size, seeds)
        work = Work(_NO_BLOCKS, rows=headers.pack_rows(first, width, seeds, payloads))
        if phase:
            work.generation, phase.repairs = number, phase.repairs + count
        return Send(work)

    def _resend(self, heard: Sequence[Recipient], start: int, end: int) -> Plan | None:
        wants = {peer: peer.state.report.wants(start, end, _ROUND_BLOCKS)[0] for peer in heard}
        blocks = np.unique(np.concatenate(list(wants.values())))[:_ROUND_BLOCKS]
        if not len(blocks):
            return None
        if not len(blocks := blocks[self._source.at_hand(blocks)]):
            return NeedSource()
        served = [(peer, np.intersect1d(each, blocks)) for peer, each in wants.items()]
        return Send(Work(blocks, served=served, repaired=len(blocks)))

    def _source_busy(self, heard: Sequence[Recipient], now: float) -> bool:
        """Not if it has made nothing for a while, for it may be waiting for us."""
        source = self._source
        if not source.growing:
            self._source_seen = None
            return False
        if not self._source_seen or self._source_seen[:2] != (source.meta_ready, source.data_ready):
            self._source_seen = source.meta_ready, source.data_ready, now
        # With lists of needs, it holds new frames back until their records are out.
        listing = any(peer.status.needs not in (b"", NEEDS_ALL) for peer in heard)
        return now - self._source_seen[2] < (_LISTING_PAUSE if listing else self._patience.source)

    def _announce(self, heard: Sequence[Recipient], now: float) -> Plan | None:
        """The manifest, and then the catalog as far as it is ready."""
        source, first = self._source, self._meta_cursor
        end = source.offer.manifest_blocks
        if first >= end:
            if self._source_busy(heard, now):
                return NeedSource()
            end = source.meta_ready
        if first >= end:
            return None
        closed = [peer for peer in heard if peer.state.report.run_at(first)[0] == CLOSED]
        if self._readiness.holds(closed, now) or len(closed) == len(heard):
            return NeedReports()
        blocks = np.arange(first, min(end, first + _ROUND_BLOCKS))
        states = np.array([peer.state.report.states_at(blocks) for peer in heard])
        known = int(np.append((states == CLOSED).all(axis=0), True).argmax())
        self._meta_cursor += known
        blocks = blocks[:known][(states == WANTS).any(axis=0)[:known]]
        return Send(Work(blocks, first_time=True)) if len(blocks) else Idle()

    def _next_generation(self, heard: Sequence[Recipient], now: float) -> Plan:
        source = self._source
        if counted := self._counted(heard):
            return self._rows(*min(counted.items()), None)
        if plan := self._resend(heard, source.oldest, self.cursor):
            return plan
        self._skip_unwanted(heard)
        end = min(source.data_ready, self._generation_start(self.cursor) + self._size)
        if self.cursor >= end:
            return self._await_source()
        blocks = np.arange(self.cursor, end)
        closed = {peer: peer.state.report.states_at(blocks) == CLOSED for peer in heard}
        waiting = self._readiness.holds([peer for peer in heard if closed[peer].any()], now)
        known = int(np.append(np.all(list(closed.values()), axis=0), True).argmax())
        if waiting or not known:
            return NeedReports()
        self._counts = {
            peer: self._counts.get(peer, (peer.status.data_packets, self._packets))
            for peer in heard
        }
        self._uncoded_end, self._unrepaired = self.cursor + known, True
        return self._uncoded(heard)

    def _generation_start(self, block: int) -> int:
        return block - (block - self._start) % self._size

    def _skip_unwanted(self, heard: Sequence[Recipient]) -> None:
        runs = [peer.state.report.run_at(self.cursor) for peer in heard]
        if all(state in (HAS, LACKS) for state, _ in runs):
            end = min(self._source.data_ready, *(end for _, end in runs))
            self.cursor = max(self.cursor, self._generation_start(end))

    def _uncoded(self, peers: Sequence[Recipient]) -> Plan:
        """As in the paper, also what nobody wants. What someone holds is left to the XORs."""
        blocks = np.arange(max(self.cursor, self._source.oldest), self._uncoded_end)
        states = np.array([peer.state.report.states_at(blocks) for peer in peers])
        blocks = blocks[~(states == HAS).any(axis=0)]
        here = int(np.append(self._source.at_hand(blocks), False).argmin())
        self.cursor = int(blocks[here]) if here < len(blocks) else self._uncoded_end
        if not here:
            return NeedSource() if len(blocks) else Idle()
        number = (int(blocks[0]) - self._start) // self._size
        return Send(Work(blocks[:here], first_time=True, generation=number))
