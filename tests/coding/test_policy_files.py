"""Users' policies in files: their state, their hook, what they see, and their mistakes."""

import json
import sys
from pathlib import Path

import pytest

from idnc_net.coding.schedulers import make_scheduler
from idnc_net.coding.state import State
from idnc_net.sim.model import Model
from idnc_net.sim.slotted import run_frames

FIRST_WANT = "[int((state.matrix == 1).any(axis=0).argmax())]"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def run(source, name="./mine.py:pick", frames=3, **model):
        Path("mine.py").write_text(source)
        model = Model(**{"receivers": 4, "packets": 6, "loss": 0.3} | model)
        return list(run_frames(model, name, 3, 1, range(frames)))

    return run


@pytest.mark.parametrize("name", ["./mine.py:Mine", "mine.py:one", "./mine.py:one.__call__"])
def test_a_policy_keeps_its_state_and_sees_blocks_ages_and_slots(run, capsys, name):
    source = f"""
from dataclasses import dataclass
@dataclass
class Mine:
    generations: "int" = 0
    def new_generation(self, state):
        self.generations += 1
    def __call__(self, state):
        print([self.generations, state.slot, state.blocks.tolist(), state.ages.tolist()])
        return {FIRST_WANT}
one = Mine()
"""
    outcomes = run(source, name)
    assert list(map(json.loads, capsys.readouterr().out.splitlines())) == [
        [frame + 1, slot, [6 * frame + n for n in range(6)], [slot + 5 - n for n in range(6)]]
        for frame, outcome in enumerate(outcomes)
        for slot in range(1, outcome.completion_delay + 1)
    ]


def test_a_function_has_its_modules_hook_and_neighbours_and_fresh_globals(run, capsys):
    Path("policy_neighbour.py").write_text(f"def pick(state): return {FIRST_WANT}")
    source = """
from policy_neighbour import pick
seen = []
def new_generation(state):
    seen.append(state)
    print(len(seen))
"""
    run(source), run(source)
    assert capsys.readouterr().out.split() == ["1", "2", "3"] * 2


def test_an_idle_slot_passes_without_a_transmission(run):
    outcomes = run(f"def pick(state): return [] if state.slot % 2 else {FIRST_WANT}")
    assert all(each.completion_delay == 2 * each.transmissions > 0 for each in outcomes)


def test_repeating_what_is_in_flight_beats_waiting_for_late_acks(run):
    source = "def pick(state): return [int((state.matrix > 0).any(axis=0).argmax())]\n"
    settings = {"receivers": 1, "packets": 1, "loss": 0.6, "ack_delay": 9, "frames": 20}
    waiting, eager = (run(source + more, **settings) for more in ("", "every_slot = True"))
    assert all(each.completion_delay == each.transmissions for each in eager)
    assert sum(e.completion_delay for e in eager) < sum(w.completion_delay for w in waiting) / 2


def test_a_policy_that_always_idles_is_stopped(run):
    with pytest.raises(ValueError, match="served no want 1000 times in a row"):
        run("def pick(state): return []")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (
            "import json\ndef pick(state):\n    json.loads('')",
            r"raised JSON.*\(./mine.py, line 3\)$",
        ),
        ("def pick(state):\n    yield 1 / 0", r"ZeroDivisionError.*mine.py, line 2"),
        ("pick = len\ndef new_generation(s):\n    s.nope", r"AttributeError.*mine.py, line 3"),
        ("\nimport absent_module", r"cannot load.*mine.py, line 2"),
        ("\n\ndef pick(:", r"cannot load.*SyntaxError.*mine.py, line 3"),
        ("def pick(state): pass", r"or \[\] to idle"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_line(run, source, cause):
    with pytest.raises(ValueError, match=cause):
        run(source)


def test_without_generations_the_hook_runs_once_and_the_slot_goes_on(run, capsys):
    run(
        "def new_generation(state): print('hook')\n"
        f"def pick(state):\n    print(state.slot, state.ages[0])\n    return {FIRST_WANT}",
        frames=0,
    )
    assert make_scheduler("./mine.py:pick").plan(State([[1, 1]], [1]), 5, 2) == [[0], [1]]
    assert capsys.readouterr().out == "hook\n1 2\n2 3\n"
