"""The paper's maximum weight vertex search, on matrices in place of an adjacency list."""

from collections.abc import Sequence

import numpy as np

from idnc_net.coding.layers import LAYERS, candidates
from idnc_net.coding.state import HAS, WANTS, Floats, State
from idnc_net.coding.weights import receiver_weights


def weighted_degrees(has: Floats, weights: Floats) -> Floats:
    """For each cell, the weight of its neighbours. `weights` is zero where there is no vertex."""
    same_packet = weights.sum(axis=0) - weights
    receivers, packets = has.shape
    # Both orders give the same product. The smaller intermediate is the quicker.
    crosswise = (has @ weights.T) @ has if receivers < packets else has @ (weights.T @ has)
    degrees: Floats = same_packet + crosswise
    return degrees


def search(state: State, weights: Floats, max_packets: int, start: Sequence[int] = ()) -> list[int]:
    """Grow `start` into a maximal clique. `weights` has a value for each cell, or for each row.

    Ties go to the heavier vertex, then the lower receiver, then the lower packet.
    """
    packets = list(start)
    for layer in LAYERS:
        live = candidates(state, packets, layer)
        columns = np.flatnonzero(live.any(axis=0))
        if not len(columns):
            continue
        has = (state.matrix[:, columns] == HAS).astype(np.float64)
        own = (live * weights)[:, columns]
        chosen = np.zeros(live.shape[1], dtype=bool)
        chosen[packets] = True
        while len(packets) < max_packets:
            rows, kept = own.any(axis=1), own.any(axis=0)
            has, own, columns = has[rows][:, kept], own[rows][:, kept], columns[kept]
            if chosen[columns].all():
                break  # what is left is a clique, and adds no packet
            scores = own * weighted_degrees(has, own)
            row, place = divmod(int((own * (scores == scores.max())).argmax()), len(columns))
            same_packet = own[:, place].copy()
            own *= has[:, place, None] * has[row]
            own[:, place] = same_packet
            own[row] = 0
            if not chosen[columns[place]]:
                chosen[columns[place]] = True
                packets.append(int(columns[place]))
    return sorted(packets)


def pick_by_need(state: State, max_packets: int, norm: float) -> list[int]:
    return search(state, receiver_weights(state, norm)[:, None], max_packets)


def pick_by_degree(state: State, max_packets: int) -> list[int]:
    """The paper's heuristic for a maximum clique: a vertex weighs its primary degree."""
    has, wants = ((state.matrix == cell).astype(np.float64) for cell in (HAS, WANTS))
    # A vertex without neighbours must still be there to be picked.
    return search(state, np.maximum(weighted_degrees(has, wants), 0.5), max_packets)
