import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idnc_net.coding import exact, native
from idnc_net.coding.schedulers import NAMES, make_scheduler
from idnc_net.coding.state import HAS, IN_FLIGHT, LACKS, WANTS, State
from idnc_net.coding.weights import receiver_weights
from tests.coding.states import norms, random_state, states

needs_compiled = pytest.mark.skipif(not native.AVAILABLE, reason="the modules are not built")


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=25)
@given(state=states(8, 12), max_packets=st.integers(1, 4))
def test_a_plan_decodes_every_want(either_path, name, state, max_packets):
    cells, backlog = state.matrix.tolist(), state.backlog.tolist()
    for packets in make_scheduler(name).plan(state, 10**30, max_packets):
        assert packets == sorted(set(packets)) and len(packets) <= max_packets
        before = sum(backlog)
        for receiver, row in enumerate(cells):
            gaps = [packet for packet in packets if row[packet] != HAS]
            if len(gaps) == 1:
                backlog[receiver] -= row[gaps[0]] == WANTS
                row[gaps[0]] = IN_FLIGHT
        assert sum(backlog) < before
    assert state.matrix.tolist() == cells
    assert state.backlog.tolist() == backlog
    assert WANTS not in state.matrix


def assert_same_on_both_paths(name, state, norm, limit, max_packets):
    results = []
    for compiled in (True, False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(native, "AVAILABLE", compiled)
            mine = state.copy()
            picks = make_scheduler(name, norm=norm).plan(mine, limit, max_packets)
            results.append((picks, mine.matrix.tolist(), mine.backlog.tolist()))
    assert results[0] == results[1]


@needs_compiled
@pytest.mark.parametrize("name", ["mwvs", "greedy", "mwc"])
@given(state=states(20, 14), norm=norms, max_packets=st.sampled_from([32, 2, 3]))
def test_compiled_and_portable_agree(name, state, norm, max_packets):
    assert_same_on_both_paths(name, state, norm, 6, max_packets)


@needs_compiled
@pytest.mark.parametrize("name", ["mwvs", "greedy"])
@pytest.mark.parametrize("equal", [False, True])
@pytest.mark.parametrize("size", [(16, 300, 0.1), (70, 130, 0.15), (150, 200, 0.02), (5, 64, 0.8)])
def test_they_agree_through_a_whole_window(name, equal, size):
    assert_same_on_both_paths(name, random_state(3, *size, equal), 3, 1000, 32)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("matrix", [np.zeros((0, 4)), np.zeros((3, 0)), [[HAS, LACKS, IN_FLIGHT]]])
def test_no_wants_no_picks(either_path, name, matrix):
    state = State(np.array(matrix, np.int8), np.ones(len(matrix)))
    assert make_scheduler(name).plan(state, 5, 5) == []


@pytest.mark.parametrize("name", ["mwvs", "greedy", "mwc"])
def test_the_neediest_receiver_goes_first(either_path, name):
    def first(success, backlog):
        return make_scheduler(name).plan(State([[1, 2], [2, 1]], success, backlog), 1, 8)

    assert first([0.9, 0.5], None) == [[1]]
    assert first([0.9, 0.5], [10, 1]) == [[0]]
    assert first([0.9, 0.0], [10, 1]) == [[1]]
    assert first([0.9, 0.9], [0, 0]) == [[0]]


@pytest.mark.parametrize("name", ["mwvs", "greedy", "mwc"])
def test_disjoint_wants_ride_together_in_a_view_of_a_larger_matrix(either_path, name):
    whole = np.zeros((4, 400), np.int8)
    whole[np.arange(200) % 4, np.arange(0, 400, 2)] = WANTS
    assert len(make_scheduler(name).plan(State(whole[:, ::2], np.ones(4)), 999, 32)) == 50
    assert WANTS not in whole


def test_weights_follow_the_paper():
    weights = receiver_weights(State([[1, 1], [1, 0], [0, 0]], [0.5, 0.8, 1]), 3)
    assert weights[0] / weights[1] == pytest.approx((2 / 0.5) ** 3 / (1 / 0.8) ** 3)
    assert weights[2] == 1


def test_greedy_drops_a_packet_that_is_in_the_way(either_path):
    # Packet 0 serves most alone, but 1 and 2 together serve everyone.
    matrix = [[1, 1, 0], [1, 1, 0], [1, 0, 1], [1, 0, 1], [0, 1, 0], [0, 0, 1]]
    assert make_scheduler("greedy", norm=0).plan(State(matrix, np.ones(6)), 1, 8) == [[1, 2]]


def test_rnd_depends_on_its_seed_alone():
    state = random_state(1, 10, 20, 0.3)
    one, again, two = (make_scheduler("rnd", seed=s).plan(state.copy(), 5, 8) for s in (1, 1, 2))
    assert one == again != two


def test_on_the_wire_a_hard_exact_search_falls_back_and_is_counted(either_path):
    scheduler = make_scheduler("mwc", realtime=True)
    assert scheduler.plan(State([[1, 0], [0, 1]], [1, 1]), 5, 32) == [[0, 1]]
    assert scheduler.fallbacks == 0
    state = random_state(1, 64, 300, 0.1, equal=True)
    assert scheduler.plan(state.copy(), 3, 32) == make_scheduler("mwvs").plan(state, 3, 32)
    assert scheduler.fallbacks == 3


def test_in_a_study_a_hard_exact_search_is_refused(either_path, monkeypatch):
    monkeypatch.setattr(exact, "STUDY_BUDGET", 10_000)
    with pytest.raises(ValueError, match="too many for an exact clique"):
        make_scheduler("mc").plan(random_state(1, 64, 300, 0.1), 1, 32)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make_scheduler("best"), "unknown policy 'best'"),
        (lambda: make_scheduler("rnc"), "rnc is a bound"),
        (lambda: make_scheduler("mwvs", norm=float("nan")), "norm must be"),
        (lambda: make_scheduler("mwvs").plan(State([[1]], [1]), 1, 0), "max_packets"),
        (lambda: State([1, 0], [1]), "a row for each receiver"),
        (lambda: State([[257]], [1]), "one of the integers"),
        (lambda: State([[0.5]], [1]), "one of the integers"),
        (lambda: State([[1]], [1, 1]), "success needs one value"),
        (lambda: State([[1]], [float("nan")]), "each success value"),
        (lambda: State([[1]], [1], [-1]), "each backlog value"),
    ],
)
def test_bad_arguments_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_without_the_compiled_modules_it_works_and_imports_nothing_heavy():
    script = """
import sys
sys.modules["idnc_net.coding._planner"] = None
from idnc_net.coding import schedulers, state, xor
picks = schedulers.make_scheduler("mwvs").plan(state.State([[1, 0], [0, 1]], [1, 1]), 9, 9)
heavy = {"networkx", "matplotlib"} & set(sys.modules)
print(schedulers.COMPILED, picks, xor.xor_blocks([b"a", b" "]), heavy)
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=60)
    assert output == "False [[0, 1]] b'A' set()\n"
