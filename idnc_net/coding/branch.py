"""Branch and bound over sets of packets, for the set that serves the most weight.

A receiver is free while it holds every chosen packet, and served while it misses exactly one, which
is of use to it. A further packet gains the free receivers that can use it, and loses the served
ones that miss it. So no set that contains it can be worth more than the present value, less that
loss, plus every free receiver that the remaining packets can reach.
"""

from operator import getitem

import numpy as np
from numpy.typing import NDArray

Bitsets = NDArray[np.uint64]  # over receivers, along the last axis

_BITS_OF_BYTES = np.arange(256) >> np.arange(8)[:, None] & 1


def heaviest_set(
    missing: Bitsets,
    useful: Bitsets,
    served: Bitsets,
    weights: NDArray[np.int64],
    max_packets: int,
    budget: int,
) -> list[int] | None:
    """The best rows of `missing`, or None after weighing `budget` words. `weights` fills words."""
    misses, uses = ([_integer(row) for row in rows] for rows in (missing, useful))
    tables = (weights.reshape(-1, 8) @ _BITS_OF_BYTES).tolist()
    best: list[int] = []
    best_value = 0

    def weigh(receivers: int) -> int:
        total: int = sum(map(getitem, tables, receivers.to_bytes(len(tables), "little")))
        return total

    # Each entry: an upper bound, the set, its value, free, served, and the packets left to try.
    everyone = (1 << len(weights)) - 1
    start = _integer(served)
    stack = [(weigh(everyone), best, 0, everyone & ~start, start, list(range(len(misses))))]
    while stack:
        bound, chosen, value, free, serving, packets = stack.pop()
        if bound <= best_value:
            continue
        budget -= len(packets) * len(served)
        if budget < 0:
            return None
        options, reachable = [], 0
        for packet in packets:
            if gained := uses[packet] & free:
                reachable |= gained
                gain, loss = weigh(gained), weigh(misses[packet] & serving)
                options.append((gain + loss, -packet, gain, loss))
                if value + gain - loss > best_value:
                    best, best_value = [*chosen, packet], value + gain - loss
        if len(chosen) + 1 >= max_packets:
            continue
        spare = value + weigh(reachable) - best_value
        later: list[int] = []
        reachable = 0
        # The packet that touches most weight is pushed last, so it is tried first.
        for _, negated, gain, loss in sorted(option for option in options if option[3] < spare):
            packet = -negated
            reachable |= uses[packet] & free
            stack.append(
                (
                    value - loss + weigh(reachable),
                    [*chosen, packet],
                    value + gain - loss,
                    free & ~misses[packet],
                    serving & ~misses[packet] | uses[packet] & free,
                    later,
                )
            )
            later = [packet, *later]
    return best


def _integer(bitset: Bitsets) -> int:
    return int.from_bytes(bitset.astype("<u8").tobytes(), "little")
