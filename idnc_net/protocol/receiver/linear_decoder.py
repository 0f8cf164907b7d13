"""Keeps linear repair rows until a group can be solved, and counts what each group lacks.

A group is a run of blocks, and a row is a random linear combination of them all. Any independent
rows restore as many missing blocks, whichever those are. So a report gives a count for such a
group, in place of its holes. Groups that would be costly to solve are left to XOR repair.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Protocol

import numpy as np

from idnc_net.coding import linear
from idnc_net.protocol.blocks.blockmap import CLOSED, HAS, LACKS, WANTS, BlockMap
from idnc_net.protocol.contracts.store import Unreadable
from idnc_net.protocol.wire.headers import Buffer, Combinations, Malformed
from idnc_net.protocol.wire.messages import Offer
from idnc_net.protocol.wire.report import MAX_COUNTS, Count

# For the rows and equations of all open groups. Whatever does not fit is left to XOR repair.
_MEMORY = 16 << 20
# Long runs are cheaper to ask for by number: they need no solving, and XORs can serve several.
_LONG_RUN = bytes((WANTS,)) * 48
# Bounds a report's work where many groups are not worth counting.
_MAX_STEPS = 4 * MAX_COUNTS


class Held(Protocol):
    """The blocks that a receiver has, wherever it keeps them."""

    def read(self, first: int, count: int) -> list[Buffer]:
        """In pieces, with anything in the place of blocks that are not held."""

    def keep(self, blocks: Sequence[int], data: Buffer) -> None: ...


class _Group:
    def __init__(self, states: bytes, block_size: int) -> None:
        self.states = states  # as the equations know them
        self.equations = linear.Decoder(_missing(states), block_size)
        self.memory = _memory(states, block_size)


def _missing(states: bytes) -> list[int]:
    columns: list[int] = np.flatnonzero(np.frombuffer(states, np.uint8) != HAS).tolist()
    return columns


def _memory(states: bytes, block_size: int) -> int:
    missing = len(states) - states.count(HAS)
    return missing * (block_size + 2 * missing)


def _worth_solving(states: bytes) -> bool:
    """Every block that is not held costs a row, whether or not it is wanted."""
    wants = states.count(WANTS)
    scattered = wants > 0 and _LONG_RUN not in states and states.count(HAS) >= len(states) // 4
    return scattered and CLOSED not in states and states.count(LACKS) <= wants


class LinearDecoder:
    def __init__(self, blocks: BlockMap, held: Held, offer: Offer, group: int) -> None:
        self._blocks = blocks
        self._held = held
        self._start = offer.data_start
        self._limit = 1 << 48 if offer.end is None else offer.end
        self._size = offer.block_size
        self._width = group
        self._groups: dict[int, _Group] = {}
        self._doubted_end = 0

    def group_start(self, block: int) -> int:
        return block if block < self._start else block - (block - self._start) % self._width

    def take(self, rows: Combinations) -> None:
        first, width, seeds, payloads = rows
        inside = self._start <= first < first + width <= self._limit
        if not inside or width > self._width or first != self.group_start(first):
            raise Malformed("a row of no group")
        group = self._groups.get(first)
        if group is None or len(group.states) != width:
            group = self._open(first, bytes(self._blocks.states(first, width)))
        if group:
            group.equations.add_rows(seeds, width, payloads)
            if not group.equations.lacking:
                self._tend(first, group)

    def _may_solve(self, first: int, states: bytes) -> bool:
        """One rule for counting and for opening: a counted group is asked for in no other way."""
        return first >= self._doubted_end and _worth_solving(states)

    def _open(self, first: int, states: bytes) -> _Group | None:
        """Older groups go first, so that one always makes progress."""
        if not self._may_solve(first, states):
            return None
        groups = self._groups
        groups.pop(first, None)
        excess = (
            _memory(states, self._size) + sum(each.memory for each in groups.values()) - _MEMORY
        )
        while groups and (excess > 0 or len(groups) >= MAX_COUNTS):
            if max(groups) < first:
                return None
            excess -= groups.pop(max(groups)).memory
        groups[first] = _Group(states, self._size)
        return groups[first]

    def tend(self) -> None:
        """Take note of blocks that came in other packets, or were given up."""
        for first, group in list(self._groups.items()):
            self._tend(first, group)

    def _tend(self, first: int, group: _Group) -> None:
        states = bytes(self._blocks.states(first, len(group.states)))
        if states != group.states:
            before, missing = set(_missing(group.states)), set(_missing(states))
            if WANTS not in states or CLOSED in states or not missing <= before:
                del self._groups[first]
                return
            for column in sorted(before - missing):
                group.equations.add_block(column)
            group.states = states
        if not group.equations.lacking:
            del self._groups[first]
            with suppress(Unreadable):  # the next report has the group's new state
                self._solve(first, group)

    def _solve(self, first: int, group: _Group) -> None:
        holes, found = group.equations.solve(self._held.read(first, len(group.states)))
        self._held.keep([first + column for column in holes], found.reshape(-1).data)

    def distrust(self, end: int) -> None:
        """Blocks below `end` have failed a hash, and a row may be the cause.

        Their groups are left to XOR repair: one bad block spoils every solved hole, so two frames
        of a group could spoil each other by turns.
        """
        self._groups.clear()
        self._doubted_end = end

    def counts(self, last: int) -> list[Count]:
        """The oldest groups that are worth solving, as many as there is room for.

        `last` is where the last group ends, or 0 if that is not known.
        """
        counts: list[Count] = []
        room = _MEMORY
        for first, states in self._damaged(last):
            group = self._groups.get(first)
            if group and len(group.states) == len(states):
                lacking, memory = group.equations.lacking, group.memory
            elif self._may_solve(first, states):
                lacking, memory = len(states) - states.count(HAS), _memory(states, self._size)
            else:
                continue
            room -= memory
            if room < 0 or len(counts) == MAX_COUNTS:
                break
            counts.append(Count((first - self._start) // self._width, first, len(states), lacking))
        return counts

    def _damaged(self, last: int) -> Iterator[tuple[int, bytes]]:
        """Groups with wants. The newest is left out while more of it may be on its way."""
        find, at, end = self._blocks.find, self._start, min(last or self._limit, self._limit)
        for _ in range(_MAX_STEPS):
            want = find(WANTS, at, end)
            held = find(HAS, self.group_start(want), end)
            if end in (want, held):
                return
            first = self.group_start(held)
            at = min(end, first + self._width)
            if find(HAS, at, end) == end and at != last:
                return
            yield first, bytes(self._blocks.states(first, at - first))
