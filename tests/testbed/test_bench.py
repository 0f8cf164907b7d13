"""The benchmark reports what happened, also when that is a loss."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import pytest

from idnc_net.errors import UsageError


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "tools")
    return importlib.import_module("bench")


def cell(bench, seconds, air, failures=()):
    sender = SimpleNamespace(sent_bytes=air * 1000)
    runs = [SimpleNamespace(seconds=time, size=1000, sender=sender) for time in seconds]
    return bench.Cell(runs, list(failures))


def test_goals_are_judged_against_the_fastest_peer_that_made_copies(bench):
    cells = {
        "idnc-net": cell(bench, [3, 4, 50], 1.19),
        "udpcast": cell(bench, [8], 2),
        "udpcast-fec": cell(bench, [5], 1.3),
        "uftp": cell(bench, [], 0, ["r1: data.bin differs"]),
        "bare": cell(bench, [1], 1),
    }
    text = bench.bench_report.markdown({bench.ROWS[0]: cells}, "", {"norm": "install it"})
    assert "| **4.00 s**, **1.190** | 8.00 s, 2.000 | 5.00 s, 1.300 | failed |" in text
    assert "| time ≤ 0.60 of the fastest peer | 0.80 | **missed** |" in text
    assert "| air ≤ 1.200 | 1.190 | met |" in text
    assert "uftp failed in lossy: `r1: data.bin differs`" in text
    assert "norm was not run: install it" in text


def test_only_the_text_between_the_markers_is_replaced(bench):
    report = bench.bench_report
    page = f"above\n{report.BEGIN}\nold\n{report.END}\nbelow\n"
    assert report.with_block(page, "new") == page.replace("old", "new")
    with pytest.raises(UsageError, match="bench:end"):
        report.with_block(f"above\n{report.BEGIN}\nbelow", "new")


def test_only_a_full_run_writes_the_docs(bench):
    assert bench.parse_arguments([]).page.name == "performance.md"
    for partial in (["--rows", "tiny"], ["--tools", "uftp"], ["--runs", "1"], ["--scale", "0.1"]):
        assert bench.parse_arguments(partial).page is None


@pytest.mark.netns
def test_every_tool_that_is_present_delivers(bench, tmp_path):
    page = tmp_path / "page.md"
    arguments = ["--rows", "tiny", "--runs", "1", "--page", str(page), "--output", str(tmp_path)]
    assert bench.main(arguments) == 0
    assert "| tiny: 4 receivers" in page.read_text()
    assert "failed" not in page.read_text()
    assert page.with_suffix(".png").exists()
