"""A transfer's stripes at a receiver: which are in memory, in the spool, or with the store.

A stripe is open while its packets arrive. Once it has passed its digest, or its pass has ended, the
store gets the blocks that it wants. A stripe that is incomplete, or about which the store is still
undecided, is parked in the spool. It comes back with its next packet, or when the store wants it.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from idnc_net.protocol.blocks.blockmap import CLOSED, WANTS, BlockMap
from idnc_net.protocol.contracts.store import Store
from idnc_net.protocol.one_way.packets import INDEX_SIZE, StripeName, unpack_name
from idnc_net.protocol.one_way.spool import PacketSpool
from idnc_net.protocol.one_way.stripe import Stripe
from idnc_net.protocol.receiver.token_bucket import TokenBucket
from idnc_net.protocol.wire.headers import Malformed
from idnc_net.protocol.wire.messages import Offer

# One pass that is arriving, and the one before it on its way to the store.
_MEMORY_BYTES, _OPEN_STRIPES = 48 << 20, 16
# A sender at 10 Gbit/s begins 200 stripes a second. Each may cost a read from the spool.
_OPENINGS_PER_SECOND, _OPENINGS_AT_ONCE = 400, 200
# One step's writing: about a millisecond, after which the socket gets its turn.
_WRITE_BYTES = 1 << 20
# A killed receiver loses this many seconds of packets. Quicker stripes never touch the spool.
_SAVE_PERIOD = 1.0
# Parked stripes are looked through this often. With many, that takes a twentieth of the time.
_SEARCH_PERIOD, _SEARCH_PERIOD_EACH = 0.05, 50e-6


@dataclass
class _Open:
    stripe: Stripe
    given: NDArray[np.bool_]  # each block is offered once, so a bad one cannot loop
    saved_at: float
    resting: bool  # no more packets are expected in this round


@dataclass
class _Parked:
    name: StripeName
    lacking: int
    resume: int  # the store has had its chance at the blocks before this one


class Collector:
    def __init__(self, session: bytes, offer: Offer, spool: PacketSpool) -> None:
        self.store: Store | None = None
        self.spool = spool
        self.damaged = 0  # stripes that failed their digest
        self.delivered = 0  # data blocks
        self._session, self._offer = session, offer
        self._open: dict[bytes, _Open] = {}  # the least recently used comes first
        self._parked: dict[bytes, _Parked] = {}  # never more than the spool holds
        self._openings = TokenBucket(_OPENINGS_PER_SECOND, _OPENINGS_AT_ONCE)
        self._search_at = 0.0
        for key, size in spool.stripes(session).items():
            with suppress(Malformed):
                name = unpack_name(key, offer)
                lacking = max(1, name.blocks - size // (INDEX_SIZE + offer.block_size))
                self._parked[key] = _Parked(name, lacking, name.first)

    @property
    def _blocks(self) -> BlockMap:
        return self.store.blocks if self.store else BlockMap()

    def stripe(self, key: bytes, now: float) -> Stripe | None:
        """Where a packet of this stripe belongs, or None if it is not needed."""
        entry = self._open.pop(key, None)
        if entry:
            self._open[key], entry.resting = entry, False
            return entry.stripe
        name, parked = unpack_name(key, self._offer), self._parked.get(key)
        if (parked and not parked.lacking) or not self._needed(name):
            return None
        return self._load(key, name, now, resting=False) if self._openings.take(now) else None

    def _needed(self, name: StripeName) -> bool:
        find = self._blocks.find
        return any(find(state, name.first, name.end) < name.end for state in (WANTS, CLOSED))

    def _load(self, key: bytes, name: StripeName, now: float, resting: bool) -> Stripe:
        stripe = Stripe(name, self._offer.block_size)
        while self._open and (
            len(self._open) >= _OPEN_STRIPES
            or sum(each.stripe.footprint for each in self._open.values())
            > _MEMORY_BYTES - stripe.footprint
        ):
            oldest = next(iter(self._open))
            self._park(oldest, self._open[oldest].stripe.name.first)
        self._parked.pop(key, None)
        stripe.restore(self.spool.load(key, self._session, INDEX_SIZE + self._offer.block_size))
        self._open[key] = _Open(stripe, np.zeros(name.blocks, bool), now, resting)
        return stripe

    def _save_some(self, key: bytes) -> bool:
        """True if there is more to save, and the spool may take it."""
        stripe, count = self._open[key].stripe, _WRITE_BYTES // self._offer.block_size
        if not (stripe.unsaved and self.spool.append(key, self._session, stripe.records(count))):
            return False
        del stripe.unsaved[:count]
        return bool(stripe.unsaved)

    def _save(self, key: bytes) -> bool:
        while self._save_some(key):
            pass
        return not self._open[key].stripe.unsaved

    def _park(self, key: bytes, resume: int) -> None:
        saved, stripe = self._save(key), self._open.pop(key).stripe
        if saved:
            self._parked[key] = _Parked(stripe.name, stripe.lacking, resume)

    def rest(self) -> None:
        """A pass has ended: what did arrive of its stripes may be all that the store needs."""
        for entry in self._open.values():
            entry.resting = True

    def save(self) -> None:
        for key in self._open:
            self._save(key)

    def discard(self) -> None:
        """Forget this session's packets, and leave those of others."""
        self._open.clear()
        self._parked.clear()
        for key in self.spool.stripes(self._session):
            self.spool.remove(key)

    def work(self, now: float, thorough: bool = False) -> bool:
        """Do a bounded piece of work. False if there was none."""
        for key, entry in list(self._open.items()):
            stripe = entry.stripe
            if stripe.work():
                if stripe.verified:
                    entry.given[:] = False
                return True
            if stripe.damaged:
                self.damaged += 1
                self._drop(key, keep=False)
                return True
            if (stripe.verified or entry.resting) and self._deliver(key, entry):
                return True
            if now - entry.saved_at >= _SAVE_PERIOD:
                if self._save_some(key):
                    return True
                entry.saved_at = now
        return (thorough or now >= self._search_at) and self._fetch_wanted(now)

    def _drop(self, key: bytes, keep: bool) -> None:
        if keep:
            self._save(key)
        else:
            self.spool.remove(key)
        del self._open[key]

    def _deliver(self, key: bytes, entry: _Open) -> bool:
        store, stripe, size = self.store, entry.stripe, self._offer.block_size
        if not store or store.status.room == 0:
            return False
        first, count, _ = stripe.name
        states = np.frombuffer(store.blocks.states(first, count), np.uint8)
        usable = np.frombuffer(stripe.held, bool) & ~entry.given
        due = np.flatnonzero(usable & (states == WANTS))
        due = due[: min(_WRITE_BYTES // size, store.status.room or count)]
        for run in np.split(due, np.flatnonzero(np.diff(due) > 1) + 1) if len(due) else ():
            start, length = int(run[0]), len(run)
            if store.blocks.states(first + start, length).count(WANTS) < length:
                break  # the last write has changed its mind
            entry.given[run] = True
            self.delivered += length * (first >= self._offer.data_start)
            store.write(first + start, stripe.memory[start * size : (start + length) * size])
        if len(due):
            self._open[key] = self._open.pop(key)
        elif not (states == CLOSED).any():
            if stripe.verified or not (states == WANTS).any():
                # After a restart, a store of files starts from the description again.
                self._drop(key, keep=first < self._offer.data_start and bool(self._offer.end))
            elif not self._save_some(key):
                self._park(key, stripe.name.end)
            return True
        return bool(len(due))

    def _fetch_wanted(self, now: float) -> bool:
        """Bring back the first parked stripe that the store has come to want."""
        if not self.store or self.store.status.room == 0:  # it would only push other stripes out
            return False
        find = self.store.blocks.find
        for key, parked in sorted(self._parked.items()):
            name = parked.name
            if find(WANTS, parked.resume, name.end) < name.end:
                self._load(key, name, now, resting=True)
                return True
            if parked.resume < name.end and not self._needed(name):
                del self._parked[key]
                self.spool.remove(key)
        self._search_at = now + _SEARCH_PERIOD + _SEARCH_PERIOD_EACH * len(self._parked)
        return False

    @property
    def waiting_blocks(self) -> int:
        """Data that has arrived, and that the store has yet to get."""
        return sum(
            entry.stripe.name.blocks - entry.stripe.lacking - int(entry.given.sum())
            for entry in self._open.values()
        )

    def missing(self, lanes: list[range]) -> tuple[int, int]:
        """The fewest packets that these blocks still need, and that stripes beyond them do."""
        known = [(each.stripe.name, each.stripe.lacking) for each in self._open.values()]
        known += [(each.name, each.lacking) for each in self._parked.values()]
        within, beyond = sum(map(self._unsettled, lanes)), 0
        for name, lacking in known:
            unsettled = self._unsettled(range(name.first, name.end))
            if any(name.first in lane for lane in lanes):
                within -= max(0, unsettled - lacking)
            else:
                beyond += min(unsettled, lacking)
        return max(0, within), beyond

    def _unsettled(self, blocks: range) -> int:
        ends, states = self._blocks.runs(blocks.start, blocks.stop, len(blocks))
        runs = zip(pairwise([blocks.start, *ends]), states, strict=True)
        return sum(end - start for (start, end), state in runs if state in (WANTS, CLOSED))
