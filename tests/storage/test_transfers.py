"""The real sources and stores, on the virtual-time network."""

import errno
import os
import time
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest

from idnc_net.events import Completed, Failed
from idnc_net.protocol.blocks.blockmap import HAS
from idnc_net.protocol.wire import headers
from idnc_net.sim.memory import Inline
from idnc_net.sim.network import Link
from idnc_net.storage.format import manifest
from idnc_net.storage.format.manifest import Entry, Kind
from idnc_net.storage.legacy.source import RawFileSource
from idnc_net.storage.sink import staging
from idnc_net.storage.sink.folder.items import part_name
from idnc_net.storage.source.origin import Origin
from idnc_net.storage.source.scan import Tree, scan
from tests.storage.transfers import content, failed_hashes, receiver
from tests.trees import make_tree, snapshot
from tests.virtual import World, air, notices, of_kind, random_bytes

DATA = random_bytes(8_000_000)


@pytest.fixture(params=[1, 2], ids=["format 1", "format 2"])
def files(request):
    return partial(content, format=request.param)


@pytest.fixture
def image(tmp_path):
    (tmp_path / "image").write_bytes(DATA)
    return tmp_path / "image"


def fetched(host):
    return of_kind(host.events, Completed)[-1].received_bytes / len(DATA)


def held(store):
    """The bytes that have come, whether or not they are verified yet."""
    ends, states = store.blocks.runs(store._offer.data_start, store._offer.end, 10**6)
    return np.diff(ends, prepend=store._offer.data_start)[np.equal([*states], HAS)].sum() * 1400


def run_to(world, host, share):
    world.run(60, lambda: host.stores and host.stores[-1].status.done_bytes >= share * len(DATA))


def test_a_folder_arrives_whole_and_again_for_almost_nothing(tmp_path, files):
    tree, world = make_tree(tmp_path / "in/tree"), World()
    for index in range(3):
        world.on_disk(tmp_path / f"r{index}", Link(0.2))
    assert world.send(files(tree)).ok
    again = world.send(files(tree))
    assert again.ok
    assert air(again) < 0.02
    for index in range(3):
        assert snapshot(tmp_path / f"r{index}") == snapshot(tmp_path / "in")


def test_special_files_escaping_links_and_setuid_stay_behind(tmp_path):
    (tmp_path / "d").mkdir()
    os.mkfifo(tmp_path / "d/fifo")
    (tmp_path / "d/out").symlink_to("../secret")
    (tmp_path / "d/tool").touch()
    (tmp_path / "d/tool").chmod(0o6755)
    tree = scan([tmp_path / "d"])
    assert [(entry.path, entry.mode) for entry in tree.entries[1:]] == [(b"d/tool", 0o755)]
    assert ["special file" in tree.skipped[0], "symlink" in tree.skipped[1]] == [True, True]


def test_small_files_do_not_each_cost_a_round_trip(tmp_path, files):
    (tmp_path / "d").mkdir()
    for number in range(3000):
        (tmp_path / f"d/{number}").write_bytes(random_bytes(2000, number))
    world = World()
    world.on_disk(tmp_path / "out", Link(0.05, delay=0.05), Link(delay=0.05))
    assert world.send(files(tmp_path / "d")).seconds < 4
    assert snapshot(tmp_path / "out/d") == snapshot(tmp_path / "d")


def test_different_stale_quarters_are_mended_by_the_same_packets(tmp_path, files):
    data, world = random_bytes(20_000_000), World()
    (tmp_path / "image").write_bytes(data)
    for index in range(4):
        world.on_disk(tmp_path / f"r{index}")
        stale = data[: index * 5_000_000] + bytes(5_000_000) + data[(index + 1) * 5_000_000 :]
        (tmp_path / f"r{index}/image").write_bytes(stale)
    assert air(world.send(files(tmp_path / "image"))) <= 0.32
    assert all((tmp_path / f"r{index}/image").read_bytes() == data for index in range(4))
    assert air(world.send(files(tmp_path / "image"))) <= 0.01


@pytest.mark.parametrize(
    "old", [DATA[:3_000_000], DATA + b"tail", b""], ids=["short", "long", "empty"]
)
def test_an_update_keeps_the_old_file_until_the_end_and_deletes_nothing(
    tmp_path, files, image, old
):
    world, seen = World(), set()
    world.on_disk(tmp_path / "out")
    (tmp_path / "out/image").write_bytes(old)
    (tmp_path / "out/mine").write_text("mine")
    world.tap = lambda _: seen.add((tmp_path / "out/image").stat().st_size)
    summary = world.send(files(image))
    assert seen == {len(old), len(DATA)}
    assert (tmp_path / "out/image").read_bytes() == DATA
    assert sorted(os.listdir(tmp_path / "out")) == ["image", "mine"]
    assert air(summary) < 1.15 - min(1, len(old) / len(DATA))


