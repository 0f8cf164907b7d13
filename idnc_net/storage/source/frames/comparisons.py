"""Decides what a source does while receivers still compare their disks with the catalog.

A chunk that is sent before a slower receiver knows that it needs it must be sent to it again. So
frames wait until everyone has compared their chunks. Time that the quickest receiver spends on its
own comparing is free. Once it has nothing left to do, it waits at most as long again.

An update is coded best with all needs in sight, so at first nothing is packed. But where everyone
needs nearly everything, there is nothing to see: then listing goes at the pace of sending, and
each chunk is packed from the read that listed it.
"""

import logging
from collections.abc import Sequence
from math import inf

import numpy as np

from idnc_net.protocol.contracts.source import NEEDS_ALL, Demand
from idnc_net.storage.format.catalog import Catalog
from idnc_net.storage.format.digest_index import Numbers
from idnc_net.storage.format.needs import Needs

_log = logging.getLogger(__name__)

# Listing stays this near the quickest receiver: 0.1 s of a quick disk, or a few rounds of ACKs.
LEAD_BYTES = 12 << 20
# It also pauses while this much is needed by all, and is not packed yet.
BACKLOG_BYTES = 8 << 20
# More than enough chunks to make up that backlog.
_BACKLOG_CHUNKS = 2048


def _compared(needs: Needs) -> int:
    """Release 7421f97 does not say, but it has got at least as far as its last need."""
    if needs.compared is not None:
        return needs.compared
    return int(needs.chunks[-1]) + 1 if len(needs.chunks) else 0


class Comparisons:
    def __init__(self, catalog: Catalog) -> None:
        self.streaming = False  # data flows while the rest is still being listed
        self.over = False  # nobody is waited for any more
        self._catalog = catalog
        self._began = self._reviewed = inf
        self._worked = self._waited = 0.0  # seconds, of the quickest receiver
        self._working = self._waiting = False
        self._first_needs = -1, inf  # a count of chunks, and when someone had compared them all

    def _bytes(self, chunks: Numbers) -> int:
        return int(self._catalog.lengths[chunks[self._catalog.has_data(chunks)]].sum())

    def may_list(self, lists: Sequence[Needs]) -> bool:
        """False while what has been listed is enough to keep these receivers busy."""
        if any(each.compared is None for each in lists):
            return True
        quickest = max(lists, key=_compared)
        shared = quickest.chunks[:_BACKLOG_CHUNKS]
        for each in lists:
            if self._bytes(shared) < BACKLOG_BYTES:
                break
            shared = shared[(shared >= _compared(each)) | np.isin(shared, each.chunks)]
        if self._bytes(shared) < BACKLOG_BYTES:
            return self._bytes(np.arange(_compared(quickest), self._catalog.count)) < LEAD_BYTES
        if not self.streaming and min(map(_compared, lists)) > shared[-1]:
            _log.debug("everyone needs nearly everything, so data flows while they compare")
            self.streaming = True
        return False

    def _awaits_needs(self, lists: Sequence[Needs], demand: Demand, now: float) -> bool:
        """Who answers first would decide which chunks share a frame."""
        count = self._catalog.count
        behind = [each.compared is not None and each.compared < count for each in lists]
        if all(behind) and NEEDS_ALL not in demand.needs:
            return False
        if self._first_needs[0] != count:
            self._first_needs = count, now
        missing = any(behind) or b"" in demand.needs
        return missing and now - self._first_needs[1] < demand.patience.all_needs

    def packable(self, lists: Sequence[Needs], demand: Demand, now: float) -> float:
        """Chunks below this one may be packed."""
        patience, needs_all = demand.patience, NEEDS_ALL in demand.needs
        self._began, passed = min(self._began, now), max(0.0, now - self._reviewed)
        self._reviewed = now
        self._worked += passed * self._working
        self._waited += passed * self._waiting
        if patience.all_needs and self._awaits_needs(lists, demand, now):
            return 0
        unfinished = [_compared(each) for each in lists if each.surveying]
        if b"" in demand.needs and not needs_all:  # it has yet to read the manifest
            unfinished.append(0)
        if self.over or not (unfinished and demand.preparing):
            self._working = self._waiting = False
            self.over = self.over or bool(self._catalog.frames)
            return inf
        patient = now - self._began < patience.comparing and not self.streaming
        limit = 0 if patient or needs_all else min(unfinished)
        firsts = [int(each.chunks[0]) for each in lists if len(each.chunks)]
        idle = needs_all or any(
            len(each.chunks) and (not each.surveying or _compared(each) >= self._catalog.count)
            for each in lists
        )
        self._working = not idle
        self._waiting = idle and min(firsts, default=0) >= limit
        if self._waited > max(patience.comparing, self._worked * patience.comparing_share):
            _log.debug("%d receivers still compare, and are no longer waited for", len(unfinished))
            self.over = True
            return inf
        return limit
