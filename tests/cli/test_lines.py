"""What people read, from made-up events."""

import asyncio
from contextlib import closing
from dataclasses import FrozenInstanceError, replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net import Completed, Finished, ReceiverStatus, Started, Summary, Waiting
from idnc_net.cli import sim, wording
from idnc_net.cli.lines import Lines
from idnc_net.cli.terminal import LiveTerminal

SIZE = 100_000_000
INTERRUPTED = {"verified": False, "reason": "the sender was interrupted"}


def pc(number, **changes):
    usual = ReceiverStatus(f"pc{number}", "10.0.0.1", True, None, 0, 62, False, SIZE, SIZE, True)
    return replace(usual, **changes)


def summary(*receivers, **changes):
    usual = Summary(True, None, "img", SIZE, 62, SIZE, 9, 0, 0, 0, 0, 0, receivers, wait_seconds=60)
    return replace(usual, **changes)


@pytest.fixture(params=[Lines, LiveTerminal])
def said(request, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")

    def show(*events, verbosity=wording.NORMAL):
        with closing(request.param("x", verbosity)) as display:
            for event in events:
                display.show(event)
        return [line.removeprefix("x: ") for line in capsys.readouterr().err.splitlines() if line]

    return show


@pytest.mark.parametrize(("size", "resumes"), [(SIZE, True), (None, False)])
async def test_ctrl_c_with_thirty_receivers_takes_a_few_lines(said, size, resumes):
    group = [pc(number, **INTERRUPTED) for number in range(30)]
    lines = said(Started("s", "img", size), *map(Finished, group), summary(*group, ok=False))
    assert len(lines) == 3 + resumes
    assert lines[1].startswith(
        "30 receivers have no verified copy: the sender was interrupted (pc0"
    )
    assert ("running it again resumes" in lines[-1]) == resumes


async def test_quiet_names_each_failure_once(capsys):
    early, late = pc(1, verified=False, reason="disk full"), pc(2, **INTERRUPTED)
    with closing(Lines("x", wording.QUIET)) as display:
        display.show(Finished(early))
        await asyncio.sleep(0.6)
        assert capsys.readouterr().err == "x: pc1 (10.0.0.1) has no verified copy: disk full\n"
        display.show(Finished(late))
        display.show(summary(early, late, pc(3), ok=False))
    assert capsys.readouterr().err.split(" has")[:-1] == ["x: pc2 (10.0.0.1)"]


async def test_a_standing_sender_says_who_is_verified_without_a_summary(capsys):
    with closing(Lines("x", wording.NORMAL, standing=True)) as display:
        for receiver in (pc(1), pc(1), pc(2)):
            display.show(Finished(receiver))
    names = "pc2 (10.0.0.1), 2 at pc1 (10.0.0.1)"
    assert capsys.readouterr().err == f"x: 3 receivers: verified, 0.0% loss ({names})\n"


async def test_the_absent_are_counted_and_waiting_is_not_transfer_time(said):
    lines = said(summary(pc(1), pc(2, verified=False, reason="disk full"), expected=3, ok=False))
    assert "1 of the 3 expected never joined" in lines
    assert "img: 1 of 3 receivers verified 100.0 MB in 2.0 s, after 60.0 s of waiting" in lines
    assert " in 2.0 s" in "".join(said(summary(pc(1), seconds=900)))
    assert "62" not in "".join(lines)
    assert "2 never joined: a, b" in said(summary(missing=("a", "b"), expected=2, ok=False))


async def test_a_receiver_does_not_count_the_wait_either(said):
    completed = Completed("s", "img", "10.0.0.9", ("/in/img",), SIZE, 0, 62, changed=False)
    assert "100.0 MB (up to date) in 0." in said(Started("s", "img", SIZE), completed)[-1]


async def test_each_saving_is_named_against_one_base(said):
    savings = {"present_bytes": 5e7, "zero_bytes": 4e7, "compression_saved_bytes": 7e6}
    coding = {"repair_packets": 939, "plain_repairs": 1516, "coded_packets": 1}
    assert said(summary(pc(1), wire_bytes=3_500_000, **savings, **coding))[-3:] == [
        "3.5 MB on the wire, 3.5% of its size",
        "saved 50.0 MB already there, 40.0 MB of zeros, 7.0 MB by compression",
        "coding saved about 38% of the repairs: 939 instead of 1,516",
    ]


async def test_up_to_date_is_said_only_if_nothing_changed_anywhere(said):
    same, renamed = pc(1, changed=False), pc(2, changed=True)
    assert "1 of 1 receiver up to date" in said(summary(same, wire_bytes=900))[-1]
    lines = said(summary(same, renamed, wire_bytes=900, present_bytes=SIZE))
    assert "900 B on the wire, under 0.1% of its size" in lines


async def test_what_was_not_verified_never_says_so(said):
    one_way = "\n".join(said(summary(confirmed=False)))
    assert "nothing is confirmed" in one_way and "verified" not in one_way
    dry = "\n".join(said(summary(pc(1, verified=False, needed_bytes=4200), dry_run=True)))
    assert "pc1 (10.0.0.1): would get 4.2 kB" in dry and "verified" not in dry


async def test_a_hooks_failure_is_shown_even_when_quiet(capsys):
    with closing(Lines("x", wording.QUIET)) as display:
        display.show(summary(pc(1, hook_failure="ended with status 3")))
    assert "pc1 (10.0.0.1): verified, but the hook failed: ended with" in capsys.readouterr().err


@pytest.mark.parametrize("width", [70, 160])
async def test_names_use_the_terminals_width(capsys, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    name = "render-node-0123." * 5
    with closing(LiveTerminal("x", wording.NORMAL)) as display:
        display.show(summary(pc(1, name=name)))
    (row,) = (line for line in capsys.readouterr().err.splitlines() if "render" in line)
    assert len(row) <= width and "10.0.0.1" in row and "verified" in row
    assert (name in row) == (width == 160)


def test_waiting_says_who_is_missing_and_for_how_long():
    line = wording.waiting_line(Waiting(2, 3, 26.2, ("pc3",)), 80)
    assert line == "waiting: 2 of 3 joined, 27 s left; missing: pc3"


@given(st.lists(st.text("ab", min_size=1, max_size=9), min_size=1), st.integers(-5, 80))
def test_a_list_of_names_fits_and_counts_everyone(names, room):
    text = wording.listed(names, room)
    shown, _, more = text.partition(" and ")
    assert shown.split(", ") == names[: len(names) - int(more.removesuffix(" more") or 0)]
    assert len(text) <= room or "," not in shown


def test_a_long_simulation_reports_to_a_log(capsys, monkeypatch):
    monkeypatch.setattr(sim, "PROGRESS_PERIOD", 0.002)
    assert sim.main(["run", "--frames", "40", "--json"]) == 0
    said = capsys.readouterr()
    assert " of 40 after " in said.err and said.out.count("\n") == 1


def test_events_are_frozen_values():
    assert {summary(pc(1)), summary(pc(1))} == {summary(pc(1))} != {summary(pc(2))}
    assert repr(Started("s", "img", None)) == "Started(session='s', name='img', size=None)"
    with pytest.raises(FrozenInstanceError):
        pc(1).name = "other"