def test_subsets_and_the_worth_of_side_information(tmp_path, files):
    (tmp_path / "parts").mkdir()
    for number in range(120):
        (tmp_path / f"parts/{number:03}{'abcdez'[number % 6]}").write_bytes(
            DATA[number * 14_000 :][:14_000]
        )
    wanted = {name: data for name, data in snapshot(tmp_path / "parts").items() if name[3] in b"ab"}
    repairs = []
    for side_bytes in (32 << 20, 50_000, 0):
        world, out = World(), tmp_path / str(side_bytes)
        for letters in ("ab", "bc", "cd", "de", "ea", "ac", "bd", "ce"):
            only = [f"/parts/*[{letters}]"]
            world.on_disk(out / letters, Link(0.25), only=only, side_bytes=side_bytes)
        summary = world.send(files(tmp_path / "parts"), rate=50e6)
        assert summary.ok
        assert summary.source_packets < 1010  # 1,000 wanted blocks, the manifest and the digests
        assert snapshot(out / "ab/parts") == wanted
        repairs.append(summary.repair_packets)
    assert repairs[0] < 0.7 * repairs[2]


def test_a_receiver_that_wants_nothing_waits_for_the_next_transfer(tmp_path, files, image):
    world = World()
    host = world.on_disk(tmp_path / "out", only=["*.deb"], once=True)
    summary = world.send(files(image))
    assert air(summary) < 0.01
    assert (summary.reason, summary.receivers[0].wanted) == (
        "no receiver wanted anything of it",
        False,
    )
    assert list(notices(host.events)) == ["nothing_wanted"]
    assert (host.machine.finished, os.listdir(tmp_path / "out")) == (False, [])
    assert world.send(files(image.rename(tmp_path / "x.deb"))).ok
    assert host.machine.finished


@pytest.mark.parametrize("share", [0.01, 0.5, 0.999])
def test_a_late_joiner_gets_a_whole_copy(tmp_path, files, image, share):
    world = World()
    early = world.on_disk(tmp_path / "early", Link(0.1), Link(delay=0.25))  # outlasts two beacons
    world.offer(files(image), rate=50e6)
    world.run(60, lambda: early.stores and held(early.stores[0]) >= share * len(DATA))
    world.on_disk(tmp_path / "late", Link(0.1))
    assert len(world.finish().receivers) == 2
    assert (tmp_path / "late/image").read_bytes() == DATA


@pytest.mark.parametrize("harm", ["none", "power cut", "torn journal"])
def test_a_killed_receiver_resumes(tmp_path, files, image, harm):
    world = World()
    victim = world.on_disk(tmp_path / "out", Link(0.1), name="pc")
    world.offer(files(image), rate=20e6)
    run_to(world, victim, 0.6)
    world.kill(victim)
    assert not (tmp_path / "out/image").exists()
    (slot,) = tmp_path.glob("out/.idnc-partial/*")
    if harm == "power cut":  # the bookkeeping reached the disk, and some of the data did not
        for part in set(slot.iterdir()) - {slot / "journal"}:
            with part.open("r+b") as file:
                file.seek(1000)
                file.write(bytes(100_000))
                file.truncate(4_500_000)
    elif harm == "torn journal":
        (slot / "journal").write_bytes(b"IDNC")
        (slot / "blocks").write_bytes(b"torn" * 500_000)
    again = world.on_disk(tmp_path / "out", Link(0.1), name="pc")
    summary = world.finish()
    assert (summary.ok, len(summary.receivers)) == (True, 1)
    assert (tmp_path / "out/image").read_bytes() == DATA
    assert os.listdir(tmp_path / "out") == ["image"]
    assert harm != "none" or fetched(again) <= 0.5


@pytest.mark.parametrize("changed", [False, True])
def test_a_restarted_sender_resumes(tmp_path, files, image, changed):
    world = World()
    host = world.on_disk(tmp_path / "out", once=True)
    world.offer(files(image), rate=20e6)
    run_to(world, host, 0.6)
    data = b"new" + DATA[3:] if changed else DATA
    if changed:
        image.write_bytes(data)
    assert world.send(files(image), rate=20e6).ok
    assert (tmp_path / "out/image").read_bytes() == data
    assert fetched(host) <= (0.55 if changed else 0.45)


def test_partial_data_of_format_1_counts_even_between_its_holes(tmp_path, image):
    world = World()
    victim = world.on_disk(tmp_path / "out", Link(0.1), name="pc")
    world.offer(content(image, format=1), rate=20e6)
    run_to(world, victim, 0.6)
    world.kill(victim)
    again = world.on_disk(tmp_path / "out", name="pc")
    assert world.send(content(image), receivers=1).ok
    assert (tmp_path / "out/image").read_bytes() == DATA
    assert fetched(again) <= 0.52


