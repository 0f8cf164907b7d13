"""What has been fetched is kept, when a sender starts again or moves on to a newer version."""

from random import Random

import pytest

from idnc_net.sim.network import Link
from idnc_net.storage.sink.planning.memory import ChunkMemory
from tests.storage.transfers import content, counted_reads, receiver, text
from tests.trees import snapshot
from tests.virtual import World, random_bytes

DATA = random_bytes(12_000_000)


def run_until_sent(world, count):
    world.run(world.now + 30, lambda: world.machine.sessions.wire_bytes >= count)


def test_both_sides_killed_under_loss_send_half_at_most_again(tmp_path):
    (tmp_path / "a").write_bytes(data := random_bytes(40_000_000))
    world = World()
    host = receiver(world, tmp_path / "r0", Link(0.02))
    world.offer(content(tmp_path / "a"), rate=100e6)
    run_until_sent(world, 26_000_000)
    world.kill(host)
    world = World(1)
    receiver(world, tmp_path / "r0", Link(0.02))
    summary = world.send(content(tmp_path / "a"), rate=100e6)
    assert summary.ok
    assert summary.wire_bytes <= 0.5 * len(data)
    assert (tmp_path / "r0/a").read_bytes() == data


@pytest.mark.parametrize(
    "newer",
    [
        {"a": b"other", "big": DATA},
        {"big": b"new" + DATA[3:]},
        {"big": b"inserted" + DATA},
        {"big": DATA[1_000_000:]},
        {"renamed": DATA},
    ],
    ids=["a file beside it", "in place", "shifted on", "shifted back", "renamed"],
)
@pytest.mark.parametrize("loss", [0, 0.03])
def test_a_newer_version_takes_over_what_was_fetched(tmp_path, newer, loss):
    (source := tmp_path / "d").mkdir()
    (source / "big").write_bytes(DATA)
    world = World()
    receiver(world, tmp_path / "out", Link(loss))
    world.offer(content(source), rate=20e6)
    run_until_sent(world, 9_000_000)
    world.machine.supersede(world.now)
    (source / "big").unlink()
    for name, data in newer.items():
        (source / name).write_bytes(data)
    summary = world.send(content(source), rate=20e6)
    assert summary.ok
    assert summary.wire_bytes < 4_800_000
    assert snapshot(tmp_path / "out/d") == snapshot(source)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["d"]


@pytest.mark.parametrize("make", [random_bytes, text])
def test_a_slow_host_finishes_though_versions_come_faster_than_frames(tmp_path, make):
    (source := tmp_path / "d").mkdir()
    (source / "big").write_bytes(make(2_500_000, 0))
    world = World()
    receiver(world, tmp_path / "out")
    for version in range(60):
        (source / "status").write_text(f"{version}")
        transfer = world.offer(content(source), rate=2e6)
        world.run(world.now + 1, lambda: transfer.summary)  # noqa: B023
        if transfer.summary:
            break
        transfer.supersede(world.now)
    assert version < 25
    assert snapshot(tmp_path / "out/d") == snapshot(source)


def test_a_large_part_is_not_read_again_for_each_version(native):
    (source := native / "d").mkdir()
    (source / "big").write_bytes(DATA)
    world = World()
    receiver(world, native / "out", memory=ChunkMemory())
    world.offer(content(source), rate=20e6)
    run_until_sent(world, 10_000_000)
    world.machine.supersede(world.now)
    (source / "status").write_text("newer")
    with counted_reads(native / "out") as reads:
        assert world.send(content(source)).ok
    assert sum(reads) < 4_000_000
    assert snapshot(native / "out/d") == snapshot(source)


@pytest.mark.parametrize("name", ["frames", "blocks"])
@pytest.mark.parametrize("seed", range(3))
def test_a_damaged_spool_costs_only_air(tmp_path, name, seed):
    (tmp_path / "a").write_bytes(DATA[:3_000_000])
    world, random = World(), Random(seed)
    receiver(world, tmp_path / "out", Link(0.05))
    world.offer(content(tmp_path / "a"), rate=20e6)
    run_until_sent(world, 2_000_000)
    world.machine.supersede(world.now)
    world.run(world.now + 1)
    (path,) = tmp_path.glob(f"out/.idnc-partial/*/{name}")
    data = bytearray(path.read_bytes())
    for _ in range(5):
        data[random.randrange(len(data) if seed else 60)] = random.randrange(256)
    path.write_bytes(data)
    assert world.send(content(tmp_path / "a")).ok
    assert (tmp_path / "out/a").read_bytes() == DATA[:3_000_000]
