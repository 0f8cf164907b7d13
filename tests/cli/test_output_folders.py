"""The commands, where the output is the source, is shared, or is switched in one step."""

import signal

import pytest

from tests.storage.delivery import lay, listing
from tests.trees import snapshot
from tests.virtual import random_bytes


def test_a_watching_host_that_also_receives_keeps_its_source(lo):
    app = lay(lo.folder / "opt/app", {"first": "1"})
    same, inside = lo.recv("--output", "opt", "--delete"), lo.recv("--output", app / "in")
    beside = lo.recv("--output", "copy", "--delete", "--atomic")
    sender = lo.send("--watch", app)
    beside.until("completed")
    names = [f"{number:02}" for number in range(20)]
    lay(app, dict.fromkeys(names, "new"))
    lo.eventually(lambda: (lo.folder / "copy/app/19").exists())
    lo.eventually(lambda: "own_source" in [notice["code"] for notice in same.events("notice")])
    assert "lies in what the sender is reading" in inside.until("failed")["reason"]
    sender.stop(signal.SIGTERM)
    assert listing(app) == [*names, "first", "in"]
    assert same.events("failed") == same.events("completed") == []


@pytest.mark.parametrize("one_way", [False, True])
def test_a_file_is_not_written_onto_itself(lo, one_way):
    (file := lo.folder / "file").write_bytes(random_bytes(50_000))
    before, mode = file.stat(), ["--one-way"] * one_way
    receiver = lo.recv("--to", file, *mode)
    sender = lo.send(file, *(["--one-way", "--rate", "20M"] if one_way else ["--receivers", 1]))
    assert "is what the sender is reading" in receiver.until("failed")["reason"]
    assert (receiver.wait(), sender.wait()) == (1, 0 if one_way else 1)
    assert (file.stat().st_ino, file.stat().st_ctime_ns) == (before.st_ino, before.st_ctime_ns)


def test_two_receivers_with_one_output_end_on_the_later_version(lo):
    v1, v2 = lay(lo.folder / "1/d", {"f": "1"}), lay(lo.folder / "2/d", {"f": "2"})
    (v1 / "large").write_bytes(random_bytes(1_000_000))
    other = "--port", lo.free_port()
    first, _ = lo.recv("--output", "out"), lo.recv("--output", "out", *other)
    slow = lo.send(v1, "--receivers", 1, "--rate", "4M")
    first.until("started")
    first.process.send_signal(signal.SIGSTOP)
    assert lo.send(v2, "--receivers", 1, *other).wait() == 0
    first.process.send_signal(signal.SIGCONT)
    assert slow.wait() == 1
    assert [status["superseded"] for status in slow.until("summary")["receivers"]] == [True]
    assert snapshot(lo.folder / "out/d") == snapshot(v2)


def test_a_dry_run_says_what_would_be_deleted_and_changed(lo):
    source = lay(lo.folder / "d", {"same": "1", "new/": ""})
    out = lay(lo.folder / "out/d", {"same": "1", **{f"old{number}": "" for number in range(50)}})
    (out / "same").chmod(0o600)
    before = snapshot(out.parent)
    lo.recv("--output", "out", "--delete")
    sender = lo.send(source, "--dry-run", "--receivers", 1)
    assert sender.wait() == 0
    assert "would get 0 B, delete 50 entries, change 2 entries without data" in sender.said
    assert snapshot(out.parent) == before
