"""A receiver reads only what has changed, and what it remembers or keeps never hides a change."""

import gc
import mmap
import os
import time
import weakref
from contextlib import contextmanager

import pytest

from idnc_net.events import Completed
from idnc_net.storage.sink.planning.memory import ChunkMemory
from idnc_net.storage.sink.store import DiskStore
from tests.storage.source.helpers import write
from tests.storage.transfers import content, counted_reads, receiver
from tests.trees import snapshot
from tests.virtual import World, of_kind, random_bytes

FILES = {f"d/{number:02}": random_bytes(100_000, number) for number in range(30)}


def folder(root, files):
    return write(root, files) / "d"


def grow_old():
    time.sleep(0.06)  # a file that was written in this tick of the clock is not trusted


@contextmanager
def mapped(path):
    """Its page is dirty already, so the next write changes no time."""
    with path.open("r+b") as file:
        mapping = mmap.mmap(file.fileno(), 0)
    with mapping:
        mapping[0] = mapping[0]
        grow_old()
        yield mapping


@pytest.mark.parametrize("first", ["received", "compared"])
def test_one_changed_byte_costs_the_reading_of_its_file(native, first):
    source, world = folder(native / "in", FILES), World()
    if first == "compared":
        write(native / "out", FILES)
    grow_old()
    receiver(world, native / "out", memory=ChunkMemory())
    assert world.send(content(source)).ok
    for name in ("07", "07", "29"):
        (source / name).write_bytes(os.urandom(8) + FILES[f"d/{name}"][8:])
        with counted_reads(native / "out") as reads:
            assert world.send(content(source)).ok
        assert sum(reads) < 150_000
        assert snapshot(native / "out/d") == snapshot(source)


def rewrite(path):
    before = path.stat()
    with path.open("r+b") as file:
        file.write(b"drift")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def swap(path):
    before = path.stat()
    path.with_name("other").write_bytes(bytes(before.st_size))
    os.utime(path.with_name("other"), ns=(before.st_atime_ns, before.st_mtime_ns))
    path.with_name("other").rename(path)


def swap_folder(path):
    path.parent.rename(path.parent.with_name("old"))
    path.parent.mkdir()
    for each in path.parent.with_name("old").iterdir():
        os.link(each, path.parent / each.name)
    swap(path)


def write_mapped(path):
    """On tmpfs, a mapping that is read before it is written changes no time."""
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[0] ^= 1


@pytest.mark.parametrize("change", [rewrite, swap, swap_folder, write_mapped])
def test_a_change_between_two_transfers_is_mended(native, change):
    source, world = folder(native / "in", FILES), World()
    receiver(world, native / "out", memory=ChunkMemory())
    assert world.send(content(source)).ok
    change(native / "out/d/03")
    assert world.send(content(source)).ok
    assert snapshot(native / "out/d") == snapshot(source)


def test_a_file_that_someone_has_mapped_is_not_remembered(native):
    source, world = folder(native / "in", FILES), World()
    receiver(world, native / "out", memory=ChunkMemory())
    assert world.send(content(source)).ok
    with mapped(native / "out/d/03") as mapping:
        assert world.send(content(source)).ok
        assert world.send(content(source)).ok
        mapping[0] ^= 1
    assert world.send(content(source)).ok
    assert snapshot(native / "out/d") == snapshot(source)


@pytest.mark.netns
def test_nothing_on_a_share_is_remembered(tmp_path, mounts):
    source, world, memory = folder(tmp_path / "in", FILES), World(), ChunkMemory()
    receiver(world, mounts.share(tmp_path / "server", tmp_path / "out"), memory=memory)
    for _ in range(2):
        grow_old()
        assert world.send(content(source)).ok
    assert memory.used == 0


