"""The policies that the others are measured against."""

from __future__ import annotations  # or naming Generator would import numpy.random

import numpy as np

from idnc_net.coding.layers import LAYERS
from idnc_net.coding.state import HAS, WANTS, State


def pick_uncoded(state: State, max_packets: int) -> list[int]:
    """Plain retransmission of the first packet that someone wants."""
    return [int((state.matrix == WANTS).any(axis=0).argmax())]


def pick_random(state: State, max_packets: int, random: np.random.Generator) -> list[int]:
    """A maximal clique: each vertex in random order, primary first, joins if it can."""
    missing = [
        int.from_bytes(row.tobytes(), "little")
        for row in np.packbits(state.matrix != HAS, axis=1, bitorder="little")
    ]
    packets: set[int] = set()
    chosen = closed = 0  # bitsets: the packets, and those that a member of the clique misses
    for layer in LAYERS:
        for cell in random.permutation(np.flatnonzero(state.matrix == layer)).tolist():
            receiver, packet = divmod(cell, state.matrix.shape[1])
            bit = 1 << packet
            if missing[receiver] & chosen & ~bit:
                continue
            if chosen & bit or not (closed & bit or len(packets) == max_packets):
                packets.add(packet)
                chosen |= bit
                closed |= missing[receiver]
    return sorted(packets)
