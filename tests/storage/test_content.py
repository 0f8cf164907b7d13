"""What format 2 saves: old data wherever it lies, zeros, repeats and compression."""

import os
import time
from concurrent.futures import Future
from random import Random

import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from idnc_net.events import Completed
from idnc_net.sim.memory import Inline
from idnc_net.sim.network import Link
from idnc_net.storage.format import compression
from idnc_net.storage.sink.assembly import pool, remaking
from tests.storage.transfers import content, receiver, text
from tests.trees import snapshot
from tests.virtual import World, air, notices, of_kind, random_bytes

NOISE = random_bytes(6_000_000)


def write(root, files):
    for name, data in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(data)
    return root


def update(tmp_path, old, new, link=None, **options):
    """The summary of sending `new`'s one top entry to a receiver that has `old`."""
    source, world = write(tmp_path / "in", new), World()
    receiver(world, write(tmp_path / "out", old), link or Link(), **options)
    summary = world.send(content(*source.iterdir()))
    assert summary.ok
    for name, data in {**old, **new}.items():
        assert (tmp_path / "out" / name).read_bytes() == data
    return summary


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({"a": NOISE}, {"a": NOISE[:99] + b"!" + NOISE[99:]}),
        ({"a": NOISE}, {"a": NOISE[3_000_000:] + NOISE[:3_000_000]}),
        ({"v1.img": NOISE, "other": NOISE[::-1] * 3}, {"v2.img": b"new" + NOISE}),
        ({"d/x/old": NOISE}, {"d/y/new": NOISE}),
        ({"d/z": NOISE}, {"d/copy": NOISE, "d/z": NOISE}),
        (
            {"d/a": NOISE[:3_000_000], "d/b": NOISE[3_000_000:]},
            {"d/b": NOISE[:3_000_000], "d/a": NOISE[3_000_000:]},
        ),
        ({"a": NOISE}, {"a": NOISE[:-1] + b"!"}),
        ({"d/a": b"1", "d/log": NOISE}, {"d/a": b"22", "d/log": NOISE[-200_000:]}),
    ],
    ids=[
        "shifted",
        "rotated",
        "next version",
        "moved",
        "copied",
        "swapped",
        "last byte",
        "cut log",
    ],
)
def test_old_data_is_found_wherever_it_lies(tmp_path, old, new):
    assert update(tmp_path, old, new).wire_bytes < 160_000


def test_nothing_outside_the_output_is_read_unasked(tmp_path):
    write(tmp_path / "elsewhere", {"a": NOISE})
    (tmp_path / "out").mkdir()
    (tmp_path / "out/folder").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "out/file").symlink_to(tmp_path / "elsewhere/a")
    assert air(update(tmp_path, {}, {"a": NOISE})) > 1


@pytest.mark.parametrize("path", ["elsewhere", "elsewhere/deep/b"])
def test_reuse_names_more_places(tmp_path, path):
    write(tmp_path / "elsewhere", {"deep/b": b"shift" + NOISE})
    assert air(update(tmp_path, {}, {"a": NOISE}, reuse=[str(tmp_path / path)])) < 0.02


def test_the_search_of_a_large_output_is_bounded(tmp_path, monkeypatch):
    write(tmp_path / "out", {f"f{n}": NOISE[n:][:100_000] for n in range(200)})
    read = []
    monkeypatch.setattr(os, "pread", lambda *a, real=os.pread: read.append(a[1]) or real(*a))
    update(tmp_path, {}, {"new": random_bytes(50_000, 1)})
    assert sum(read) < 1_200_000


def test_zeros_and_repeats_are_not_sent_and_make_no_new_holes(tmp_path):
    piece = NOISE[:1_000_000]
    data = bytes(5_000_000) + piece + bytes(70_000) + piece + bytes(9_000_001)
    summary = update(tmp_path, {}, {"d/a": data, "d/b": piece}, Link(0.05))
    assert summary.wire_bytes < 1_200_000
    assert (tmp_path / "out/d/a").stat().st_blocks * 512 >= len(data)


