"""A copy is one version of its source, or the transfer fails, whatever size and times say."""

import errno
import mmap
import os
import shutil
import subprocess
from contextlib import ExitStack

import pytest

from idnc_net.errors import SourceChanged, TransferError
from idnc_net.events import Completed
from idnc_net.protocol.contracts.source import NEEDS_ALL, Demand
from idnc_net.sim.memory import Inline
from idnc_net.storage import writers
from idnc_net.storage.disk import Cancellation, closing
from idnc_net.storage.source import origin
from idnc_net.storage.source.scan import scan
from idnc_net.storage.source.watched.copies import add_copies
from tests.storage.delivery import as_nobody
from tests.storage.source.helpers import Disk, source_on, write
from tests.storage.transfers import receiver, text
from tests.virtual import World, of_kind, random_bytes

# More than either format lists in its first job.
OLD, NEW = random_bytes(26_000_000), random_bytes(26_000_000, 1)
FORMATS = pytest.mark.parametrize("format", [1, 2])


@pytest.fixture
def aged(monkeypatch):
    monkeypatch.setattr(writers, "just_written", lambda _: False)


def list_all(source, meanwhile=lambda: None):
    """Calls `meanwhile` after the first job."""
    try:
        for step in range(60):
            source.advance(step, Demand(0, source.data_ready, True, needs=[NEEDS_ALL]))
            if not step:
                meanwhile()
    finally:
        source.close()
    return source


def mapped(stack, path):
    """With every page dirty, so that no later write is noticed."""
    with path.open("r+b") as file:
        memory = stack.enter_context(mmap.mmap(file.fileno(), 0))
    memory[:] = bytes(memory)
    return memory


@FORMATS
@pytest.mark.parametrize("since", ["before", "meanwhile"])
def test_a_write_through_a_mapping_is_no_mix(tmp_path, aged, format, since):
    path = write(tmp_path, {"a": OLD}) / "a"

    def rewrite():
        with ExitStack() as own:
            (memory or mapped(own, path))[:] = NEW

    with ExitStack() as stack, pytest.raises(SourceChanged, match="a changed while"):
        memory = mapped(stack, path) if since == "before" else None
        list_all(source_on(Inline(), path, format), rewrite)


@pytest.mark.netns
def test_a_sender_that_owns_nothing_notices_it_too(public, aged):
    path = write(public, {"a": OLD}) / "a"
    with ExitStack() as stack:
        memory = mapped(stack, path)
        with as_nobody(), pytest.raises(SourceChanged):
            list_all(source_on(Inline(), path), lambda: memory.__setitem__(slice(None), NEW))


def test_an_idle_mapping_is_no_change_and_is_not_remembered(tmp_path, aged):
    path, memory = write(tmp_path, {"a": OLD[:3_000_000]}) / "a", {}
    with ExitStack() as stack:
        mapping = mapped(stack, path)
        first = list_all(source_on(Inline(), path, memory=memory)).version
        mapping[5] ^= 1
        assert list_all(source_on(Inline(), path, memory=memory)).version not in (first, None)


@pytest.fixture
def frozen_times(monkeypatch):
    """As when all happens within one tick of a file system's clock."""
    monkeypatch.setattr(origin, "signature", lambda status: (status.st_size, 0, 0))


@FORMATS
def test_a_write_within_one_tick_is_no_mix(tmp_path, frozen_times, monkeypatch, format):
    monkeypatch.setattr(writers, "_FINE_TICK", 60)
    path = write(tmp_path, {"a": OLD}) / "a"
    with pytest.raises(SourceChanged):
        list_all(source_on(Inline(), path, format), lambda: path.write_bytes(NEW))


def releases(root):
    for name, data in (("1", OLD), ("2", NEW)):
        for path in write(root / name, {"a": data[:9], "b": OLD, "c": data[9:99]}).iterdir():
            os.utime(path, ns=(0, 0))


@FORMATS
def test_a_swapped_folder_is_no_mix(tmp_path, aged, frozen_times, format):
    def swap():
        (tmp_path / "1").rename(tmp_path / "0")
        (tmp_path / "2").rename(tmp_path / "1")

    releases(tmp_path)
    with pytest.raises(SourceChanged):
        list_all(source_on(Inline(), tmp_path / "1", format), swap)


def test_a_swapped_link_changes_nothing_of_a_transfer(tmp_path, aged, frozen_times):
    def swap():
        (tmp_path / "current").unlink()
        (tmp_path / "current").symlink_to("2")

    releases(tmp_path)
    (tmp_path / "current").symlink_to("1")
    sent = list_all(source_on(Inline(), tmp_path / "current"), swap)
    assert sent.version == list_all(source_on(Inline(), tmp_path / "1")).version


def test_remembered_digests_do_not_outlive_their_inode(tmp_path, aged, frozen_times):
    path, memory = write(tmp_path, {"a": b"old", "b": b"new"}) / "a", {}
    first = list_all(source_on(Inline(), path, memory=memory)).version
    (tmp_path / "b").rename(path)
    assert list_all(source_on(Inline(), path, memory=memory)).version != first


