"""`--atomic`, and the dry run that counts a commit's actions."""

import gc
import os
import weakref
from random import Random

import pytest

from idnc_net.errors import TransferError, UsageError
from idnc_net.storage import filesystems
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
from tests.storage.sink.test_mirrors import scramble
from tests.trees import change_root, exact_snapshot, make_root, rsync_differences, snapshot

pytestmark = pytest.mark.netns


@pytest.fixture
def before_switch(monkeypatch):
    """Its functions run just before the next switch."""
    waiting, real = [], filesystems.exchange

    def exchange(folder, name, *other):
        while name == b"d" and waiting:
            waiting.pop()()
        real(folder, name, *other)

    monkeypatch.setattr(filesystems, "exchange", exchange)
    return waiting


@pytest.mark.parametrize(
    "options", [{}, {"delete": True}, {"only": ["a", "b/*", "always"]}, MIRROR], ids=str
)
def test_it_ends_as_a_plain_commit_does_and_as_a_dry_run_says(tmp_path, options):
    random, source = Random(5), lay(tmp_path / "in/d", {"always": "1"})
    plain, atomic = (lay(tmp_path / name, {"d/local/f": "mine"}) for name in ("plain", "atomic"))
    for step in range(50):
        for _ in range(random.randint(0, 4)):
            scramble(source, random)
        parcel, before = Parcel(source), exact_snapshot(plain)
        try:
            with Delivery(parcel, plain, dry_run=True, **options) as dry:
                deleted, changed = dry.preview()
        except TransferError:
            for out in (plain, atomic):
                with pytest.raises(TransferError, match="move it away"):
                    deliver(parcel, out, atomic=out is atomic, **options)
                lay(out, {}).joinpath("d").rename(tmp_path / f"{out.name}{step}")
            continue
        assert exact_snapshot(plain) == before
        real, after = deliver(parcel, plain, **options), exact_snapshot(plain)
        assert deliver(parcel, atomic, atomic=True, **options).target.changed == real.target.changed
        assert real.target.changed == bool(deleted or changed or real.written), step
        assert deleted >= len(before.keys() - after.keys()), step
        assert f"deleted {deleted} " in real.notices.get("deleted", "deleted 0 "), step
        sent = {entry.path for entry in parcel.entries}
        for path, seen in exact_snapshot(atomic).items():
            assert (seen if path in sent else seen[0]) == (
                after[path] if path in sent else after[path][0]
            ), step
        assert listing(atomic) == listing(plain), step


def test_a_dry_run_counts_entries(tmp_path):
    source = lay(tmp_path / "d", dict.fromkeys(["same", "mode", "data", "x/1", "x/2"], "1"))
    deliver(source, tmp_path / "out")
    (source / "x").rename(tmp_path / "x")
    lay(source, {"data": "2", "empty": "", "folder/": ""}).joinpath("mode").chmod(0o600)
    for delete, expected in ((False, (0, 3)), (True, (3, 3))):
        with Delivery(source, tmp_path / "out", dry_run=True, delete=delete) as dry:
            assert dry.preview() == expected


def test_unchanged_files_are_shared_and_the_old_version_never_changes(tmp_path, before_switch):
    source, out = make_root(tmp_path / "in/d"), tmp_path / "out"
    deliver(source, out, atomic=True, **MIRROR)
    old, inode = exact_snapshot(out), (out / "d/etc/shadow").stat().st_ino
    change_root(source)
    (source / "usr/bin/su").chmod(0o700)
    seen = []
    before_switch.append(lambda: seen.append(exact_snapshot(out)))
    deliver(source, out, atomic=True, **MIRROR)
    assert seen == [old]
    assert rsync_differences(source, out / "d") == []
    assert ((out / "d/etc/shadow").stat().st_ino, os.listdir(out)) == (inode, ["d"])
    folder = (out / "d").stat().st_ino
    assert not deliver(source, out, atomic=True, **MIRROR).target.changed
    assert (out / "d").stat().st_ino == folder


