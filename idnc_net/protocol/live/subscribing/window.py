"""A receiver's blocks of one feed, and the messages that they make. Times are the sender's.

A cursor passes each block once it is here or given up. A hole's own birth is unknown, so it is
given up at the deadline of the next block that is known, which is the last moment that harms none.
"""

from collections import deque
from math import inf
from typing import NamedTuple

from idnc_net.protocol.live import packets
from idnc_net.protocol.live.packets import GROUP, MAX_BLOCKS, MAX_PIECES, BlockCounts, Position


class Message(NamedTuple):
    data: bytes
    born: float
    repaired: bool


class FeedWindow:
    def __init__(self, first: Position, *, ordered: bool) -> None:
        self.blocks: dict[int, bytes] = {}
        self.holes: dict[int, float] = {}  # ascending, each with the latest that it can be born
        self.ready: deque[Message] = deque()
        self.head = self.cursor = first.block
        self.start = first.block  # from here on, no block was given up
        self.late = self.lost = 0  # messages, since they were last collected
        self._ordered = ordered
        self._first = self._kept = first.block
        self._settled = first  # each message before this has been counted
        self._whole: set[int] = set()  # the later messages that are whole, by their first blocks
        self._held: dict[int, Message] = {}  # those behind a hole, by their last blocks
        self._repaired: set[int] = set()
        self._missed = self._given_up = 0

    @property
    def counts(self) -> BlockCounts:
        return BlockCounts(self.head - self._first, self._missed, self._given_up)

    @property
    def oldest_hole_born(self) -> float:
        return self.holes.get(self.cursor, inf)

    def extend(self, head: int, born: float) -> None:
        """The blocks before `head` exist, and were born by `born`."""
        if head > self.head:
            self._missed += head - self.head
            self._skip_to(head - MAX_BLOCKS)
            self.holes.update(dict.fromkeys(range(self.head, head), born))
            self.head = head

    def add(self, number: int, padded: bytes, cutoff: float, *, repaired: bool) -> bool:
        """False if it is not new, or is too old. A message born before `cutoff` is late."""
        if number in self.blocks or number < self._kept:
            return False
        block, born, piece, pieces = packets.unpack_block(padded, cutoff)
        if number >= self.head:
            self.extend(number, born)
            if number - self._kept >= MAX_BLOCKS:
                self._skip_to(number + 1 - MAX_BLOCKS)
            self.head, self._missed = number + 1, self._missed + repaired
        elif self.holes.pop(number, None) is not None:
            before = number - 1
            while self.holes.get(before, -inf) > born:
                self.holes[before], before = born, before - 1
        self.blocks[number] = block
        if repaired:
            self._repaired.add(number)
        span = range(number - piece, number - piece + pieces)
        try:
            if pieces == 1 or all(each in self.blocks for each in reversed(span)):
                self._complete(span, born, number < self.cursor or born < cutoff)
        finally:
            self._advance()
        return True

    def _complete(self, span: range, born: float, late: bool) -> None:
        data = packets.join([self.blocks[each] for each in span])
        if span[0] < self._settled.block:
            return  # it has been counted as lost
        self._whole.add(span[0])
        message = Message(data, born, not self._repaired.isdisjoint(span))
        if late:
            self.late += 1
        elif self._ordered:
            self._held[span[-1]] = message
        else:
            self.ready.append(message)

    def _advance(self) -> None:
        while self.cursor < self.head and self.cursor not in self.holes:
            if message := self._held.pop(self.cursor, None):
                self.ready.append(message)
            self.cursor += 1

    def expire(self, cutoff: float) -> None:
        while self.oldest_hole_born < cutoff:
            self._give_up()

    def _give_up(self) -> None:
        del self.holes[self.cursor]
        self._given_up += 1
        self.start = self.cursor + 1
        self._advance()

    def _skip_to(self, block: int) -> None:
        """Give up all before it, however far ahead that is."""
        while self.cursor < min(block, self.head):
            self._give_up()
        if block > self.head:
            self._given_up += block - self.head
            self.head = self.cursor = self.start = block
        if block > self._kept + MAX_PIECES + GROUP:
            self._forget(block)

    def _forget(self, block: int) -> None:
        """A message or a group may have begun before it."""
        end = block - MAX_PIECES
        far = end - self._kept > len(self.blocks)
        for number in (
            [each for each in self.blocks if each < end] if far else range(self._kept, end)
        ):
            self.blocks.pop(number, None)
            self._repaired.discard(number)
        self._kept = max(self._kept, end)
        if len(self._whole) > 2 * MAX_BLOCKS:  # no beacon has come to settle them
            whole = self._count_whole(block)
            self._settled = Position(block, self._settled.messages + whole)

    def _count_whole(self, block: int) -> int:
        count = len(self._whole)
        self._whole = {first for first in self._whole if first >= block}
        return count - len(self._whole)

    def settle(self, oldest: Position) -> None:
        """Nothing before this can come any more, so what is not whole there is lost."""
        if oldest.block >= self._settled.block:
            self._skip_to(oldest.block)
            begun = oldest.messages - self._settled.messages
            self.lost += max(0, begun - self._count_whole(oldest.block))
            self._settled = Position(oldest.block, max(oldest.messages, self._settled.messages))

    def known_from(self) -> int:
        """From here to `head`, each block is held or is a hole that is still wanted."""
        return max(self.start, self._settled.block // GROUP * GROUP, self.head - MAX_BLOCKS)

    def flush(self) -> None:
        """Give up every hole."""
        self._skip_to(self.head)
