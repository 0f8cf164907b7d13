"""A source does its disk work in jobs, reads little, and lets slow comparers share its frames."""

import gc
import os
import weakref
from random import Random

import numpy as np
import pytest

from idnc_net.sim.memory import Inline
from idnc_net.sim.network import Link
from idnc_net.storage import writers
from idnc_net.storage.source.block_cache import BlockCache
from idnc_net.storage.source.frames import comparisons, file_source
from idnc_net.storage.source.reader import FileReader
from idnc_net.storage.source.scan import scan
from tests.storage.source.helpers import Disk, source_on, write
from tests.storage.transfers import receiver, text
from tests.trees import snapshot
from tests.virtual import World, random_bytes


@pytest.fixture(autouse=True)
def old_files(monkeypatch):
    """A file that was written a moment ago is read twice."""
    monkeypatch.setattr(writers, "just_written", lambda _: False)


@pytest.mark.parametrize(("format", "scheduler"), [(1, "mwvs"), (2, "mwvs"), (2, "rnc")])
def test_a_late_joiner_on_a_slow_disk_silences_nobody(tmp_path, monkeypatch, format, scheduler):
    monkeypatch.setattr(file_source, "_CACHE_BYTES", 2 << 20)
    words, world = text(9_000_000), World()
    folder = write(tmp_path / "d", {str(n): words[n * 15_000 :][:15_000] for n in range(600)})
    disk = Disk(world, monkeypatch, seek=0.05)

    def in_a_job(real, reader, *arguments):
        assert disk.working
        return real(reader, *arguments)

    for name in ("read", "status"):
        real = getattr(FileReader, name)
        monkeypatch.setattr(FileReader, name, lambda *a, real=real: in_a_job(real, *a))
    receiver(world, tmp_path / "early", Link(0.05))
    world.offer(source_on(disk, folder, format), scheduler=scheduler, timeout=2, rate=20e6)
    world.at(25, lambda: receiver(world, tmp_path / "late", Link(0.05)))
    assert [each.verified for each in world.finish(300).receivers] == [True, True]
    assert snapshot(tmp_path / "early/d") == snapshot(tmp_path / "late/d") == snapshot(folder)


class Pieces:
    """Of 1,000 blocks of 1,000 bytes each."""

    def load(self, piece):
        return bytes([piece]) * 1_000_000

    def close(self):
        pass


def cache_of(count):
    cache = BlockCache(0, 1000, Pieces(), Inline())
    cache.extend(np.arange(1, count + 1) * 1000)
    return cache


