"""A dry run counts what a real run does, and comparing shows its progress."""

import re
from random import Random

import pytest

from idnc_net.cli.wording import progress_line
from idnc_net.events import Progress
from idnc_net.sim.memory import Inline
from idnc_net.storage.sink.destination import Destination
from idnc_net.storage.sink.planning.planner import ChunkPlanner
from idnc_net.storage.sink.store import DiskStore
from tests.storage.source.helpers import Disk, write
from tests.storage.test_content import mixture
from tests.storage.test_rough import edited
from tests.storage.transfers import content, receiver
from tests.trees import snapshot
from tests.virtual import World, of_kind, random_bytes


@pytest.mark.parametrize("seed", range(12))
def test_a_dry_run_counts_the_actions_of_the_real_one(tmp_path, monkeypatch, seed):
    tallies, close = [], ChunkPlanner.close
    monkeypatch.setattr(ChunkPlanner, "close", lambda it: tallies.append(it.tally) or close(it))
    random, world = Random(seed), World()
    files = {f"d/{number}": mixture(random, random.randrange(900_000)) for number in range(4)}
    source, output = write(tmp_path / "in", files) / "d", tmp_path / "out"
    place = Destination(write(output, edited(random, files)))
    before = snapshot(output)
    world.receiver(
        lambda offer: DiskStore(offer, place, Inline()),
        open_dry_store=lambda offer: DiskStore(offer, place, Inline(), dry_run=True),
    )
    (forecast,) = world.send(content(source), dry_run=True).receivers
    assert snapshot(output) == before
    assert world.send(content(source)).ok
    assert snapshot(output / "d") == snapshot(source)
    assert tallies[0] is not tallies[-1]
    assert +tallies[0] == +tallies[-1]
    assert forecast.needed_bytes == tallies[-1]["write"]
    assert tallies[0].total() >= sum(map(len, files.values()))


@pytest.mark.parametrize("old", ["same", "other"])
def test_comparing_shows_progress_on_both_sides(tmp_path, monkeypatch, old):
    """Other data is searched from end to end before the first chunk is asked for."""
    data, world = random_bytes(40_000_000), World()
    write(tmp_path, {"a": data, "out/a": data if old == "same" else data[::-1]})
    host = receiver(world, tmp_path / "out", workers=Disk(world, monkeypatch, speed=10e6))
    world.offer(content(tmp_path / "a"))
    world.run(3.9)
    for events in (host.events, world.sender_events):
        shown = [each for each in of_kind(events, Progress) if each.checking == "comparing"]
        steps = list(dict.fromkeys(each.checked_bytes for each in shown))
        assert steps == sorted(steps)
        assert len(steps) >= 3
        assert re.match(r"comparing \d+%; ", progress_line(shown[-1]))
