"""Turns a fuzzer's bytes into decisions. Zero bytes, and no bytes, choose what is well-behaved."""

from collections.abc import Sequence
from typing import TypeVar

import msgpack

T = TypeVar("T")

# Around the widths of the wire's fields, of numpy's integers and of msgpack's.
EDGES = [
    0,
    1,
    *((1 << bits) + step for bits in (14, 16, 31, 32, 44, 48, 62) for step in (-1, 0, 1)),
]
EDGES += [(1 << 63) - 1, (1 << 64) - 1]
TEXTS = ("name", "", "\x1b[2J", "a\r\nb", "\x00", "\x9b", "\u202e", "\U0001f600" * 60, "\x01" * 300)
# One choice in this many is hostile. The calm inputs get far; the wild ones combine faults.
_RARITIES = (64, 32, 12, 128)
# Deeper than any message of the protocol.
_MAX_DEPTH = 3


class Choices:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0
        self._rarity = self.pick(_RARITIES)

    @property
    def spent(self) -> bool:
        return self._at >= len(self._data)

    def take(self, count: int) -> bytes:
        self._at += count
        return self._data[self._at - count : self._at]

    def rest(self) -> bytes:
        return self.take(len(self._data))

    def below(self, limit: int) -> int:
        return int.from_bytes(self.take(((limit - 1).bit_length() + 7) // 8)) % max(1, limit)

    def pick(self, options: Sequence[T]) -> T:
        return options[self.below(len(options))]

    def flag(self) -> bool:
        return bool(self.below(2))

    def rarely(self) -> bool:
        return self.below(self._rarity) == self._rarity - 1

    def number(self, usual: int) -> int:
        """Mostly `usual`; otherwise just beside it, far behind it, or at an edge."""
        if not self.rarely():
            return usual
        if self.flag():
            return self.pick(EDGES)
        return self.below(usual + 1) if self.flag() else max(0, usual + self.below(5) - 2)

    def value(self, depth: int = 0) -> object:
        """Anything that msgpack can carry."""
        match self.below(7 if depth < _MAX_DEPTH else 5):
            case 0:
                return self.pick(EDGES)
            case 1:
                return self.pick(TEXTS)
            case 2:
                return self.take(self.below(20))
            case 3:
                return self.pick((None, True, -1, -(1 << 63), float("nan"), float("inf")))
            case 4:
                return self.pick((msgpack.ExtType(1, b""), msgpack.Timestamp(1 << 62)))
            case 5:
                return [self.value(depth + 1) for _ in range(self.below(9))]
        return {self.pick(TEXTS): self.value(depth + 1)}

    def reshaped(self, value: object) -> object:
        """A msgpack value with one part, at any depth, replaced or left out."""
        if isinstance(value, dict) and value and not self.rarely():
            key = self.pick(list(value))
            others = {name: item for name, item in value.items() if name != key}
            return others if self.rarely() else {**others, key: self.reshaped(value[key])}
        if isinstance(value, list) and value and not self.rarely():
            at = self.below(len(value))
            return [*value[:at], self.reshaped(value[at]), *value[at + 1 :]]
        return self.value()

    def damaged(self, data: bytes) -> bytes:
        """With a few bytes replaced, or cut short."""
        at = self.below(len(data) + 1)
        patch = self.take(1 + self.below(4))
        return data[:at] if self.rarely() else data[:at] + patch + data[at + len(patch) :]

    def message(self, packed: bytes) -> bytes:
        """A packed control message: mostly as it is, otherwise of another shape, or damaged."""
        if not self.rarely():
            return packed
        if self.rarely():
            return self.damaged(packed)
        return bytes(msgpack.packb(self.reshaped(msgpack.unpackb(packed))))
