"""The blocks of a feed: those that wait to be sent, and those that may still be repaired."""

from collections import deque
from typing import NamedTuple

from idnc_net.protocol.live import packets
from idnc_net.protocol.live.packets import GROUP, MAX_BLOCKS, Position


class Block(NamedTuple):
    data: bytes
    born: float  # when its message was published
    message: int  # that message's number
    opens: bool  # it is the message's first piece


class History:
    def __init__(self) -> None:
        self.blocks: dict[int, Block] = {}  # from the start of the group of `oldest`, to `head`
        self.oldest = self.head = 0
        self.waiting: deque[Block] = deque()
        self.published = self.dropped = 0
        self.newest_born = 0.0

    def add(self, message: bytes, block_size: int, now: float) -> None:
        if len(self.waiting) >= MAX_BLOCKS:
            self.skip()
            return
        for at, data in enumerate(packets.split(message, now, block_size)):
            self.waiting.append(Block(data, now, self.published, not at))
        self.published += 1

    def skip(self) -> None:
        self.published += 1
        self.dropped += 1

    def drop_waiting(self, born_before: float, begun_before: float) -> None:
        """A message that has begun to leave gets the second, longer time."""
        waiting = self.waiting
        while waiting and waiting[0].born < (born_before if waiting[0].opens else begun_before):
            message = waiting[0].message
            while waiting and waiting[0].message == message:
                waiting.popleft()
            self.dropped += 1

    def take(self) -> tuple[int, bytes]:
        """The next block, which is now being sent, and its number."""
        block = self.blocks[self.head] = self.waiting.popleft()
        self.newest_born = block.born
        self.head += 1
        return self.head - 1, block.data

    def expire(self, born_before: float) -> None:
        while self.oldest < self.head and (
            self.blocks[self.oldest].born < born_before or self.head - self.oldest > MAX_BLOCKS
        ):
            self.oldest += 1
            if self.oldest % GROUP == 0:
                for number in range(self.oldest - GROUP, self.oldest):
                    del self.blocks[number]

    def position(self, number: int) -> Position:
        """For a block from `oldest` to `head`."""
        block = self.blocks.get(number) or (self.waiting[0] if self.waiting else None)
        return Position(number, block.message + (not block.opens) if block else self.published)
