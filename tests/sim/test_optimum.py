import numpy as np
import pytest

from idnc_net.coding.schedulers import NAMES, make_scheduler
from idnc_net.coding.state import State
from idnc_net.errors import UsageError
from idnc_net.sim import slotted
from idnc_net.sim.model import Frame, Model, receptions
from idnc_net.sim.optimum import optimal_delay, policy_delay
from idnc_net.sim.stats import estimate


def test_cases_with_a_closed_form():
    assert optimal_delay(State([[0, -1]], [0.5])) == 0
    assert optimal_delay(State([[1, 1, 1]], [0.6])) == pytest.approx(3 / 0.6)
    pair = State([[1, 0], [0, 1]], [0.5, 0.8])
    slower_of_two = 1 / 0.5 + 1 / 0.8 - 1 / (1 - 0.5 * 0.2)
    assert optimal_delay(pair) == pytest.approx(slower_of_two)
    assert policy_delay(pair, "rnc") == pytest.approx(slower_of_two)
    assert policy_delay(pair, "uncoded") == pytest.approx(1 / 0.5 + 1 / 0.8)


def test_three_receivers_that_each_miss_two_of_three_packets_need_an_extra_slot():
    state = State([[1, 1, 0], [0, 1, 1], [1, 0, 1]], [1, 1, 1])
    assert (optimal_delay(state), policy_delay(state, "rnc")) == (3, 2)


@pytest.mark.parametrize("demand", [1, 0.6])
def test_no_policy_beats_the_optimum_and_some_fall_short(demand):
    gaps = []
    for index in range(6):
        state = Frame(Model(4, 4, 0.35, 0.15, demand), 1, index).state
        best = optimal_delay(state)
        gaps += [policy_delay(state, name) - best for name in NAMES if name != "uncoded"]
        assert demand < 1 or policy_delay(state, "rnc") <= best + 1e-9
    assert min(gaps) > -1e-9
    assert max(gaps) > 0.01


@pytest.mark.parametrize("policy", ["mwvs", "rnd", "uncoded", "rnc"])
def test_exact_delays_match_the_simulator(policy):
    state = State([[1, 0, 1, 0], [0, 1, 0, -1], [1, 0, 0, 1], [0, -1, 1, 1]], [0.9, 0.8, 0.7, 0.8])
    frame = Frame(Model(4, 4), 1, 0)
    frame.receptions = receptions(1 - state.success, None, np.random.default_rng(1))
    scheduler = None if policy == "rnc" else make_scheduler(policy)
    samples = []
    for _ in range(600):
        frame.state = state.copy()
        end = (
            slotted.recover(frame, scheduler, Model())
            if scheduler
            else slotted.recover_by_rnc(frame)
        )
        samples.append(end.completion_delay)
    mean, margin = estimate(samples)
    assert policy_delay(state, policy) == pytest.approx(mean, abs=1.5 * margin)  # three sigma


def test_a_large_case_is_refused():
    with pytest.raises(UsageError, match="too large for the exact optimum: 13 missing"):
        optimal_delay(State([[1] * 13], [0.5]))
