"""Where rsync succeeds on a file system, so does a receiver."""

import errno
import os
import stat
import subprocess

import pytest

from idnc_net.errors import TransferError
from idnc_net.sim.memory import Inline
from idnc_net.storage import filesystems
from idnc_net.storage.sink.destination import Destination
from idnc_net.storage.sink.folder.committing import commit
from idnc_net.storage.sink.store import DiskStore
from tests.storage.delivery import MIRROR, Delivery, deliver, lay, listing
from tests.storage.transfers import content
from tests.trees import change_root, exact_snapshot, make_root, rsync_differences, snapshot
from tests.virtual import World

pytestmark = pytest.mark.netns
MIB = 1 << 20


def fail(_):
    raise TransferError("the last step")


def fails_at_the_end(monkeypatch, parcel, out, **options):
    with monkeypatch.context() as patch, pytest.raises(TransferError, match=r"was put back$"):
        patch.setattr(commit.Commit, "_sync_names", fail)
        deliver(parcel, out, **options)


def acls(root):
    command = ["getfacl", "--recursive", "--physical", "--numeric", "home"]
    return subprocess.run(command, cwd=root, check=True, capture_output=True).stdout


@pytest.mark.parametrize("atomic", [False, True])
def test_xfs_keeps_its_acls(tmp_path, mounts, atomic):
    disk, root = mounts.xfs(tmp_path / "xfs"), make_root(tmp_path / "root")
    for source, out in ((root, disk), (disk / "root", tmp_path / "back")):
        for run in range(3):
            done = deliver(source, out, atomic=atomic, **MIRROR)
            assert (acls(out / "root"), done.target.changed) == (acls(root), run == 0)
    assert exact_snapshot(tmp_path / "back/root") == exact_snapshot(root)


def test_project_quotas_inside_one_mount(tmp_path, mounts, monkeypatch):
    out, root = mounts.xfs(tmp_path / "xfs"), make_root(tmp_path / "root")
    lay(out, {"root/gone/f": "1"})
    only_xfs = "--filter=-x trusted.SGI_*", "--filter=-x system.*"
    for number, folder in enumerate(["root", "root/usr", "root/etc", "root/gone"], 1):
        (out / folder).mkdir(exist_ok=True)
        subprocess.run(
            ["xfs_io", "-c", f"chproj -R {number}", "-c", "chattr +P", out / folder], check=True
        )
    for change in (lambda _: None, change_root):
        change(root)
        before = listing(out / "root")
        fails_at_the_end(monkeypatch, root, out, **MIRROR)
        assert [name for name in listing(out / "root") if ".idnc" not in name] == before
        deliver(root, out, **MIRROR)
        assert rsync_differences(root, out / "root", *only_xfs) == []
    with pytest.raises(TransferError, match="project of its own"):
        Delivery(root, out, atomic=True)


def test_files_are_copied_where_no_rename_leaves_a_folder(tmp_path, monkeypatch):
    def within_one_folder(real):
        def call(*names, src_dir_fd=None, dst_dir_fd=None, **options):
            if src_dir_fd != dst_dir_fd:
                os.lstat(names[0], dir_fd=src_dir_fd)
                raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))
            real(*names, src_dir_fd=src_dir_fd, dst_dir_fd=dst_dir_fd, **options)

        return call

    source, out = lay(tmp_path / "d", {"a": "new", "b/c": "new"}), tmp_path / "out"
    old = snapshot(lay(out / "d", {"a": "old", "gone": "old"}))
    (source / "link").symlink_to("a")
    for name in ("rename", "link"):
        monkeypatch.setattr(os, name, within_one_folder(getattr(os, name)))
    fails_at_the_end(monkeypatch, source, out, delete=True)
    assert snapshot(out / "d") == old
    deliver(source, out, delete=True)
    assert snapshot(out / "d") == snapshot(source)


def test_overlayfs_copies_no_large_file_up_to_replace_or_delete_it(tmp_path, mounts, monkeypatch):
    small = {f"d/many/{number}": "x" * 20_000 for number in range(120)}
    lower = lay(tmp_path / "lower", {"d/big": "x" * 2 * MIB, "d/gone": "x" * 2 * MIB, **small})
    source = lay(tmp_path / "d", {"big": "small now"})
    out = mounts.overlay(lower, tmp_path / "tight")
    deliver(source, out, delete=True)
    assert snapshot(out / "d") == snapshot(source)
    out = mounts.overlay(lower, tmp_path / "no room for an undo")
    with monkeypatch.context() as patch, pytest.raises(TransferError, match=r"except for d/big$"):
        patch.setattr(commit.Commit, "_sync_names", fail)
        deliver(source, out)
    assert (out / "d/big").read_text() == "small now"
    out = mounts.overlay(lower, tmp_path / "roomy", "32M")
    fails_at_the_end(monkeypatch, source, out, delete=True)
    assert snapshot(out / "d") == snapshot(lower / "d")