def test_stale_partial_data_is_cleared_but_not_while_in_use(tmp_path):
    output, long_ago = os.fsencode(tmp_path), time.time() - staging.STALE_SECONDS - 60
    slots = {name: staging.Staging(output, name) for name in (b"stale", b"fresh", b"in use")}
    for name, slot in slots.items():
        os.close(slot.open(b"part", os.O_CREAT))
        if name != b"in use":
            slot.close(staging.Keep.EVERYTHING)
        if name != b"fresh":
            os.utime(slot.path, (long_ago, long_ago))
    staging.clear_stale(output)
    assert [os.path.exists(slot.path) for slot in slots.values()] == [False, True, True]


def test_two_receivers_share_one_output_folder(tmp_path, files, image):
    world = World()
    for _ in range(2):
        world.on_disk(tmp_path / "out", Link(0.1))
    assert world.send(files(image)).ok
    assert os.listdir(tmp_path / "out") == ["image"]
    assert (tmp_path / "out/image").read_bytes() == DATA


def test_a_target_is_bound_to_its_unfinished_transfer(tmp_path, files, image):
    world, target = World(), tmp_path / "disk/sda1.img"
    victim = world.on_disk(tmp_path, to=target, once=True, name="pc")
    world.offer(files(image), rate=20e6)
    run_to(world, victim, 0.6)
    world.kill(victim)
    (tmp_path / "next").write_bytes(b"the next partition")
    world.on_disk(tmp_path, to=target, once=True, name="pc")
    summary = world.send(files(tmp_path / "next"), receivers=1)
    assert "awaits the rest of another transfer, image" in summary.receivers[0].reason
    assert not target.exists()
    last = world.on_disk(tmp_path, to=target, once=True, name="pc")
    assert world.send(files(image), receivers=1).ok
    assert (target.read_bytes() == DATA, fetched(last) < 0.5) == (True, True)
    assert os.listdir(target.parent) == ["sda1.img"]


def flip(chosen):
    count = 0

    def tamper(datagram):
        nonlocal count
        if datagram[3] not in (headers.DATA, headers.CODED):
            return datagram
        count += 1
        data = bytearray(datagram)
        data[70] ^= chosen(count)
        return bytes(data)

    return tamper


@pytest.mark.parametrize("to_pipe", [False, True])
def test_corrupted_payloads_are_fetched_again(tmp_path, files, image, to_pipe):
    world = World()
    world.on_disk(tmp_path / "other", Link(0.1))
    (copy := tmp_path / "out/image").parent.mkdir()
    with copy.open("wb") if to_pipe else nullcontext() as pipe:
        host = receiver(world, tmp_path / "out", Link(0.1), pipe=pipe)
    host.tamper = flip(lambda count: count in (1, 2, 3, 900, 1800, 2700, 4000, 5500))
    assert world.send(files(image)).ok
    assert failed_hashes(host) >= 4
    assert copy.read_bytes() == DATA


def test_endless_corruption_ends_in_a_refusal(tmp_path, files, image):
    world = World()
    world.on_disk(tmp_path / "out").tamper = flip(lambda count: count > 5 and count % 200 == 0)
    assert "failed its hash" in world.send(files(image)).receivers[0].reason
    assert not (tmp_path / "out/image").exists()


@pytest.mark.parametrize("how", ["changed", "vanished", "truncated"])
def test_a_source_that_changes_is_never_called_good(tmp_path, files, image, how):
    world = World()
    host = world.on_disk(tmp_path / "out")
    world.offer(files(image), rate=20e6)
    run_to(world, host, 0.3)
    if how == "vanished":
        image.unlink()
    else:
        with image.open("r+b") as file:
            file.write(bytes(len(DATA))) if how == "changed" else file.truncate(10)
    summary = world.finish()
    assert not summary.ok
    assert f"image {'vanished' if how == 'vanished' else 'changed'} while" in summary.reason
    assert summary.reason in of_kind(host.events, Failed)[0].reason
    assert not (tmp_path / "out/image").exists()


def test_a_change_before_hashing_is_caught_too(tmp_path, files, image):
    world, source = World(), files(image)
    world.on_disk(tmp_path / "out")
    image.write_bytes(DATA[::-1])
    assert "changed while" in world.send(source).reason