def test_what_a_local_program_writes_meanwhile_is_kept(tmp_path, before_switch):
    source, out = lay(tmp_path / "d", {"f": "1"}), tmp_path / "out"
    lay(out / "d", {"log": "one", "state": "old"})

    def write():
        lay(out / "d", {"state.new": "new", "late/f": "late"})
        (out / "d/state.new").rename(out / "d/state")

    before_switch.append(write)
    with (out / "d/log").open("a") as log:
        deliver(source, out, atomic=True)
        log.write(" two")
    texts = [(out / "d" / name).read_text() for name in ("f", "log", "state", "late/f")]
    assert texts == ["1", "one two", "new", "late"]


def test_a_failure_keeps_the_old_version_and_the_new_data(tmp_path, before_switch):
    source, out = lay(tmp_path / "d", {"a": "new", "b/c": "new"}), tmp_path / "out"
    old = snapshot(lay(out / "d", {"a": "old"}))
    before_switch.append(lambda: os.mkdir(out))
    with pytest.raises(TransferError, match=r"cannot switch .*nothing was changed"):
        deliver(source, out, atomic=True)
    assert snapshot(out / "d") == old
    assert deliver(source, out, atomic=True).written == 0


@pytest.mark.parametrize("mode", [0o000, 0o555], ids=oct)
def test_without_root_locked_folders_and_foreign_owners_cost_nothing(public, mode):
    out = lay(public, {"out/": ""}) / "out"
    os.chown(out, NOBODY, NOBODY)
    source, inodes = lay(public / "d", {"same": "same"}), set()
    for version in ("old", "new"):
        lay(source, {"a/b/f": version})
        for path in [source, *source.rglob("*")]:
            path.chmod(mode)
        parcel = Parcel(source)
        with as_nobody():
            done = [deliver(parcel, out, atomic=True, archive=True) for _ in range(2)]
        assert [each.target.changed for each in done] == [True, False]
        assert (snapshot(out), os.listdir(out)) == (
            {**snapshot(out), **{b"d/" + p: s for p, s in snapshot(source).items()}},
            ["d"],
        )
        assert (out / "d").stat().st_mode == source.stat().st_mode
        inodes.add((out / "d/same").stat().st_ino)
    assert len(inodes) == 1
    lay(out, {"d/roots": ""})
    with as_nobody(), pytest.raises(TransferError, match="d/roots: it is another user's"):
        Delivery(parcel, out, atomic=True)


def test_what_cannot_be_switched_is_refused_at_the_start(tmp_path, mounts):
    stick, share = mounts.exfat(tmp_path / "stick"), mounts.share(tmp_path / "s", tmp_path / "h")
    for out, cause in ((stick, "has no hard links"), (share, "cannot swap two folders")):
        with pytest.raises(UsageError, match=f"--atomic to {out}: its file system {cause}"):
            Destination(out, atomic=True)
        assert listing(out) == []
    source = lay(tmp_path / "d", {"f": "1"})
    mounts.tmpfs(tmp_path / "out/d/local")
    with pytest.raises(TransferError, match="d/local: it is a mount point"):
        Delivery(source, tmp_path / "out", atomic=True)
    overlay = mounts.overlay(lay(tmp_path / "lower", {"d/f": "0"}), tmp_path / "overlay")
    with pytest.raises(TransferError, match="lower layer"):
        Delivery(source, overlay, atomic=True)
    for text in "12":
        deliver(lay(tmp_path / "e", {"f": text}), overlay, atomic=True)
    assert listing(overlay) == ["d", "d/f", "e", "e/f"]


@pytest.mark.parametrize("atomic", [False, True])
def test_a_target_tells_what_it_verified_and_is_freed_without_the_collector(tmp_path, atomic):
    source, out = lay(tmp_path / "d", dict.fromkeys("abcd", "1")), tmp_path / "out"
    deliver(source, out)
    lay(source, {"a": "2"}).joinpath("b").chmod(0o600)
    gc.disable()
    try:
        with Delivery(source, out, atomic=atomic, **MIRROR) as delivery:
            delivery.fill()
            while (out / "d/d").stat().st_ctime_ns <= (out / "d/c").stat().st_ctime_ns + 10**7:
                (out / "d/d").chmod((source / "d").stat().st_mode)
            known = dict(delivery.commit().target.committed())
        plan = weakref.ref(delivery.target._plan)
        del delivery
        assert plan() is None
    finally:
        gc.enable()
    times = {file: (out / "d" / name).stat().st_ctime_ns for file, name in enumerate("abc")}
    assert {file: status.st_ctime_ns for file, status in known.items()} == times