@pytest.mark.parametrize("unit", [128 << 10, MIB])
def test_small_files_are_not_counted_as_whole_records(tmp_path, monkeypatch, unit):
    disk = os.statvfs_result([unit, unit, 1000, 2 * MIB // unit, 2 * MIB // unit, 0, 0, 0, 0, 255])
    monkeypatch.setattr(os, "fstatvfs", lambda _: disk)
    deliver(lay(tmp_path / "d", {str(number): "x" for number in range(200)}), tmp_path / "out")
    large = lay(tmp_path / "e", {"text": "x" * 3 * MIB})
    with pytest.raises(TransferError, match="not enough space"):
        Delivery(large, tmp_path / "out")
    monkeypatch.setattr(filesystems, "_magic", lambda _: filesystems._ZFS)
    deliver(large, tmp_path / "out")  # it may well fit, compressed


def test_holes_are_only_where_the_source_has_them(tmp_path, mounts):
    source, out = (
        lay(tmp_path / "d", {"swap": "head" + "\0" * 3 * MIB}),
        mounts.ext4(tmp_path / "o"),
    )
    with (source / "mixed").open("wb") as file:
        file.write(bytes(2 * MIB))
        file.seek(6 * MIB)
        file.write(bytes(MIB) + b"end")
    subprocess.run(["cp", "-a", "--sparse=always", source, out], check=True)
    (out / "d/mixed").unlink()
    world = World()
    destination = Destination(out, archive=True)
    world.receiver(lambda offer: DiskStore(offer, destination, Inline()))
    assert world.send(content(source)).ok
    assert snapshot(out / "d") == snapshot(source)
    assert [(out / "d" / name).stat().st_blocks * 512 // MIB for name in ("swap", "mixed")] == [
        3,
        3,
    ]
    assert not deliver(source, out, archive=True).target.changed


def test_one_attribute_that_the_disk_cannot_hold_costs_only_itself(tmp_path, mounts):
    source, out = lay(tmp_path / "d", {"f": "1"}), mounts.ext4(tmp_path / "out")
    for name, size in (("user.a", 1), ("user.large", 20_000), ("user.z", 1)):
        os.setxattr(source / "f", name, bytes(size))
    assert "too large" in deliver(source, out, archive=True).notices["not_kept"]
    assert sorted(os.listxattr(out / "d/f")) == ["user.a", "user.z"]
    assert not deliver(source, out, archive=True).target.changed


def test_every_file_and_folder_is_synced_on_fuse(tmp_path, mounts, monkeypatch):
    source = lay(tmp_path / "d", {f"sub/{number}": "x" for number in range(40)})
    share, synced = mounts.share(tmp_path / "server", tmp_path / "host"), set()
    monkeypatch.setattr(os, "fsync", lambda file: synced.add(os.fstat(file).st_ino))
    deliver(source, share)
    assert synced >= {path.stat().st_ino for path in [share, *share.rglob("*")]}


@pytest.mark.parametrize("atomic", [False, True])
def test_calls_grow_in_step_with_a_trees_depth(tmp_path, monkeypatch, atomic):
    calls, real = [], os.open
    monkeypatch.setattr(os, "open", lambda *a, **k: calls.append(0) or real(*a, **k))

    def cost(depth):
        source, out = tmp_path / f"{depth}/d", tmp_path / f"{depth}/out"
        os.makedirs(source / ("a/" * depth))
        calls.clear()
        for text in "12":
            lay(source, {"a/" * level + text: text for level in range(depth)})
            deliver(source, out, atomic=atomic, **MIRROR)
        assert rsync_differences(source, out / "d") == []
        return len(calls)

    assert cost(240) < 5 * cost(60)


@pytest.mark.parametrize("atomic", [False, True])
@pytest.mark.parametrize("acls_work", [False, True])
def test_folders_get_their_modes_where_setgid_may_not_be_set(
    tmp_path, monkeypatch, atomic, acls_work
):
    def chmod(file, mode, real=os.chmod, **options):  # as systemd's RestrictSUIDSGID does
        if mode & (stat.S_ISUID | stat.S_ISGID):
            raise PermissionError(errno.EPERM, os.strerror(errno.EPERM))
        real(file, mode, **options)

    def unsupported(*_, **__):
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))

    source, out = lay(tmp_path / "d", {"sub/f": "1"}), lay(tmp_path, {"out/": ""}) / "out"
    (source / "sub").chmod(0o775)
    out.chmod(0o2775)
    monkeypatch.setattr(os, "chmod", chmod)
    if not acls_work:
        monkeypatch.setattr(os, "setxattr", unsupported)
    for text in "12":
        deliver(lay(source, {"sub/f": text}), out, atomic=atomic)
        modes = [stat.S_IMODE((out / name).stat().st_mode) for name in ("d", "d/sub")]
        assert modes == ([0o2755, 0o2775] if acls_work else [0o755, 0o775])
    assert os.listxattr(out / "d/sub") == []
