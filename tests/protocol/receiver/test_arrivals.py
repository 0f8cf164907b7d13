"""Counting and dropping transmissions."""

from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.protocol.receiver.arrivals import Arrivals
from idnc_net.protocol.receiver.loss_model import LossModel


@given(st.lists(st.integers(0, 60), min_size=1, max_size=100))
def test_arrivals_count_each_number_once(numbers):
    arrivals = Arrivals(0)
    for number in numbers:
        arrivals.note(number, 1, 0.0)
    assert (arrivals.heard, arrivals.highest) == (len(set(numbers)), max(numbers))


def test_a_gap_is_not_settled_while_reordering_may_fill_it():
    arrivals = Arrivals(0)
    for number, now in [(1, 0.0), (0, 0.02), (5, 1.0)]:
        arrivals.note(number, 1, now)
    assert (arrivals.settled(1.01), arrivals.settled(1.03)) == (1, 5)


@pytest.mark.parametrize(("burst", "length"), [(None, 1.25), (8, 8)])
def test_artificial_loss_has_the_stated_rate_and_bursts(burst, length):
    model = LossModel(Random(1), 0.2, burst)
    drops = np.array([model.drops() for _ in range(200_000)])
    assert drops.mean() == pytest.approx(0.2, rel=0.05)
    assert drops.sum() / (drops[1:] & ~drops[:-1]).sum() == pytest.approx(length, rel=0.05)


def test_reordering_is_not_counted_as_loss():
    arrivals = Arrivals(0)
    for number, now in [(1, 0.0), (0, 0.02), (5, 1.0)]:
        arrivals.note(number, 1, now)
    assert (arrivals.counts(1.01), arrivals.counts(1.03)) == ((6, 0), (3, 1))
