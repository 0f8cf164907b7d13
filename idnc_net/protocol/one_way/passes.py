"""A pass: a stripe of data and one of its description, merged, each followed by its parity."""

from collections.abc import Sequence
from random import Random

import numpy as np
from numpy.typing import NDArray

from idnc_net.coding import linear
from idnc_net.coding.gf256 import Matrix
from idnc_net.protocol.one_way import packets
from idnc_net.protocol.one_way.packets import StripeName
from idnc_net.protocol.one_way.parity import Protection, group_packets, pass_packets

# Packets are made this many for each group at a time: a few milliseconds of arithmetic.
_ROWS = 16
# A description up to this share of its pass also goes ahead of it, so that receivers start early.
_LEAD_SHARE, _LEAD_RISK = 0.02, 0.01
_INDEX = slice(packets.NAME_SIZE, packets.NAME_SIZE + packets.INDEX_SIZE)


class Seeds:
    """Hands out parity numbers. They start at random, so that another run's parity is new too."""

    def __init__(self, random: Random) -> None:
        self._next = random.randrange(packets.INDEX_LIMIT // 2)

    def offset(self, count: int, groups: int) -> int:
        """What to add to `count` positions to make them fresh, leaving each in its group."""
        if self._next + count + groups > packets.INDEX_LIMIT:
            self._next = 0
        offset = self._next + -self._next % groups
        self._next = offset + count
        return offset


class _Encoder:
    """A stripe's packets, without their common headers."""

    def __init__(self, name: StripeName, blocks: Matrix, total: int, seeds: Seeds, random: Random):
        self._name, self._blocks = name, blocks
        self._groups = packets.groups_for(name.blocks)
        self._offset = seeds.offset(total, self._groups)
        # Each turn has one packet of every group. In a fixed order, a filter that drops every
        # tenth packet would strike the same groups each time.
        turns = np.arange(total, dtype=np.int64).reshape(-1, self._groups)
        self._unmade = np.random.default_rng(random.getrandbits(64)).permuted(turns, axis=1).ravel()
        self._ready = np.empty((0, _INDEX.stop + blocks.shape[1]), np.uint8)

    def _make(self, positions: NDArray[np.int64]) -> Matrix:
        size, groups = self._blocks.shape[1], self._groups
        plain = positions < self._name.blocks
        indexes = np.where(plain, positions, positions + self._offset)
        bodies = np.empty((len(positions), _INDEX.stop + size), np.uint8)
        bodies[:, : _INDEX.start] = np.frombuffer(self._name.pack(), np.uint8)
        bodies[:, _INDEX] = indexes.astype(">u4").view(np.uint8).reshape(-1, packets.INDEX_SIZE)
        payloads = bodies[:, _INDEX.stop :]
        payloads[plain] = self._blocks[positions[plain]]
        for group in set((positions[~plain] % groups).tolist()):
            rows = ~plain & (positions % groups == group)
            members = np.ascontiguousarray(self._blocks[group::groups])
            payloads[rows] = linear.encode(members, size, indexes[rows].tolist())
        return bodies

    def take(self, count: int) -> Matrix:
        if len(self._ready) < count:
            step = max(count, _ROWS * max(self._groups, 4))
            positions, self._unmade = self._unmade[:step], self._unmade[step:]
            self._ready = np.concatenate((self._ready, self._make(positions)))
        taken, self._ready = self._ready[:count], self._ready[count:]
        return taken


class Pass:
    def __init__(
        self,
        stripes: Sequence[tuple[StripeName, Matrix, Protection]],
        seeds: Seeds,
        random: Random,
    ) -> None:
        """Of two stripes, the first is the description."""
        self.blocks = sum(name.blocks for name, _, _ in stripes)
        totals = pass_packets([(name.blocks, protection) for name, _, protection in stripes])
        moments = np.concatenate([(np.arange(total) + 0.5) / total for total in totals])
        owners = np.repeat(np.arange(len(totals)), totals)[np.argsort(moments, kind="stable")]
        first = stripes[0][0]
        if first.first == 0 and first.blocks <= _LEAD_SHARE * self.blocks:
            lead = group_packets(first.blocks, Protection(stripes[1][2].loss, _LEAD_RISK))
            owners = np.concatenate((np.zeros(lead, owners.dtype), owners))
            totals[0] += lead
        self.packets = len(owners)
        self._owners = owners
        self._encoders = [
            _Encoder(name, blocks, total, seeds, random)
            for (name, blocks, _), total in zip(stripes, totals, strict=True)
        ]

    @property
    def left(self) -> int:
        return len(self._owners)

    def take(self, limit: int) -> Matrix:
        """The bodies of the next packets."""
        owners, self._owners = self._owners[:limit], self._owners[limit:]
        parts = [
            encoder.take(int(np.count_nonzero(owners == number)))
            for number, encoder in enumerate(self._encoders)
        ]
        if len(parts[-1]) == len(owners):
            return parts[-1]
        bodies = np.empty((len(owners), parts[0].shape[1]), np.uint8)
        for number, part in enumerate(parts):
            bodies[owners == number] = part
        return bodies
