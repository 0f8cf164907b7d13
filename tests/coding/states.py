"""States for the property tests."""

import numpy as np
from hypothesis import strategies as st

from idnc_net.coding.state import HAS, IN_FLIGHT, LACKS, WANTS, State


def random_state(seed, receivers, packets, loss, equal=False):
    """With `equal`, weights are close, which is where ties and pruning matter."""
    random = np.random.default_rng(seed)
    shares = [1 - loss, 0.7 * loss, 0.2 * loss, 0.1 * loss]
    matrix = random.choice([HAS, WANTS, LACKS, IN_FLIGHT], (receivers, packets), p=shares)
    matrix[random.integers(receivers), random.integers(packets)] = WANTS
    if equal:
        return State(matrix, np.full(receivers, 0.9), np.full(receivers, 5000))
    return State(matrix, random.choice([0.5, 0.8, 0.9, 1.0], receivers))


def states(receivers, packets):
    return st.builds(
        random_state,
        st.integers(0, 2**32),
        st.sampled_from(range(receivers, 0, -1)),
        st.sampled_from(range(packets, 0, -1)),
        st.sampled_from([0.25, 0.1, 0.4, 0.7]),
        st.booleans(),
    )


norms = st.sampled_from([3, 0, 1, 2.5, 10])
