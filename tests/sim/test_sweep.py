"""idnc-sim sweep, and the simulator's traces and loss traces."""

import csv
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from idnc_net.cli import sim
from idnc_net.sim.stats import estimate
from idnc_net.sim.study import MEASURES


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: (sim.main(line.split()), *capsys.readouterr())


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def events(path, kind):
    return [e for e in map(json.loads, Path(path).read_text().splitlines()) if e["event"] == kind]


def test_a_sweep_gives_what_run_gives_with_paired_differences(command):
    shared = "--loss 10% --frames 20"
    assert command(f"sweep --receivers 10,20 --policy mwvs,rnc {shared} -o . --format svg")[0] == 0
    summary, frames = table("summary.csv"), table("frames.csv")
    assert [(row["receivers"], row["policy"], row["loss"]) for row in summary] == [
        (receivers, policy, "0.1") for receivers in ("10", "20") for policy in ("mwvs", "rnc")
    ]
    alone = json.loads(command(f"run --receivers 20 --policy rnc {shared} --json")[1])
    for measure in MEASURES:
        interval = [float(summary[3][f"{measure}_ci95_{end}"]) for end in ("low", "high")]
        assert interval == pytest.approx(alone[f"{measure}_ci95"], abs=1e-5)
        mwvs, rnc = np.array([float(row[measure]) for row in frames[40:]]).reshape(2, 20)
        high = float(summary[3][f"{measure}_difference_ci95_high"])
        assert high == pytest.approx(sum(estimate(rnc - mwvs)), abs=1e-5)
    lost = Counter()
    for row in table("waits.csv"):
        lost[row["receivers"], row["policy"]] += int(row["lost_packets"])
    assert lost["10", "mwvs"] == lost["10", "rnc"] == pytest.approx(10 * 30 * 20 * 0.1, rel=0.15)
    assert all("<svg" in Path(name).read_text() for name in ("summary.svg", "waits.svg"))


def test_a_sweep_without_losses_or_matplotlib_has_tables_with_empty_waits(command, monkeypatch):
    monkeypatch.setattr(sim, "find_spec", lambda name: None)
    code, _, err = command("sweep --loss 0 --frames 2 -o .")
    assert code == 0 and "matplotlib" in err.splitlines()[0]
    (row,) = table("summary.csv")
    assert (row["completion_delay"], row["mean_wait"]) == ("0.0", "")
    assert json.loads(command("run --loss 0 --frames 2 --json")[1])["worst_wait"] is None


def test_recorded_losses_give_the_known_xor_and_its_trace(command):
    Path("r1").write_text("10 0")
    Path("r2").write_text("01 1 0")
    line = "run --packets 2 --frames 1 --json --trace t"
    report = json.loads(command(f"{line} --loss-trace r1 --loss-trace r2")[1])
    assert report == json.loads(command(f"{line} --loss-trace {{host}} --receivers 2")[1]) | {
        "loss_trace": ["r1", "r2"]
    }
    assert [report[k] for k in ("mean_completion_delay", "mean_wait", "worst_wait")] == [2, 2, 2]
    assert [(e["kind"], e["blocks"], e["targets"]) for e in events("t", "sent")[2:]] == [
        ("xor", [0, 1], ["r1", "r2"]),
        ("plain", [1], ["r2"]),
    ]
    lost = [(e["host"], e["seq"]) for e in events("t", "lost")]
    assert lost == [("r1", 0), ("r2", 1), ("r2", 2), ("r1", 3)]  # r1's file has begun again
    assert [(e["seq"], e["wants"]) for e in events("t", "report")[1::2]] == [(1, 1), (2, 1), (3, 0)]


@pytest.mark.parametrize("policy", ["mwvs --ack-delay 2", "rnc", "rnd --report-every 3"])
def test_a_trace_accounts_for_every_packet_and_wait(command, policy):
    line = f"run --receivers 5 --packets 8 --loss 0.3 --frames 1 --json --trace t --policy {policy}"
    report, sent = json.loads(command(line)[1]), events("t", "sent")
    assert len(events("t", "heard")) + len(events("t", "lost")) == 5 * len(sent)
    assert sum(e["repair"] for e in sent) == report["mean_transmissions"]
    waits = [e["time"] - sent[e["block"]]["time"] for e in events("t", "decoded")]
    assert len(waits) == 5 * 8
    assert np.mean([wait for wait in waits if wait]) == pytest.approx(report["mean_wait"])


def test_rarer_reports_cost_repairs(command):
    command("sweep --receivers 8 --report-every 1,8 --frames 60 -o . --format svg")
    each, rare = table("summary.csv")
    assert float(rare["completion_delay"]) > float(each["completion_delay"]) + 0.3


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("sweep -o . --policy mwvs,best", "rnc"),
        ("sweep -o . --receivers 10,x", "--receivers"),
        ("sweep -o . --loss 10%,110%", "--loss must be"),
        ("sweep -o ones/x", "cannot write to ones/x"),
        ("run --policy ./absent.py:pick", "No such file"),
        ("run --loss-trace ones --receivers 1", "loses every packet"),
        ("run --loss-trace ones --loss 0.1", "--loss does not go with --loss-trace"),
        ("run --loss-trace ones --loss-trace ones --receivers 3", "2 loss traces, but 3"),
        ("run --trace ones", "not a trace"),
        ("run --trace /dev/full --frames 1", "No space"),
    ],
)
def test_bad_usage_gets_one_line(command, line, cause):
    Path("ones").write_text("11")
    code, out, err = command(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert cause in err
