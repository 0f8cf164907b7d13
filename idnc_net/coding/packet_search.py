"""The `greedy` policy: a tabu search over sets of packets, for the most weight served."""

from collections.abc import Iterator

import numpy as np

from idnc_net.coding import vertex_search
from idnc_net.coding.layers import without_idle
from idnc_net.coding.state import HAS, WANTS, Cells, Floats, State
from idnc_net.coding.weights import receiver_weights

# Moves without a new peak before a climb stops. Up to 150 cost time and saved no packets.
PATIENCE = 8
# Moves for which a flip may not be undone: enough to leave a local optimum by a swap.
TENURE = 3
# Further climbs, each from another first packet, bring a short frame close to the exact clique.
# In a wide window they save next to nothing, so all climbs together span only this many columns.
CLIMB_COLUMNS = 256
MAX_CLIMBS = 8


def settings(state: State) -> tuple[int, int, int]:
    """Patience, tenure and the number of climbs."""
    return PATIENCE, TENURE, max(1, min(MAX_CLIMBS, CLIMB_COLUMNS // (state.matrix.shape[1] or 1)))


def pick(state: State, max_packets: int, norm: float) -> list[int]:
    weights = receiver_weights(state, norm)
    columns = np.flatnonzero((state.matrix == WANTS).any(axis=0))
    cells = state.matrix[:, columns]
    missing, wanted = (cells != HAS).astype(np.float64), (cells == WANTS).astype(np.float64)
    everyone = weights @ wanted.any(axis=1)
    tried = np.zeros(len(columns), dtype=bool)
    best, best_value = columns, 0.0
    for _ in range(settings(state)[2]):
        for value, chosen in _climb(missing, wanted, weights, max_packets, tried):
            if value > best_value:
                best, best_value = columns[chosen], value
            if best_value == everyone:
                break
    packets = without_idle(state, best.tolist(), WANTS)
    return vertex_search.search(state, weights[:, None], max_packets, packets)


def _climb(
    missing: Floats, wanted: Floats, weights: Floats, max_packets: int, tried: Cells
) -> Iterator[tuple[float, Cells]]:
    """Add or drop the packet that gains most, also at a loss. The first is marked in `tried`."""
    chosen = np.zeros_like(tried)
    frozen_until = tried.astype(np.intp)
    peak, peak_move, move = 0.0, 0, 0
    while move - peak_move < PATIENCE:
        gaps, wanted_gaps = missing[:, chosen].sum(axis=1), wanted[:, chosen].sum(axis=1)
        served = weights * (gaps == 1) * wanted_gaps
        values = served.sum() + (weights * (gaps == 0)) @ wanted - served @ missing
        # Dropping one of a receiver's two gaps serves it, if it wants the other.
        values[chosen] += (weights * (gaps == 2)) @ (
            missing[:, chosen] * wanted_gaps[:, None] - wanted[:, chosen]
        )
        allowed = (frozen_until <= move) | ((values > peak) & (move > 0))
        if chosen.sum() >= max_packets:
            allowed &= chosen
        if not allowed.any():
            return
        flip = np.where(allowed, values, -1).argmax()
        tried[flip] |= move == 0
        chosen[flip] ^= True
        move += 1
        frozen_until[flip] = move + TENURE
        if values[flip] > peak:
            peak, peak_move = values[flip], move
            yield peak, chosen