@pytest.mark.parametrize("seed", range(5))
def test_whatever_is_asked_comes_in_bounded_memory(seed):
    random, cache = Random(seed), cache_of(200)
    requests = [random.sample(range(200_000), size) for size in (150, 40, 5)]
    for _ in range(400):
        cache.advance(0)
        for blocks in filter(None, requests):
            for block in np.array(blocks)[cache.at_hand(np.array(blocks))].tolist():
                assert cache.read(block, 1) == bytes([block // 1000]) * 1000
                blocks.remove(block)
        assert sum(len(data) for _, data in cache.in_memory(0, 200_000)) < 12e6
    assert not any(requests)


def test_old_pieces_neither_push_out_new_ones_nor_starve_the_group():
    cache = cache_of(100)
    cache.add(101_000, bytes(1_000_000))
    window = np.array([*range(0, 50_000, 1000), 99_000, 100_000])
    for _ in range(20):
        cache.advance(1 << 20)
        assert (here := cache.at_hand(window))[-1]
    assert here[0] and here[-2] and not here.all()


def compare_slowly(tmp_path, monkeypatch, seconds, stale, **options):
    """Each host lacks the same ranges of 40 MB, and reads its old copy in so many seconds."""
    data, world = random_bytes(40_000_000), World()
    old = bytearray(data)
    for start, size in stale:
        old[start : start + size] = random_bytes(size, start + 1)
    for number, each in enumerate(seconds):
        output = write(tmp_path / f"r{number}", {"a": old})
        receiver(world, output, workers=Disk(world, monkeypatch, speed=2 * len(data) / each))
    source = source_on(Inline(), write(tmp_path, {"a": data}) / "a")
    world.offer(source, rate=100e6, **options)
    world.at(60, lambda: world.machine.retire())
    summary = world.finish()
    assert all((tmp_path / f"r{n}/a").read_bytes() == data for n in range(len(seconds)))
    return summary


@pytest.mark.parametrize(
    "stale",
    [[(37_000_000, 3_000_000)], [(n * 4_000_000, 300_000) for n in range(10)]],
    ids=["at the end", "scattered"],
)
def test_hosts_that_compare_for_long_share_one_copy(tmp_path, monkeypatch, stale):
    summary = compare_slowly(tmp_path, monkeypatch, [15, 18, 21, 24], stale)
    assert summary.wire_bytes < 1.5 * 3_000_000


@pytest.mark.parametrize(("options", "limit"), [({}, 13), ({"standing": True}, 1.7)])
def test_one_slow_disk_delays_the_others_only_so_long(tmp_path, monkeypatch, options, limit):
    summary = compare_slowly(tmp_path, monkeypatch, [0.5, 40], [(9_000_000, 100_000)], **options)
    assert min(each.seconds for each in summary.receivers) < limit


def test_a_source_is_read_once_for_hosts_that_hold_other_data(tmp_path, monkeypatch):
    path, world = write(tmp_path, {"a": random_bytes(70_000_000)}) / "a", World()
    other = random_bytes(70_000_000, 1)
    for number, speed in enumerate((100e6, 70e6)):
        output = write(tmp_path / f"r{number}", {"a": other})
        receiver(world, output, Link(0.01), workers=Disk(world, monkeypatch, speed=speed))
    disk = Disk(world, monkeypatch, speed=500e6)
    summary = world.send(source_on(disk, path), rate=400e6)
    assert summary.ok and summary.wire_bytes < 1.1 * summary.size
    assert disk.read[str(path)] < 1.05 * summary.size


def test_unused_ranges_are_never_read(tmp_path, monkeypatch):
    data, world = bytearray(random_bytes(4_000_000)), World()
    tree = scan([write(tmp_path, {"a": data}) / "a"])
    tree.unused[b"a"] = [(0, 100_001), (500_000, 500_000), (1_000_003, 4_000_000)]
    receiver(world, tmp_path / "out")
    disk = Disk(world, monkeypatch)
    assert world.send(source_on(disk, tree)).ok
    assert disk.read.total() == 900_002
    for start, end in tree.unused[b"a"]:
        data[start:end] = bytes(end - start)
    assert (tmp_path / "out/a").read_bytes() == data


@pytest.mark.parametrize("sparse", [True, False])
def test_empty_space_does_not_make_chunks_larger(tmp_path, sparse):
    path = write(tmp_path, {"a": random_bytes(1_000_000)}) / "a"
    os.truncate(path, 100 << 30)
    tree = scan([path])
    if not sparse:  # as a disk, which does not tell where its zeros are
        tree.entries[0] = tree.entries[0]._replace(allocated=None)
    assert source_on(Inline(), tree)._packer._heading.outline.chunk_size == 16 << 10


@pytest.mark.parametrize("format", [1, 2])
def test_a_closed_source_is_freed_without_the_collector(tmp_path, format):
    path, world = write(tmp_path, {"a": text(3_000_000)}) / "a", World()
    receiver(world, tmp_path / "out")
    source = source_on(Inline(), path, format)
    assert world.send(source).ok
    del world
    gc.collect()
    gc.disable()
    try:
        parts = [weakref.ref(each) for each in (source, source._cache, source._cache._loader)]
        source.close()
        del source
        assert [part() for part in parts] == [None] * 3
    finally:
        gc.enable()


@pytest.mark.parametrize("seed", range(8))
def test_any_mix_of_slow_disks_old_data_and_joins_ends_in_copies(tmp_path, monkeypatch, seed):
    for module in (comparisons, file_source):
        monkeypatch.setattr(module, "LEAD_BYTES", 600_000)
        monkeypatch.setattr(module, "BACKLOG_BYTES", 400_000)
    monkeypatch.setattr(file_source, "_CACHE_BYTES", 2 << 20)
    random, world, data = Random(seed), World(seed), text(2_000_000) + random_bytes(3_000_000)

    def join(output):
        cut, other = random.randrange(len(data)), random_bytes(len(data), 1)
        olds = [other, other, data[:cut] + other[cut:], other[:cut] + data[cut:], data, None]
        if old := random.choice(olds):
            write(output, {"a": old})
        disk = Disk(world, monkeypatch, speed=10 ** random.uniform(5.7, 8))
        link = Link(random.choice([0, 0.1, 0.3]))
        receiver(world, output, link, link, workers=disk)

    for number in range(3):
        join(tmp_path / f"r{number}")
    disk = Disk(world, monkeypatch, speed=10 ** random.uniform(6, 9))
    source = source_on(disk, write(tmp_path, {"a": data}) / "a")
    world.offer(source, rate=50e6, scheduler=random.choice(["mwvs", "rnc"]))
    world.at(0.5, lambda: join(tmp_path / "r3"))
    assert world.finish().ok
    assert all((tmp_path / f"r{n}/a").read_bytes() == data for n in range(4))
