"""The paper's receiver weights, (wants / q) ** n, as whole numbers.

Sums of whole numbers do not depend on their order. So every implementation of a search sees the
same ties, and picks the same packets.
"""

import math

import numpy as np

from idnc_net.coding.state import Floats, State

# An estimate of q can reach zero. A receiver this bad already outweighs all others.
MIN_SUCCESS = 1e-3


def estimate_success(heard: Floats, sent: Floats | float) -> Floats:
    """Each receiver's q, from its counts of packets, by Laplace's rule: never 0, even after few."""
    success: Floats = (np.minimum(heard, sent) + 1) / (sent + 2)
    return success


def heaviest_weight(state: State) -> float:
    """As large as it can be while the sum over all cells stays exact in a float."""
    return 2.0 ** (53 - state.matrix.size.bit_length())


def receiver_weights(state: State, norm: float) -> Floats:
    """Weights from 1 to `heaviest_weight`. None is zero, so a heaviest clique is maximal."""
    need = state.backlog / np.maximum(state.success, MIN_SUCCESS)
    shares = need / (need.max(initial=0) or 1)
    # numpy's own pow can differ in the last bit from the C library's, which compiled code uses.
    powers = np.array([math.pow(share, norm) for share in shares.tolist()])
    weights: Floats = np.maximum(np.floor(powers * heaviest_weight(state)), 1)
    return weights
