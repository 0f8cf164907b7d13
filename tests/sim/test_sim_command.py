import csv
import json
import re
from pathlib import Path

import pytest

from idnc_net.cli import sim
from idnc_net.sim.model import Model
from idnc_net.sim.slotted import run_frame
from idnc_net.sim.sweeps import CLAIMS, FIGURES, Sweep, point

DOCS = Path(__file__).parents[2] / "docs"
PNG = b"\x89PNG"
RUN = "run --receivers 8 --packets 10 --loss 0.3 --frames 20 --json"


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.csv").write_text("1,0,1,0\n0,1,0,-1\n1,0,0,1\n0,-1,-1,1\n")

    def run(line):
        code = sim.main(line.split())
        return code, *capsys.readouterr()

    return run


def test_run_prints_one_repeatable_object(command):
    code, out, err = command(RUN)
    report = json.loads(out)
    delays = [run_frame(Model(8, 10, 0.3), "mwvs", 3, 1, n).completion_delay for n in range(20)]
    low, high = report["completion_delay_ci95"]
    assert (code, err) == (0, "")
    assert low < report["mean_completion_delay"] == sum(delays) / 20 < high
    assert report["mean_decoding_delay"] > 0
    assert command(RUN)[1] == out
    assert json.loads(command(f"{RUN} --seed 2")[1])["completion_delay_ci95"] != [low, high]


def test_one_frame_has_no_interval(command):
    assert json.loads(command(f"{RUN} --frames 1")[1])["completion_delay_ci95"] is None
    assert "completion delay  0.00 slots\n" in command("run --loss 0 --frames 1")[1]


def test_the_documented_policy_runs_and_beats_plain_retransmission(command, monkeypatch, tmp_path):
    example = re.search(
        r"```python\n(# mine\.py.*?)```", (DOCS / "experiments.md").read_text(), re.S
    )
    Path("mine.py").write_text(example[1] + "print('noise')\n")
    monkeypatch.syspath_prepend(tmp_path)
    mine, uncoded = (
        json.loads(command(f"{RUN} --policy {p}")[1]) for p in ("mine:pick", "uncoded")
    )
    assert mine["mean_completion_delay"] < 0.8 * uncoded["mean_completion_delay"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("run --loss 7", "--loss must be between 0 and 0.99"),
        ("run --loss 1", "--loss must be"),
        ("run --loss nan", "--loss must be"),
        ("run --loss 0.1 --loss-spread 0.2", "--loss-spread must be between 0 and 0.1"),
        ("run --demand-spread 0.2", "--demand-spread"),
        ("run --receivers 0", "--receivers"),
        ("run --receivers 100000 --packets 100000", "--receivers times --packets"),
        ("run --frames 1.5", "--frames"),
        ("run --seed -1", "--seed"),
        ("run --norm -1", "--norm"),
        ("run --ack-loss 1", "--ack-loss"),
        ("run --loss-burst 0", "--loss-burst"),
        ("run --policy best", "unknown policy 'best'"),
        ("run --policy math:sqrt", "policy 'math:sqrt' raised TypeError"),
        ("explain absent.csv", "cannot read absent.csv"),
        ("explain m.csv --loss 0.1,0.2", "--loss has 2 values, but there are 4 receivers"),
        ("explain m.csv --loss 2", "--loss"),
        ("explain m.csv --output m.csv", "must end in .png"),
    ],
)
def test_bad_usage_gets_one_line(command, line, cause):
    code, out, err = command(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_explain_shows_the_search_and_draws_the_graph(command):
    pytest.importorskip("matplotlib")
    code, out, _ = command("explain m.csv --optimum")
    assert code == 0
    assert "6 primary and 3 secondary vertices, 6 C1 and 10 C2 edges" in out
    # r1 and r3 weigh 8, the others 1. The neighbours of r1:p1 are r2:p2, r3:p1 and r4:p4.
    assert re.search(r"Step 1, primary layer: pick r1:p1\n.*\n +r1:p1 +8 +10 +80\n", out)
    assert "Send p1 XOR p2\n" in out
    assert "r4 decodes p2, which it did not ask for" in out
    # Two slots that both serve r1 and r3 leave out r2 or r4.
    assert re.search(r"optimum +3\.0000", out)
    assert Path("m-graph.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize("line", ["explain m.csv --output m.csv/a.png", "figures --output m.csv"])
def test_an_unwritable_output_is_named(command, line):
    pytest.importorskip("matplotlib")
    code, _, err = command(line)
    assert code == 2 and "cannot write to m.csv" in err


def test_without_matplotlib_only_drawing_is_lost(command, monkeypatch):
    monkeypatch.setattr(sim, "find_spec", lambda name: None)
    code, out, err = command("explain m.csv")
    assert code == 0 and "Send p1 XOR p2" in out and "pip install matplotlib" in err
    assert command("figures --output out")[0] == 2


def test_figures_hold_what_the_simulator_measures(tmp_path):
    pytest.importorskip("matplotlib")
    from idnc_net.sim.figures import reproduce

    def table(name):
        return list(csv.DictReader((tmp_path / f"{name}.csv").read_text().splitlines()))

    ticks = []
    reproduce(tmp_path, 2, 1, lambda *tick: ticks.append(tick), [Sweep("receivers", "M", (4, 8))])
    assert ticks[-1] == (len(ticks), len(ticks))
    for kind, curves in FIGURES.items():
        rows = table(f"{kind}-receivers")
        assert len(rows) == 4 * len(curves)
        assert (tmp_path / f"{kind}-receivers.png").read_bytes().startswith(PNG)
        for row, curve in zip(rows, curves, strict=False):
            delays = [run_frame(point(0.5, 4), *curve, 1, n).completion_delay for n in range(2)]
            assert row["policy"] == curve.label
            assert float(row["mean_completion_delay"]) == sum(delays) / 2
    assert len(table("claims")) == len(CLAIMS)
    assert {row["sent"] for row in table("theorems")} == {"random packets", "mwvs clique"}
    assert all(float(r["percent_above"]) >= 0 for r in table("optimum") if r["policy"] != "rnc")
