"""--archive and --delete, with rsync as the judge."""

import os
import shutil
import stat
from random import Random

import pytest

from idnc_net.errors import TransferError
from idnc_net.storage.filesystems import mounts_below
from idnc_net.storage.sink.destination import Destination
from tests.storage.delivery import (
    MIRROR,
    NOBODY,
    Delivery,
    Parcel,
    as_nobody,
    deliver,
    lay,
    listing,
)
from tests.trees import change_root, exact_snapshot, make_root, rsync_differences, snapshot

pytestmark = pytest.mark.netns


def test_a_root_is_mirrored_changed_and_mirrored_again(tmp_path):
    root, out = make_root(tmp_path / "in/root"), tmp_path / "out"
    for change in (lambda _: None, change_root):
        change(root)
        assert deliver(root, out, **MIRROR).target.changed
        assert rsync_differences(root, out / "root") == []
        assert exact_snapshot(out) == exact_snapshot(root.parent)
        again = deliver(root, out, **MIRROR)
        assert (again.target.changed, again.written, again.notices) == (False, 0, {})


def test_a_plain_copy_becomes_a_mirror_without_new_data(tmp_path):
    root, out = make_root(tmp_path / "in/root"), tmp_path / "out"
    deliver(root, out)
    statuses = [path.lstat() for path in out.rglob("*")]
    assert {(status.st_uid, status.st_mode & 0o7000) for status in statuses} == {(0, 0)}
    assert (os.listdir(out / "root/dev"), os.listxattr(out / "root/usr/bin/ping")) == ([], [])
    assert not (out / "root/etc/mtab").is_symlink()
    assert (out / "root/usr/bin/perl2").stat().st_nlink == 1
    assert deliver(root, out, **MIRROR).written == 0
    assert rsync_differences(root, out / "root") == []


def test_powers_need_a_proven_sender(tmp_path):
    root, destination = make_root(tmp_path / "root"), Destination(tmp_path / "out", archive=True)
    deliver(root, destination)
    assert [notice.code for notice in destination.warnings] == ["archive_untrusted"]
    assert Destination(tmp_path / "out", **MIRROR).warnings == []
    differing = {line.split()[1] for line in rsync_differences(root, tmp_path / "out/root")}
    assert differing == {"dev/null", "dev/disk", "usr/bin/su", "usr/bin/ping", "var/mail/"}


@pytest.mark.parametrize("archive", [False, True])
def test_an_unproven_sender_cannot_open_a_local_setuid_program_to_others(tmp_path, archive):
    source, tool = (
        lay(tmp_path / "d", {"tool": "x"}),
        lay(tmp_path / "out/d", {"tool": "x"}) / "tool",
    )
    tool.chmod(0o4700)
    for sent, result in ((0o700, 0o4700), (0o755, 0o755)):
        (source / "tool").chmod(sent)
        deliver(source, tmp_path / "out", archive=archive)
        assert stat.S_IMODE(tool.stat().st_mode) == result


def test_what_needs_root_is_reported_once(public):
    parcel, out = Parcel(make_root(public / "root")), lay(public, {"out/": ""}) / "out"
    os.chown(out, NOBODY, NOBODY)
    with as_nobody():
        destination = Destination(out, **MIRROR)
        first, second = deliver(parcel, destination), deliver(parcel, destination)
    (notice,) = first.target.notices
    assert all(kind in notice.message for kind in ("owners", "device nodes", "extended attributes"))
    assert (second.notices, second.target.changed, second.written) == ({}, False, 0)
    assert (out / "root/usr/bin/su").stat().st_mode & 0o7777 == 0o755
    assert (out / "root/usr/bin/perl2").stat().st_nlink == 2
    assert os.getxattr(out / "root/home/ann/notes", "user.colour") == b"\0green"


def test_nothing_is_written_or_deleted_through_a_link(tmp_path):
    outside, source = lay(tmp_path / "outside", {"f": "mine", "g": "mine"}), tmp_path / "d"
    source.mkdir()
    for name, target in (("sub", outside), ("f", outside / "f"), ("gone", outside)):
        (source / name).symlink_to(target)
    before = exact_snapshot(outside)
    deliver(source, tmp_path / "out", **MIRROR)
    shutil.rmtree(source)
    lay(source, {"sub/f": "theirs", "f": "theirs"})
    with pytest.raises(TransferError, match="out/d/sub exists and is not a folder"):
        deliver(source, tmp_path / "out", archive=True)
    deliver(source, tmp_path / "out", **MIRROR)
    assert rsync_differences(source, tmp_path / "out/d") == []
    (source / "sub/f").write_text("newer")
    with Delivery(source, tmp_path / "out", archive=True) as delivery:
        delivery.fill()
        shutil.rmtree(tmp_path / "out/d/sub")
        (tmp_path / "out/d/sub").symlink_to(outside)
        with pytest.raises(TransferError, match="d/sub exists and is not a folder"):
            delivery.commit()
    assert exact_snapshot(outside) == before


def test_deletion_waits_for_the_commit_and_stays_in_the_folders_sent(tmp_path):
    source = lay(tmp_path / "d", {"a": "new"})
    out = lay(
        tmp_path / "out", {"beside": "", "d/a": "old", "d/x/y/z": "", "d/.idnc-partial/k": ""}
    )
    with Delivery(source, out, delete=True) as delivery:
        delivery.fill()
        assert (out / "d/x/y/z").exists()
        assert delivery.commit().notices == {"deleted": "deleted 3 entries that the sender lacks"}
    assert listing(out) == ["beside", "d", "d/.idnc-partial", "d/.idnc-partial/k", "d/a"]


