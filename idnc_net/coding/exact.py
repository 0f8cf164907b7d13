"""The paper's exact policies: a maximum weight clique of the primary layer, then the secondary."""

import numpy as np

from idnc_net.coding import branch, native
from idnc_net.coding.layers import LAYERS, candidates, without_idle
from idnc_net.coding.state import HAS, Cells, State
from idnc_net.coding.weights import receiver_weights

# Budgets count the 64-receiver words weighed for one layer, at some 25 ns each.
WIRE_BUDGET = 40_000  # about 1 ms: as long as a dozen packets take at 100 Mbit/s
STUDY_BUDGET = 1_000_000_000  # about half a minute: the problem is NP-hard, and must not hang
PORTABLE_SLOWDOWN = 50  # divides a budget, so that plain Python gives up about as soon


def pick(state: State, max_packets: int, norm: float, budget: int) -> list[int] | None:
    """The packets of a heaviest clique, or None if the budget runs out. Norm 0 counts vertices."""
    if native.AVAILABLE:
        from idnc_net.coding._branch import heaviest_set
    else:
        heaviest_set, budget = branch.heaviest_set, budget // PORTABLE_SLOWDOWN
    weights = receiver_weights(state, norm)
    packets: list[int] = []
    for layer in LAYERS:
        live = candidates(state, packets, layer)
        rows = np.flatnonzero(live.any(axis=1))
        served = np.asarray(live[rows][:, packets].any(axis=1))
        live[:, packets] = False
        columns = np.flatnonzero(live.any(axis=0))
        if not len(columns) or len(packets) == max_packets:
            continue
        padded = np.zeros(-(-len(rows) // 64) * 64, np.int64)
        padded[: len(rows)] = weights[rows]
        found = heaviest_set(
            _bitsets(state.matrix[rows].T[columns] != HAS),
            _bitsets(live[rows].T[columns]),
            _bitsets(served[None])[0],
            padded,
            max_packets - len(packets),
            budget,
        )
        if found is None:
            return None
        packets = sorted({*packets, *without_idle(state, packets + columns[found].tolist(), layer)})
    return packets


def _bitsets(cells: Cells) -> branch.Bitsets:
    packed = np.packbits(cells, axis=1, bitorder="little")
    words = np.zeros((len(cells), -(-packed.shape[1] // 8) * 8), np.uint8)
    words[:, : packed.shape[1]] = packed
    return words.view("<u8").astype(np.uint64, copy=False)
