from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from idnc_net.coding.schedulers import NAMES, make_scheduler
from idnc_net.coding.state import HAS, WANTS, State
from idnc_net.sim import slotted
from idnc_net.sim.model import Frame, Model, receptions
from idnc_net.sim.slotted import run_frame
from idnc_net.sim.stats import estimate, excess, student_t

SMALL = Model(10, 12, 0.25, 0.15)


def delays(model, policy, frames, norm=3):
    return np.array([run_frame(model, policy, norm, 1, n).completion_delay for n in range(frames)])


@pytest.mark.parametrize(
    ("policy", "norm", "frames", "reference"),
    [
        ("rnc", 3, 300, 18.6),
        ("greedy", 3, 60, 19.3),
        ("mwvs", 3, 60, 19.7),
        ("mwvs", 1, 60, 20.2),
        ("mc-search", 3, 20, 30.0),
        ("rnd", 3, 40, 30.1),
        ("uncoded", 3, 40, 69.2),
    ],
)
def test_it_agrees_with_an_independent_model_of_the_paper(policy, norm, frames, reference):
    mean, margin = estimate(delays(Model(loss_spread=0.15), policy, frames, norm))
    assert abs(mean - reference) < margin + 0.3  # the reference's own margin is 0.3 or more


@pytest.mark.parametrize("policy", NAMES)
def test_on_the_same_erasures_no_broadcast_frame_beats_rnc(policy):
    assert (delays(SMALL, policy, 15) >= delays(SMALL, "rnc", 15)).all()


def test_one_receiver_gets_the_same_erasures_from_every_policy():
    model = Model(1, 10, 0.4)
    assert len({tuple(delays(model, policy, 5)) for policy in (*NAMES, "rnc")}) == 1


def test_loss_and_demand_are_drawn_as_documented():
    state = Frame(Model(2000, 200, 0.2, 0.1, 0.5, 0.25), 1, 0).state
    loss, missing = 1 - state.success, (state.matrix != HAS).mean(axis=1)
    assert np.quantile(loss, [0, 0.25, 1]) == pytest.approx([0.1, 0.15, 0.3], abs=0.01)
    assert np.polyfit(loss, missing, 1) == pytest.approx([1, 0], abs=0.04)
    demand = (state.matrix == WANTS).mean(axis=1) / missing
    assert demand.mean() == pytest.approx(0.5, abs=0.02)
    assert demand.std() > 0.13  # without the spread it is 0.08


@pytest.mark.parametrize(("loss", "burst", "run"), [(0.2, None, 1.25), (0.2, 5, 5), (0.8, 2, 4)])
def test_bursts_keep_the_loss_rate(loss, burst, run):
    channel = receptions(np.full(200, loss), burst, np.random.default_rng(1))
    lost = ~np.array(list(islice(channel, 1000)))
    assert lost.mean() == pytest.approx(loss, abs=0.01)
    assert lost.sum() / (lost[1:] & ~lost[:-1]).sum() == pytest.approx(run, rel=0.04)


def scripted(matrix, slots, ack_delay=0):
    frame = Frame(Model(len(matrix), len(matrix[0])), 1, 0)
    frame.state = State(matrix, np.ones(len(matrix)))
    frame.receptions = iter(np.array(slots, dtype=bool))
    model = Model(ack_delay=ack_delay)
    return slotted.recover(frame, make_scheduler("uncoded"), model)


def test_decoding_delay_counts_useless_receptions_while_waiting():
    # The second receiver hears packet 0 once in vain. The first is done before packet 1.
    assert scripted([[1, 0], [0, 1]], [[0, 1], [1, 0], [1, 1]])[:3] == (3, 0.5, 3)


def test_a_wait_runs_from_a_packets_first_transmission_to_its_decoding():
    # Packets 0 and 1 are sent in slots -1 and 0, and decoded in slots 2 and 3.
    assert scripted([[1, 0], [0, 1]], [[0, 1], [1, 0], [1, 1]]).waits.tolist() == [3, 3]
    outcome = scripted([[1, 0, 1]], [[1], [1]])
    assert (outcome.mean_wait, outcome.worst_wait) == (2.5, 3)


def test_a_late_ack_idles_the_sender_and_repeats_nothing():
    assert scripted([[1]], [[0], [1], [1], [1]], ack_delay=2)[:3] == (4, 0, 2)


@pytest.mark.parametrize("fault", [{"ack_loss": 0.6}, {"ack_delay": 4}])
def test_poor_feedback_costs_slots(fault):
    worse = excess(delays(replace(SMALL, **fault), "mwvs", 30), delays(SMALL, "mwvs", 30))
    assert worse.mean > worse.margin


def test_intervals():
    assert [student_t(n) for n in (5, 6, 30)] == pytest.approx([2.571, 2.447, 2.042], abs=0.003)
    assert estimate([1, 2, 3]) == pytest.approx((2, 4.303 / 3**0.5))
    assert excess([11, 22, 33], [10, 20, 30]) == pytest.approx((10, 0))
