"""The benchmark reports what happened, also when that is a loss."""

from dataclasses import replace

import bench
import pytest
from benchmark import figures, goals, page
from benchmark.figures import Cell, Figures
from benchmark.rows import FASTEST, ROWS, Goal

from idnc_net.errors import UsageError

ROW = {row.name: row for row in ROWS}


def cell(seconds, air, failures=()):
    samples = [{"seconds": time, "air": air, "megabytes": air, "size": 1e6} for time in seconds]
    return Cell(samples, list(failures))


def test_goals_are_judged_against_the_fastest_peer_that_made_copies():
    cells = {
        "idnc-net": cell([3, 4.9, 50], 1.06),
        "udpcast": cell([8], 2),
        "udpcast-fec": cell([5], 1.3),
        "uftp": cell([], 0, ["r1: data.bin differs"]),
        "bare": cell([1], 1),
    }
    row = replace(ROW["light"], goals=(Goal("seconds", 0.95, FASTEST), Goal("air", 1.065)))
    measurements = {row: Figures("", cells, {"norm": "install it"})}
    verdicts = goals.verdicts(measurements)
    assert "| seconds ≤ 0.95 of the fastest peer | 0.980 | MISSED |" in verdicts
    assert "| air ≤ 1.065 | 1.060 | met |" in verdicts
    text = page.markdown(measurements)
    assert "| idnc-net | **4.90 s** | **1.060** |" in text
    assert "| uftp | failed |" in text
    assert "uftp failed in light: `r1: data.bin differs`" in text
    assert "norm was not run: install it" in text


def test_only_the_text_between_the_markers_is_replaced():
    text = f"above\n{page.BEGIN}\nold\n{page.END}\nbelow\n"
    assert page.with_block(text, "new") == text.replace("old", "new")
    with pytest.raises(UsageError, match="bench:end"):
        page.with_block(f"above\n{page.BEGIN}\nbelow", "new")


def test_only_whole_rows_are_saved_and_only_a_full_run_writes_unasked():
    for flags, saves, writes in (
        ([], True, True),
        (["--rows", "tiny"], True, False),
        (["--runs", "1"], True, False),
        (["--tools", "uftp"], False, False),
        (["--scale", "0.1"], False, False),
    ):
        arguments = bench.parse_arguments(flags)
        assert (arguments.saves, arguments.write) == (saves, writes)


def test_the_page_and_the_picture_come_from_saved_rows_and_hold_no_goals(tmp_path):
    for row in ROWS:
        cells = {tool: cell([2], 8) for tool in row.tools}
        figures.save(Figures("A machine.", cells), bench.saved_path(row, tmp_path))
    assert bench.main(["--write", "--page", str(tmp_path / "p.md"), "--output", str(tmp_path)]) == 0
    text = (tmp_path / "p.md").read_text()
    assert all(f"`{row.name}`" in text for row in ROWS)
    assert "Django 5.1.4 | 1.0 MB | 8.00 | 2.00 | 8.00 |" in text  # rsync's is for one of four
    assert "goal" not in text
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.netns
@pytest.mark.parametrize("row", ["tiny", "quarters"])
def test_every_tool_that_is_present_delivers(row, tmp_path, capsys):
    arguments = ["--rows", row, "--runs", "1", "--scale", "0.01", "--output", str(tmp_path)]
    assert bench.main(arguments) == 0
    printed = capsys.readouterr().out
    assert f"| `{row}`: " in printed
    assert "failed" not in printed