def test_half_a_file_is_remembered(tmp_path, aged, monkeypatch):
    path, memory, disk = write(tmp_path, {"a": OLD}) / "a", {}, Disk(World(), monkeypatch)
    for steps in (3, 60):
        source = source_on(disk, path, memory=memory)
        for step in range(steps):
            source.advance(step, Demand(0, 0))
        source.close()
    assert disk.read.total() < 1.05 * len(OLD)
    assert source.version == list_all(source_on(Inline(), path)).version


def test_a_daemon_serves_a_version_whose_small_file_has_changed(tmp_path):
    folder, world = write(tmp_path / "d", {"big": OLD[:9_000_000], "status": b"first"}), World()
    add_copies((tree := scan([folder])).origins, {}, Cancellation())
    receiver(world, tmp_path / "out")
    world.offer(source_on(Inline(), tree, memory={}), rate=20e6)
    write(folder, {"status": b"the second"})
    world.at(1, (folder / "big").touch)
    assert world.finish().ok
    assert (tmp_path / "out/d/status").read_bytes() == b"first"


@FORMATS
def test_an_unreadable_sector_is_named_with_its_offset(tmp_path, monkeypatch, format):
    def pread(descriptor, length, offset, real=os.pread):
        if offset == 4096 * 300:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return real(descriptor, min(length, 4096 * 300 - offset), offset)

    source = source_on(Inline(), write(tmp_path, {"a": OLD[:3_000_000]}) / "a", format)
    monkeypatch.setattr(os, "pread", pread)
    with pytest.raises(TransferError, match="a has an unreadable sector at offset 1228800: Input"):
        list_all(source)


def run(*command, **options):
    done = subprocess.run(command, check=True, capture_output=True, text=True, **options)
    return done.stdout.strip()


@pytest.fixture
def loop(tmp_path):
    """A disk with one partition, from 1 MiB on."""
    os.truncate(image := write(tmp_path, {"disk": OLD[:4096]}) / "disk", 16 << 20)
    device = run("losetup", "--find", "--show", "--partscan", image)
    try:
        run("addpart", device, "1", "2048", "28672")
        if not os.path.exists(f"{device}p1"):
            pytest.skip("nothing makes the nodes of partitions here")
        yield device
    finally:
        run("losetup", "--detach", device)


@pytest.mark.netns
def test_a_write_through_a_partition_is_seen_on_the_whole_disk(loop):
    def version(meanwhile=lambda: None):
        return list_all(source_on(Inline(), loop), meanwhile).version

    with closing(os.open(f"{loop}p1", os.O_RDWR)) as part, closing(os.open(loop, os.O_RDONLY)):
        os.pwrite(part, OLD[:9_000_000], 0)
        first = version()
        os.pwrite(part, b"new", 0)
        assert version() != first
        os.pwrite(part, OLD[:3], 0)
        assert version() == first
        with pytest.raises(SourceChanged):
            source = source_on(Inline(), loop)
            source.advance(0, Demand(0, 0, needs=[NEEDS_ALL]))
            list_all(source, lambda: os.pwrite(part, NEW[:9_000_000], 0))


@pytest.mark.netns
def test_a_mounted_disk_or_image_is_named(tmp_path, mounts, loop):
    run("mkfs.ext2", "-q", f"{loop}p1")
    assert not scan([loop]).notices
    point = mounts._mount(tmp_path / "in use", "mount", f"{loop}p1")
    for path in (loop, f"{loop}p1", tmp_path / "disk"):
        (notice,) = scan([path]).notices
        assert notice.message.startswith(f"{path} is mounted at {point},")


def test_a_version_s_id_is_equal_for_equal_content_only(tmp_path):
    def version(path, **options):
        return list_all(source_on(Inline(), path, **options)).version

    files = {"a": text(300_000), "sub/b": bytes(3_000_000) + b"end", "empty": b""}
    first = version(write(tmp_path / "d", files))
    assert first == version(write(tmp_path / "other", files), block_size=512, compress=False)
    changes = [
        lambda root: write(root, {"a": files["a"][:-1] + b"!"}),
        lambda root: write(root, {"sub/b": b"end" + bytes(3_000_000)}),
        lambda root: write(root, {"sub/b": files["sub/b"] + bytes(100_000)}),
        lambda root: (root / "empty").rename(root / "sub/empty"),
        lambda root: (root / "a").chmod(0o755),
        lambda root: (root / "link").symlink_to("a"),
        lambda root: (root / "link").symlink_to("empty"),
        lambda root: (root / "link").symlink_to("/one"),
        lambda root: (root / "link").symlink_to("/two"),
    ]
    ids = {first}
    for change in changes:
        shutil.rmtree(tmp_path / "other")
        change(write(tmp_path / "other", files))
        ids.add(version(tmp_path / "other"))
    assert len(ids) == 1 + len(changes)


@pytest.mark.parametrize("size", [0, 100_000])
def test_both_sides_give_a_version_the_same_id(tmp_path, size):
    folder, world = write(tmp_path / "d", {"a": text(size), "b": OLD[:size]}), World()
    hosts = [receiver(world, tmp_path / "all"), receiver(world, tmp_path / "one", only=["a"])]
    version = world.send(source_on(Inline(), folder)).version
    assert len(version) == 32
    assert [of_kind(host.events, Completed)[0].version for host in hosts] == [version] * 2
