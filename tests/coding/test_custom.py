import itertools
import sys
import types

import numpy as np
import pytest

from idnc_net.coding.schedulers import make_scheduler
from idnc_net.coding.state import State


@pytest.fixture
def plan(monkeypatch):
    def run(function, max_packets=8):
        monkeypatch.setitem(sys.modules, "mine", types.SimpleNamespace(pick=function))
        state = State([[1, 1, 0, 0], [0, 0, 1, 0]], [1, 1])
        return make_scheduler("mine:pick").plan(state, 1, max_packets), state.matrix.tolist()

    return run


def test_any_iterable_of_integers_will_do(plan):
    expected = ([[0, 2]], [[2, 1, 0, 0], [0, 0, 2, 0]])
    for answer in ([2, 0, 2], {0, 2}, np.array([0, 2]), itertools.cycle([0, 2])):
        assert plan(lambda state, answer=answer: answer) == expected


def test_too_many_packets_are_cut_to_the_first(plan):
    assert plan(lambda state: [2, 0], max_packets=1)[0] == [[2]]


def test_a_policy_cannot_damage_the_state(plan):
    def scribble(state):
        state.matrix[:] = 0
        return [2]

    assert plan(scribble) == ([[2]], [[1, 1, 0, 0], [0, 0, 2, 0]])


@pytest.mark.parametrize(
    "answer", [None, 1, [4], [-1], [0.0], "0", [[0]], [True], itertools.count()]
)
def test_rubbish_is_refused(plan, answer):
    with pytest.raises(ValueError, match="must return one or more packet numbers from 0 to 3"):
        plan(lambda state: answer)


@pytest.mark.parametrize("answer", [[3], [0, 1]])
def test_a_pick_that_serves_nobody_is_refused(plan, answer):
    with pytest.raises(ValueError, match="gives no receiver a packet that it wants"):
        plan(lambda state: answer)


@pytest.mark.parametrize("error", [RuntimeError("two\nlines"), SystemExit("two lines")])
def test_an_exception_becomes_one_line(plan, error):
    def fail(state):
        raise error

    with pytest.raises(ValueError, match=r"^policy 'mine:pick' raised \w+: two lines \(.*\)$"):
        plan(fail)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent_module:f", "PYTHONPATH"),
        ("os:nope", "nope"),
        ("os:sep", "not a func"),
        (":", "load"),
    ],
)
def test_a_policy_that_does_not_load(name, message):
    with pytest.raises(ValueError, match=message):
        make_scheduler(name)
