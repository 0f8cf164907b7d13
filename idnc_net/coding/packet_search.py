"""The `greedy` policy: a tabu search over sets of packets, for the most weight served."""

import numpy as np

from idnc_net.coding import vertex_search
from idnc_net.coding.layers import without_idle
from idnc_net.coding.state import HAS, WANTS, State
from idnc_net.coding.weights import receiver_weights

# Moves without a new best before the search stops. Up to 150 cost time and saved no packets.
PATIENCE = 8
# Moves for which a flip may not be undone: enough to leave a local optimum by a swap.
TENURE = 3


def pick(state: State, max_packets: int, norm: float) -> list[int]:
    """Add or drop the packet that gains most, also at a loss, and keep the best set seen."""
    weights = receiver_weights(state, norm)
    columns = np.flatnonzero((state.matrix == WANTS).any(axis=0))
    cells = state.matrix[:, columns]
    missing, wanted = (cells != HAS).astype(np.float64), (cells == WANTS).astype(np.float64)
    everyone = weights @ wanted.any(axis=1)
    chosen = np.zeros(len(columns), dtype=bool)
    frozen_until = np.zeros(len(columns), dtype=np.intp)
    best, best_value, best_move, move = chosen.copy(), 0.0, 0, 0
    while best_value < everyone and move - best_move < PATIENCE:
        gaps, wanted_gaps = missing[:, chosen].sum(axis=1), wanted[:, chosen].sum(axis=1)
        served = weights * (gaps == 1) * wanted_gaps
        values = served.sum() + (weights * (gaps == 0)) @ wanted - served @ missing
        # Dropping one of a receiver's two gaps serves it, if it wants the other.
        values[chosen] += (weights * (gaps == 2)) @ (
            missing[:, chosen] * wanted_gaps[:, None] - wanted[:, chosen]
        )
        allowed = (frozen_until <= move) | (values > best_value)
        if chosen.sum() >= max_packets:
            allowed &= chosen
        if not allowed.any():
            break
        flip = np.where(allowed, values, -1).argmax()
        chosen[flip] ^= True
        move += 1
        frozen_until[flip] = move + TENURE
        if values[flip] > best_value:
            best, best_value, best_move = chosen.copy(), values[flip], move
    packets = without_idle(state, columns[best].tolist(), WANTS)
    return vertex_search.search(state, weights[:, None], max_packets, packets)