def midway(tmp_path, change):
    """Whether a transfer succeeds, if a kept file is changed after it was compared."""
    source = folder(tmp_path / "in", {**FILES, "d/zz": random_bytes(3_000_000, 99)})
    world = World()
    host = receiver(world, tmp_path / "out", memory=ChunkMemory())
    world.offer(content(source), rate=20e6)
    world.run(5, lambda: host.stores and host.stores[0].status.done_bytes > 4_000_000)
    change()
    return world.finish().ok


@pytest.mark.parametrize("change", [rewrite, swap, swap_folder, write_mapped, os.unlink])
def test_a_kept_file_that_changes_before_the_commit_fails_the_copy(native, change):
    kept = folder(native / "out", FILES) / "03"
    grow_old()
    assert not midway(native, lambda: change(kept))


@pytest.mark.parametrize("flip", [0, 1])
def test_a_kept_file_that_is_mapped_is_read_again_before_the_commit(native, flip):
    with mapped(folder(native / "out", FILES) / "03") as mapping:
        assert midway(native, lambda: mapping.__setitem__(0, mapping[0] ^ flip)) == (not flip)


def test_a_recheck_finds_damage_that_changes_no_time(native, monkeypatch):
    source, world = folder(native / "in", FILES), World()
    host = receiver(world, native / "out", memory=ChunkMemory())
    assert world.send(content(source)).ok
    real, rotten = os.pread, (native / "out/d/03").stat()

    def pread(descriptor, length, offset):
        spoiled = os.path.samestat(os.fstat(descriptor), rotten) and offset < 1000
        return b"?" * length if spoiled else real(descriptor, length, offset)

    monkeypatch.setattr(os, "pread", pread)
    assert world.send(content(source)).ok
    proceed = DiskStore.proceed
    monkeypatch.setattr(DiskStore, "proceed", lambda s, at, **_: proceed(s, at, recheck=True))
    assert world.send(content(source)).ok
    assert [each.changed for each in of_kind(host.events, Completed)] == [True, False, True]


def test_the_memory_is_bounded_and_still_helps_a_tree_that_outgrows_it(native):
    source, world, memory = folder(native / "in", FILES), World(), ChunkMemory(7000)
    receiver(world, native / "out", memory=memory)
    for _ in range(3):
        grow_old()
        with counted_reads(native / "out") as reads:
            assert world.send(content(source)).ok
        assert 0 < memory.used <= 7000
    assert sum(reads) < 0.7 * 30 * 100_000


def test_replaced_files_are_forgotten(native):
    world, memory, used = World(), ChunkMemory(), set()
    receiver(world, native / "out", memory=memory)
    for version in range(4):
        assert world.send(content(folder(native / "in", {"d/a": b"%d" % version}))).ok
        os.link(native / "out/d/a", native / f"keeps the inode {version}")
        used.add(memory.used)
    assert len(used) == 1


@pytest.mark.parametrize("content_format", [1, 2])
@pytest.mark.parametrize("end", ["done", "failed", "left"])
def test_a_store_is_freed_without_the_collector(tmp_path, content_format, end):
    source, world = folder(tmp_path / "in", FILES), World()
    write(tmp_path / "out", {"d/01": FILES["d/02"], "d/05": FILES["d/05"]})
    host = receiver(world, tmp_path / "out", memory=ChunkMemory())
    world.offer(content(source, format=content_format), rate=20e6)
    world.run(5, lambda: host.stores and host.stores[0].status.done_bytes > 1_000_000)
    store = host.stores.pop()
    parts = [store, store.cache, store._assembler, *vars(store._assembler).values()]
    ours = (part for part in parts if type(part).__module__.startswith("idnc_net"))
    watched = [weakref.ref(part) for part in ours if hasattr(part, "__weakref__")]
    gc.disable()
    try:
        del store, parts
        if end == "failed":
            (tmp_path / "out/d/09").mkdir()
        elif end == "left":
            world.machine.abort("stopped", world.now)
        assert world.finish().ok == (end == "done")
        world.run(world.now + 40)
        assert [type(each()).__name__ for each in watched if each() is not None] == []
    finally:
        gc.enable()