def test_a_disk_that_fills_up_fails_only_its_receiver(tmp_path, files, image, monkeypatch):
    def write(real, descriptor, data, offset):
        if offset > 1e6 and "/full/" in os.readlink(f"/proc/self/fd/{descriptor}"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(descriptor, data, offset)

    for call in ("pwrite", "pwritev"):
        monkeypatch.setattr(os, call, partial(write, getattr(os, call)))
    world = World()
    world.on_disk(tmp_path / "fine", name="fine")
    world.on_disk(tmp_path / "full", name="full")
    reasons = {each.name: each.reason for each in world.send(files(image)).receivers}
    assert reasons["fine"] is None
    assert "No space left" in reasons["full"]
    assert os.listdir(tmp_path / "full") == []


class Pretender(RawFileSource):
    """Offers any manifest, and has no data."""

    def __init__(self, entries):
        origins = {entry.path: Origin(b"/dev/null", ()) for entry in entries}
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(manifest, "check", lambda _: None)
            super().__init__(Tree(entries, origins), 1400, Inline())

    def advance(self, *_):
        pass


@pytest.mark.parametrize(
    ("path", "size", "cause"),
    [
        (b"..", 0, "refused the manifest"),
        (b"huge", 2**44, "not enough space"),
        (b"huger", 2**45, "over 16 TiB"),
    ],
)
def test_impossible_offers_are_refused_at_once(tmp_path, path, size, cause):
    world = World()
    world.on_disk(tmp_path / "out")
    summary = world.send(Pretender([Entry(Kind.FILE, path, 0o644, 0, size)]))
    assert cause in summary.receivers[0].reason
    assert summary.seconds < 0.2
    assert list(snapshot(tmp_path)) == [b"out"]


def test_a_symlink_in_the_output_is_never_followed(tmp_path, files):
    for folder in ("in/d", "outside"):
        (tmp_path / folder).mkdir(parents=True)
    for name in ("in/d/f", "in/g", "outside/g"):
        (tmp_path / name).write_text(name)
    world, before = World(), snapshot(tmp_path / "outside")
    world.on_disk(tmp_path / "out")
    (tmp_path / "out/d").symlink_to(tmp_path / "outside")
    (tmp_path / "out/g").symlink_to(tmp_path / "outside/g")
    assert "is not a folder" in world.send(files(tmp_path / "in/d")).receivers[0].reason
    assert world.send(files(tmp_path / "in/g")).ok
    assert (tmp_path / "out/g").read_text() == "in/g"
    assert snapshot(tmp_path / "outside") == before


def test_an_update_past_four_gibibytes(tmp_path, files):
    def sparse(path, tail):
        with path.open("wb") as file:
            file.seek(2**32 + 1_000_000)
            file.write(tail)

    world = World()
    host = world.on_disk(tmp_path / "out", Link(0.1))
    sparse(tmp_path / "big", DATA[:5000])
    source = files(tmp_path / "big")
    # Partial data stands in for the first 4 GiB, which keeps this test off the disk.
    slot = staging.Staging(os.fsencode(tmp_path / "out"), source.offer.key)
    part = os.fsdecode(os.path.join(slot.path, part_name(b"big")))
    sparse(tmp_path / part, b"x")
    slot.close(staging.Keep.EVERYTHING)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fstatvfs", lambda _: os.statvfs_result([4096, 4096, *[2**40] * 8]))
        assert world.send(source).ok
    with (tmp_path / "out/big").open("rb") as file:
        file.seek(2**32 + 999_999)
        assert file.read() == b"\0" + DATA[:5000]
    assert of_kind(host.events, Completed)[0].size == 2**32 + 1_005_000


def test_nothing_outside_the_output_has_its_mode_changed(tmp_path, files, image):
    world, source = World(), files(image)
    world.on_disk(tmp_path / "out")
    for name in ("backup", "bystander"):
        (tmp_path / name).write_bytes(DATA)
        (tmp_path / name).chmod(0o750)
    (tmp_path / "out/image").hardlink_to(tmp_path / "backup")
    slot = staging.Staging(os.fsencode(tmp_path / "out"), source.offer.key)
    part = part_name(b"image")
    os.symlink(tmp_path / "bystander", part, dir_fd=slot.descriptor)
    slot.close(staging.Keep.EVERYTHING)
    assert air(world.send(source)) < 0.01
    assert (tmp_path / "out/image").stat().st_mode == image.stat().st_mode
    assert [(tmp_path / name).stat().st_mode & 0o777 for name in ("backup", "bystander")] == [
        0o750
    ] * 2


def test_editing_a_file_that_everyone_has_is_no_failure(tmp_path, files, image):
    world = World()
    world.on_disk(tmp_path / "out")
    world.offer(files(image), standing=True)
    world.run(5)
    image.write_text("the next version")
    world.run(6)
    world.machine.retire()
    assert world.finish().ok