def test_what_was_left_out_is_not_deleted(tmp_path):
    source = lay(tmp_path / "d", {"a.deb": "1", "b.txt": "1", "cache/new": ""})
    os.mkfifo(source / "fifo.deb")
    stay = ["cache/old.deb", "fifo.deb", "gone/keep.deb", "gone/other.txt", "old.txt", "b.txt"]
    out = lay(tmp_path / "out/d", dict.fromkeys([*stay, "old.deb", "gone/x.deb", "y.deb/z"], ""))
    deliver(Parcel(source, exclude=["cache/", "keep.*"]), out.parent, only=["*.deb"], delete=True)
    assert listing(out) == sorted([*stay, "a.deb", "cache", "gone"])


def test_a_folder_with_something_excluded_is_not_replaced(tmp_path):
    lay(tmp_path, {"d/x": "file", "out/d/x/a": "", "out/d/x/local.conf": ""})
    with pytest.raises(TransferError, match="x exists and is a folder that --delete must leave"):
        Delivery(Parcel(tmp_path / "d", exclude=["*.conf"]), tmp_path / "out", delete=True)
    assert listing(tmp_path / "out/d/x") == ["a", "local.conf"]


def test_a_sender_that_cannot_say_what_it_left_out_deletes_nothing(tmp_path):
    parcel = Parcel(lay(tmp_path, {"d/a": "1", "out/d/old": ""}) / "d")
    parcel.annex = None
    assert list(deliver(parcel, tmp_path / "out", delete=True).notices) == ["no_mirror"]
    assert listing(tmp_path / "out/d") == ["a", "old"]


def test_mount_points_below_the_output_work_and_stay(tmp_path, mounts):
    root, out = make_root(tmp_path / "in/root"), tmp_path / "out"
    mounts.tmpfs(out / "root/usr")
    mounts.bind(lay(tmp_path / "homes", {"stale": ""}), out / "root/home")
    lay(mounts.tmpfs(out / "root/media/stick"), {"photo": "mine"})
    for change in (lambda _: None, change_root):
        change(root)
        deliver(root, out, **MIRROR)
        assert rsync_differences(root, out / "root", "--exclude=/media") == []
    assert (out / "root/media/stick/photo").read_text() == "mine"


def test_each_mount_has_its_own_space_and_resumes(tmp_path, mounts):
    source, out = lay(tmp_path / "d", {"m/big": "x" * 200_000}), tmp_path / "out"
    mounts.tmpfs(out / "d/m", "size=100k")
    with pytest.raises(TransferError, match=r"not enough space in \S+/out/d/m: "):
        Delivery(source, out)
    mounts.tmpfs(out / "d/m")
    with Delivery(source, out) as delivery:
        delivery.fill()
    assert deliver(source, out).written == 0
    assert snapshot(out / "d") == snapshot(source)


def test_hard_links_become_copies_where_there_are_none(tmp_path, mounts):
    source, out = lay(tmp_path / "d", {"a": "same"}), mounts.exfat(tmp_path / "stick")
    os.link(source / "a", source / "b")
    assert "hard links" in deliver(source, out, **MIRROR).notices["not_kept"]
    assert (out / "d/a").read_text() == (out / "d/b").read_text() == "same"


def scramble(root, random):
    """One change of any kind, among so few names that they keep meeting."""
    paths = sorted(path for path in root.rglob("*"))
    folders = [root, *(path for path in paths if stat.S_ISDIR(path.lstat().st_mode))]
    others = [path for path in paths if path not in folders]
    path, some = random.choice(folders) / random.choice("abc"), random.choice([root, *paths])
    match random.randrange(12):
        case 0:
            os.lchown(some, random.randrange(2), random.randrange(2))
        case 1 if not some.is_symlink():
            some.chmod(random.choice([0o644, 0o4755, 0o3777, 0]))
        case 2:
            os.setxattr(some, "trusted.a", random.randbytes(1), follow_symlinks=False)
        case 3 if some.is_file() and not some.is_symlink():
            some.write_text(random.choice(["", "1", "2"]))
        case choice:
            if os.path.lexists(path):
                shutil.rmtree(path) if path in folders else path.unlink()
            if choice in (4, 5):
                path.mkdir()
            elif choice == 6:
                path.symlink_to(random.choice(["a", "../b", "/nowhere"]))
            elif choice == 7:
                os.mknod(path, random.choice([stat.S_IFIFO, stat.S_IFCHR]), os.makedev(1, 3))
            elif choice in (8, 9) and (others := list(filter(os.path.lexists, others))):
                os.link(random.choice(others), path, follow_symlinks=False)
            elif choice != 10:
                path.write_text(random.choice(["", "1", "2"]))


@pytest.mark.parametrize("seed", range(3))
def test_any_change_on_either_side_ends_in_an_exact_mirror(tmp_path, seed):
    random, source = Random(seed), lay(tmp_path, {"in/d/": "", "out/d/": ""}) / "in"
    for step in range(80):
        for side in random.choices(["in", "in", "out"], k=random.randint(1, 8)):
            scramble(tmp_path / side / "d", random)
        deliver(source / "d", tmp_path / "out", **MIRROR)
        assert exact_snapshot(tmp_path / "out") == exact_snapshot(source), step
        assert not deliver(source / "d", tmp_path / "out", **MIRROR).target.changed, step


@pytest.mark.parametrize("name", ["a b", "tab\tand\nline", "back\\040slash\\"])
def test_mount_points_are_found_whatever_their_names(tmp_path, mounts, name):
    mounts.tmpfs(tmp_path / name)
    assert mounts_below(os.fsencode(tmp_path)) == {name.encode()}