def test_a_sparse_terabyte_is_not_read(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.seek(2**39)
        file.write(b"middle")
        file.truncate(2**40)
    world = World()
    receiver(world, tmp_path / "out")
    assert world.send(content(tmp_path / "huge")).wire_bytes < 50_000
    assert world.send(content(tmp_path / "huge")).wire_bytes < 50_000  # nor is the old copy
    with (tmp_path / "out/huge").open("rb") as file:
        file.seek(2**39 - 1)
        assert (file.read(8), file.seek(0, os.SEEK_END)) == (b"\0middle\0", 2**40)


def test_small_files_share_blocks_and_are_compressed_together(tmp_path):
    words = text(600_000)
    files = {f"d/{n}": words[n * 300 :][:300] for n in range(2000)}
    assert update(tmp_path, {}, files).wire_bytes < 0.6 * len(words)


def test_compression_can_be_turned_off(tmp_path):
    path, airs = write(tmp_path, {"a": text(3_000_000)}) / "a", []
    for compress in (True, False):
        world = World()
        receiver(world, tmp_path / str(compress), Link(0.1))
        airs.append(air(world.send(content(path, compress=compress))))
        assert (tmp_path / f"{compress}/a").read_bytes() == path.read_bytes()
    assert airs[0] < 0.5 < 1 < airs[1]


def test_noise_costs_hardly_more_than_its_headers(tmp_path):
    assert air(update(tmp_path, {}, {"a": random_bytes(20_000_000)})) < 1466 / 1400 * 1.003


def quarters(tmp_path, make, scheduler, told=None):
    data, size, world = make(16_000_000, 0), 4_000_000, World()
    write(tmp_path, {"image": data})
    for n in range(4):
        stale = data[: n * size] + make(size, n + 1) + data[(n + 1) * size :]
        receiver(world, write(tmp_path / f"r{n}", {"image": stale}))
    summary = world.send(content(tmp_path / "image"), scheduler=scheduler)
    assert all((tmp_path / f"r{n}/image").read_bytes() == data for n in range(4))
    if told is not None:
        told += (notices(host.events) for host in world.hosts)
    return summary.wire_bytes


def uneven(size, seed):
    """As in an archive, some megabytes shrink far less: another one in each quarter."""
    megabytes = range(size // 1_000_000)
    kinds = (random_bytes if n % 4 == n // 4 else text for n in megabytes)
    return b"".join(kind(1_000_000, 100 * seed + n) for n, kind in enumerate(kinds))


@pytest.mark.parametrize("make", [random_bytes, text, uneven])
def test_four_stale_quarters_cost_about_one(tmp_path, make):
    assert quarters(tmp_path, make, "mwvs") <= 0.30 * quarters(tmp_path, make, "uncoded")


def test_a_receiver_whose_zstd_packs_differently_still_gets_its_copy(tmp_path, monkeypatch):
    class Other:
        STORED = compression.STORED
        compress = staticmethod(lambda data, level: compression.compress(data, level + 1))

    monkeypatch.setattr(remaking, "compression", Other)
    told = []
    assert quarters(tmp_path, text, "mwvs", told) < 1.2 * quarters(tmp_path, text, "uncoded")
    assert [zstandard.__version__ in each["zstd_differs"][1] for each in told] == [True] * 4


def test_data_flows_before_the_source_has_been_read(tmp_path):
    world = World()
    host = receiver(world, tmp_path / "out")
    source = content(write(tmp_path, {"a": random_bytes(60_000_000)}) / "a")
    world.offer(source, rate=100e6)
    world.run(5, lambda: host.stores and host.stores[0].status.done_bytes)
    assert host.stores[0].status.done_bytes
    assert not source.prepared


def test_blocks_that_outgrow_memory_wait_on_disk_or_come_again(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "SOFT_PAGES", 8)
    assert air(update(tmp_path, {}, {"a": NOISE}, Link(0.1))) < 1.25
    monkeypatch.setattr(os, "fstatvfs", lambda _: os.statvfs_result([4096, 4096, 0, 0, 0] * 2))
    update(tmp_path / "no spool", {}, {"a": NOISE}, Link(0.1))


def test_an_unchanged_file_is_not_read_again_and_a_changed_one_is(tmp_path, monkeypatch):
    folder, memory, world = write(tmp_path / "d", {"0": b"0", "a": NOISE, "b": b"1"}), {}, World()
    host = receiver(world, tmp_path / "out")
    monkeypatch.setattr("time.time_ns", lambda real=time.time_ns: real() + 10**10)
    assert world.send(content(folder, memory=memory)).ok
    (folder / "b").write_bytes(b"other")
    opened = []

    def spy(path, flags, *more, real=os.open, **options):
        opened.append(None if flags & os.O_PATH else path)  # that kind cannot be read
        return real(path, flags, *more, **options)

    monkeypatch.setattr(os, "open", spy)
    assert world.send(content(folder, memory=memory)).ok
    assert os.fsencode(folder / "b") in opened
    assert os.fsencode(folder / "a") not in opened
    assert snapshot(tmp_path / "out/d") == snapshot(folder)
    assert of_kind(host.events, Completed)[1].received_bytes == 1400
    write(folder, {"0": b"changed", "b": b"changed too"})
    receiver(world, tmp_path / "new")
    assert world.send(content(folder, memory=memory)).ok
    assert snapshot(tmp_path / "new/d") == snapshot(folder)


def mixture(random, size):
    """Noise, text, zeros and repeats, in pieces of all lengths."""
    parts = []
    while sum(map(len, parts)) < size:
        length, at = int(2 ** random.uniform(0, 19)), random.randrange(400_000)
        parts.append(random.choice([NOISE[at:], text(900_000)[at:], bytes(length)])[:length])
    return b"".join(parts)[:size]


@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_any_old_state_ends_as_an_exact_copy(tmp_path_factory, seed):
    random, root, world = Random(seed), tmp_path_factory.mktemp("any"), World(seed)
    new = {f"d/{n}": mixture(random, int(2 ** random.uniform(0, 21))) for n in range(6)}
    write(root / "in", new)
    for n in range(3):
        old = {}
        for name in random.sample(list(new), random.randrange(6)):
            data, cut = new[random.choice([name, name, "d/0"])], random.randrange(300_000)
            patch = mixture(random, random.choice([0, 1, 50_000]))
            old[name] = data[:cut] + patch + data[cut + random.choice([0, len(patch)]) :]
        receiver(world, write(root / f"r{n}", old), Link(0.1), Link(0.1))
    piped = max(new, key=lambda name: len(new[name]))
    with (root / "pipe").open("wb") as pipe:
        receiver(world, root, Link(0.1), pipe=pipe, only=["/" + piped])
    assert world.send(content(root / "in/d", block_size=random.choice([512, 1400, 8900]))).ok
    assert all(snapshot(root / f"r{n}/d") == snapshot(root / "in/d") for n in range(3))
    assert (root / "pipe").read_bytes() == new[piped]


def test_only_changed_content_is_a_change(tmp_path):
    path, world = write(tmp_path, {"a": NOISE}) / "a", World()
    host = receiver(world, tmp_path / "out")
    world.offer(content(path), rate=20e6)
    world.run(5, lambda: host.stores and host.stores[0].status.done_bytes)
    path.chmod(0o600)
    world.run(world.now + 0.5)
    (write(tmp_path, {"same": NOISE}) / "same").rename(path)
    assert world.finish().ok


def test_a_disk_that_blocks_is_named_and_its_receiver_keeps_answering(tmp_path):
    class Freezing(Inline):
        def submit(self, function):
            if not frozen or waiting:
                return super().submit(function)
            waiting.append((Future(), function))
            return waiting[0][0]

    path, world, frozen, waiting = write(tmp_path, {"a": NOISE}) / "a", World(), [], []
    host = receiver(world, tmp_path / "out", workers=Freezing())
    world.offer(content(path), rate=20e6, timeout=3)
    world.at(1, lambda: frozen.append(True))
    world.at(45, lambda: waiting[0][0].set_result(waiting[0][1]()))
    assert world.finish().ok
    for events in (host.events, world.sender_events):
        assert list(notices(events)) == ["disk_stalled"]
        assert str(tmp_path)[:40] in notices(events)["disk_stalled"][1]


def test_many_receivers_with_scattered_changes_cost_no_more_than_one_copy(tmp_path):
    data, world, random = text(6_000_000), World(), Random(0)
    path = write(tmp_path, {"a": data}) / "a"
    for n in range(10):
        old = bytearray(data)
        for _ in range(150):
            old[random.randrange(len(old))] = 0
        receiver(world, write(tmp_path / f"r{n}", {"a": old}))
    with (tmp_path / "pipe").open("wb") as pipe:
        receiver(world, tmp_path, pipe=pipe)
    assert world.send(content(path)).wire_bytes < 1.3 * len(compression.compress(data, 3))
    assert (tmp_path / "pipe").read_bytes() == (tmp_path / "r9/a").read_bytes() == data


@pytest.mark.parametrize(("edit", "ok"), [(b"same", True), (b"evil", False)])
def test_a_kept_file_that_is_rewritten_with_its_old_time_is_noticed(tmp_path, edit, ok):
    folder, world = write(tmp_path / "d", {"a": b"same", "b": NOISE}), World()
    kept = write(tmp_path / "out", {"d/a": b"same"}) / "d/a"
    host = receiver(world, tmp_path / "out")
    world.offer(content(folder), rate=20e6)
    world.run(5, lambda: host.stores and host.stores[0].status.done_bytes > 1_000_000)
    before = kept.stat()
    while kept.stat().st_ctime_ns == before.st_ctime_ns:
        kept.write_bytes(edit)
        os.utime(kept, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert world.finish().ok == ok


@pytest.mark.parametrize("seed", range(3))
def test_a_group_that_wants_different_files_is_asked_before_frames_leave(tmp_path, seed):
    """Under a cap its unprompted ACKs are rare, and who lacks the catalog keeps no data."""
    files = {f"{n}.bin": random_bytes(20_000, n) for n in range(200)}
    world, folder = World(seed), write(tmp_path / "in", files)
    for n in range(20):
        only = (f"*[{n % 10}{(n + 3) % 10}].bin",)
        receiver(world, tmp_path / f"r{n}", Link(0.3, burst=1.5), only=only)
    summary = world.send(content(folder), rate=20e6)
    assert summary.ok
    assert summary.repair_packets <= 1100
    assert summary.seconds <= 3.2
