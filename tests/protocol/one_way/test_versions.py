"""One-way receivers keep transfers in order, and take subsets, as two-way ones do."""

import pytest

from idnc_net.sim.memory import Inline
from idnc_net.storage.source.content import FileContent
from idnc_net.storage.source.scan import scan
from tests.protocol.one_way.diode import Listener, record
from tests.virtual import random_bytes


def sent(path, rounds=1, rate=1e9):
    return record(FileContent(scan([path]), Inline()).open(2, 1400), rounds=rounds, rate=rate)


@pytest.mark.parametrize("once", [False, True])
def test_a_later_transfer_supersedes_one_that_is_still_arriving(tmp_path, once):
    (tmp_path / "app").write_bytes(random_bytes(1_000_000))
    large = sent(tmp_path / "app").datagrams
    (tmp_path / "app").write_text("newer")
    small = sent(tmp_path / "app").datagrams
    mixed = [each for pair in zip(small, large[400:], strict=False) for each in pair]
    listener = Listener(tmp_path / "out", once=once).hear(large[:400]).hear(mixed)
    listener.hear(large[400 + len(small) :]).wait(100)
    assert listener.completed and listener.notices == ["superseded"]
    assert (tmp_path / "out/app").read_text() == "newer"


def test_an_earlier_transfer_that_is_heard_late_is_declined_by_its_age(tmp_path):
    (tmp_path / "app").write_text("older")
    older = sent(tmp_path / "app", rounds=3, rate=1e6)
    (tmp_path / "app").write_text("newer")
    listener = Listener(tmp_path / "out", once=False).hear(sent(tmp_path / "app").datagrams)
    listener.hear([each for each, at in zip(older.datagrams, older.times, strict=True) if at > 1])
    assert listener.completed and listener.notices == ["superseded"]
    assert (tmp_path / "out/app").read_text() == "newer"


def test_a_wanted_file_may_repeat_the_data_of_an_unwanted_one(tmp_path, monkeypatch):
    monkeypatch.setattr("idnc_net.protocol.one_way.cutter.largest_stripe", lambda _: 600)
    (tmp_path / "box").mkdir()
    repeated = random_bytes(2_000_000)
    for name, data in (("a", repeated), ("b", random_bytes(12_000_000, 1)), ("c", repeated)):
        (tmp_path / "box" / name).write_bytes(data)
    listener = Listener(tmp_path / "out", only=["c"]).hear(sent(tmp_path / "box").datagrams)
    assert listener.completed, listener.results
    assert [path.name for path in (tmp_path / "out/box").iterdir()] == ["c"]
    assert sum(path.stat().st_size for path in tmp_path.glob("out/.idnc-partial/**/*")) < 10_000
    assert (tmp_path / "out/box/c").read_bytes() == repeated
