"""Output folders on the disks, shares and permissions that people have."""

import os
import stat
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from idnc_net.errors import TransferError
from idnc_net.storage.sink import staging
from idnc_net.storage.sink.destination import Destination
from idnc_net.storage.sink.folder.committing import commit
from idnc_net.storage.sink.folder.items import part_name
from idnc_net.storage.sink.folder.planning import plan, rehearsal
from idnc_net.storage.source.scan import scan
from tests.storage.delivery import NOBODY, Delivery, Parcel, as_nobody, deliver, lay, listing
from tests.trees import exact_snapshot, make_tree, snapshot

pytestmark = pytest.mark.netns


@pytest.fixture
def out(public):
    os.chown(lay(public, {"out/": ""}) / "out", NOBODY, NOBODY)
    return public / "out"


def offer(source, output):
    """Opens a target without reading the source."""
    return Destination(output).open(scan([source]).entries, b"key", None)


def sparse(path, size):
    path.touch()
    os.truncate(path, size)
    return path


def test_hosts_that_share_a_folder_all_get_a_whole_copy(tmp_path, mounts):
    source, server = make_tree(tmp_path / "in/tree"), tmp_path / "server"
    hosts = [mounts.share(server, tmp_path / f"host{number}") for number in range(3)]
    with ThreadPoolExecutor(3) as pool:
        for version in range(3):
            (source / "a/b/c/large").write_bytes(b"%d" % version * 100_000)
            list(pool.map(deliver, [Parcel(source)] * 3, hosts))
            assert snapshot(server / "tree") == snapshot(source)
    assert not list(server.glob(".idnc-partial/*"))


def test_a_slot_of_the_first_release_is_resumed_on_a_share(tmp_path, mounts):
    slot = f".idnc-partial/{b'key'.hex()}.0"
    server = lay(tmp_path / "server", {f"{slot}/{part_name(b'a').decode()}": "data"})
    source = lay(tmp_path, {"a": "data"}) / "a"
    assert deliver(source, mounts.share(server, tmp_path / "host")).written == 0
    assert listing(server) == ["a"]


def test_a_silent_hosts_slot_is_resumed_and_that_host_stops(tmp_path, mounts, monkeypatch):
    source, server = lay(tmp_path / "d", {"a": "data"}), tmp_path / "server"
    one, two = (mounts.share(server, tmp_path / name, "-o", "attr_timeout=0") for name in "12")
    with Delivery(source, one) as silent:
        silent.fill()
        with Delivery(source, two) as early:
            assert not early.target.has_part(0)
        monkeypatch.setattr(staging, "LEASE_SECONDS", 0)
        assert deliver(source, two).written == 0
        with pytest.raises(TransferError, match="was taken or removed"):
            silent.target.descriptor(0)
    assert snapshot(server / "d") == snapshot(source)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("harm", ["removed", "emptied", "swapped"])
@pytest.mark.parametrize("name", ["000", "119"], ids=["closed", "open"])
def test_only_the_part_that_was_written_takes_the_name(tmp_path, mounts, shared, harm, name):
    source = lay(tmp_path / "d", {f"{number:03}": f"{number:03}" for number in range(120)})
    output = server = tmp_path / "server"
    if shared:
        output = mounts.share(server, tmp_path / "host", "-o", "attr_timeout=0")
    with Delivery(source, output) as delivery:
        delivery.fill()
        (part,) = (path for path in server.glob(".idnc-partial/*/*") if path.read_text() == name)
        if harm == "swapped":
            lay(tmp_path, {"other": "bad"}).joinpath("other").rename(part)
        else:
            part.unlink() if harm == "removed" else part.write_text("")
        with pytest.raises(TransferError, match=f"data of .*d/{name} was removed or changed"):
            delivery.commit()
    assert not (server / "d").exists()
    deliver(source, output)
    assert snapshot(server / "d") == snapshot(source)


def test_a_part_is_never_made_a_second_time(tmp_path):
    source = lay(tmp_path / "d", {str(number): "x" for number in range(120)})
    with Delivery(source, tmp_path / "out") as delivery:
        delivery.fill()
        for part in tmp_path.glob("out/.idnc-partial/*/*"):
            part.unlink()
        with pytest.raises(TransferError, match="was removed or changed"):
            delivery.target.descriptor(0)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["xt_MARK.h", "xt_mark.h"], r"d/xt_MARK.h and \S+/d/xt_mark.h are one name"),
        (["Éa/x", "éA/y"], r"d/Éa and \S+/d/éA are one name"),
        (["ok", "12:30.log"], "d/12:30.log: this file system does not allow that name"),
        (["é", "\udcff"], r"d/\\xff: this file system does not allow that name"),
        (["link"], "d/link: this file system holds no symlinks"),
    ],
)
def test_what_exfat_cannot_hold_is_refused_before_any_data(tmp_path, mounts, names, cause):
    source, stick = lay(tmp_path / "d", dict.fromkeys(names, "x")), mounts.exfat(tmp_path / "stick")
    if "link" in names:
        (source / "link").unlink()
        (source / "link").symlink_to("x")
    with pytest.raises(TransferError, match=cause):
        offer(source, stick)
    assert listing(stick) == []
    assert deliver(source, tmp_path / "elsewhere").target.changed


def test_confused_names_are_caught_even_if_staging_told_them_apart(tmp_path, mounts, monkeypatch):
    monkeypatch.setattr(rehearsal.Rehearsal, "try_together", lambda *_: None)
    stick = mounts.exfat(tmp_path / "stick")
    with pytest.raises(TransferError, match="are one name"):
        deliver(lay(tmp_path / "d", {"A": "1", "a": "2"}), stick)


@pytest.mark.parametrize(
    "names", [("a", "A"), ("é", "e\u0301"), ("a", "a. "), ("ß", "SS"), ("ab", "a\u200cb")]
)
def test_names_that_some_file_system_confuses_are_tried(names):
    assert len({rehearsal.folded(name.encode()) for name in names}) == 1


def test_exfat_takes_updates_and_knows_when_nothing_changed(tmp_path, mounts):
    source = lay(tmp_path / "d", {"Readme": "1", "Sub/é": "2", "Sub/e\u0301": "3", "empty": ""})
    stick = mounts.exfat(tmp_path / "stick")
    assert [deliver(source, stick).target.changed for _ in range(2)] == [True, False]
    (source / "Readme").rename(source / "README")
    (source / "Sub/é").write_text("new")
    (source / "Sub").rename(source / "sub")
    assert "same_name" in deliver(source, stick, delete=True).notices
    assert listing(stick / "d") == listing(source)
    assert [(stick / "d" / name).read_text() for name in ("README", "sub/é")] == ["1", "new"]


def test_size_limits_and_holes_are_those_of_the_disk(tmp_path, mounts):
    disk, stick = mounts.ext2(tmp_path / "disk"), mounts.exfat(tmp_path / "stick")
    offer(sparse(tmp_path / "image", 4 << 30), disk).close(staging.Keep.NOTHING)
    with pytest.raises(TransferError, match="not enough space"):
        offer(tmp_path / "image", stick)
    with pytest.raises(TransferError, match="disk/image: this file system holds no file of 21"):
        offer(sparse(tmp_path / "image", 20 << 30), disk)


@pytest.mark.parametrize("content", ["new", "longer"])
def test_a_folder_of_roots_stops_an_update_before_any_data(public, out, content):
    source = lay(public / "d", dict.fromkeys(["a", "m/x", "z"], "old"))
    old, new = Parcel(source), Parcel(lay(source, dict.fromkeys(["a", "m/x", "z"], content)))
    with as_nobody():
        deliver(old, out)
    os.chown(out / "d/m", 0, 0)
    before = exact_snapshot(out)
    with as_nobody():
        assert not deliver(old, out).target.changed
        cause = r"cannot replace \S+/d/m/x: Permission denied in \S+/d/m$"
        with pytest.raises(TransferError, match=cause), Delivery(new, out) as delivery:
            delivery.fill()
    assert (exact_snapshot(out), os.listdir(out)) == (before, ["d"])


def test_a_commit_that_is_refused_midway_is_undone(public, out, monkeypatch):
    monkeypatch.setattr(plan.Plan, "require_access", lambda *_: None)
    source = lay(public / "d", dict.fromkeys(["a", "m/x", "z"], "old"))
    old, new = Parcel(source), Parcel(lay(source, dict.fromkeys(["a", "b/c", "m/x", "z"], "new")))
    with as_nobody():
        deliver(old, out)
    os.chown(out / "d/m", 0, 0)
    before = exact_snapshot(out)
    with as_nobody(), pytest.raises(TransferError, match=r"m/x: Permission.*state was put back$"):
        deliver(new, out)
    assert exact_snapshot(out) == before
    assert deliver(new, out).written == 0


@pytest.mark.parametrize("exists", [False, True])
def test_an_undo_spares_what_another_receiver_has_completed(tmp_path, monkeypatch, exists):
    def fail(_):
        raise TransferError("the last step")

    source, out = lay(tmp_path / "d", {"a": "1", "b/c": "2"}), tmp_path / "out"
    lay(out, {"d/b/": ""} if exists else {})
    with Delivery(source, out) as unlucky:
        unlucky.fill()
        deliver(source, out)
        monkeypatch.setattr(commit.Commit, "_sync_names", fail)
        with pytest.raises(TransferError, match=r"was put back$"):
            unlucky.commit()
    assert [(out / "d" / name).read_text() for name in ("a", "b/c")] == ["1", "2"]


def test_files_that_cannot_be_replaced_are_named_at_once(public, out, mounts):
    parcel = Parcel(lay(public / "d", {"f": "longer"}))
    lay(out, {"d/f": "old"}).joinpath("d").chmod(0o1777)
    with as_nobody(), pytest.raises(TransferError, match="d/f: it is another user's"):
        Delivery(parcel, out)
    disk = lay(mounts.ext2(public / "disk"), {"d/f": "old"})
    subprocess.run(["chattr", "+i", disk / "d/f"], check=True)
    with pytest.raises(TransferError, match="d/f: it is immutable"):
        Delivery(parcel, disk)
    mounts.tmpfs(out / "d", "ro")
    with pytest.raises(TransferError, match="d/f: Read-only file system"):
        Delivery(parcel, out)
    for point in (disk, out / "d"):
        mounts.unmount(point)


@pytest.mark.parametrize("delete", [False, True])
def test_roots_lost_and_found_is_no_failure(public, out, delete):
    for root in (public, out):
        lay(root, {"d/lost+found/": ""}).joinpath("d/lost+found").chmod(0o700)
    os.chown(out / "d", NOBODY, NOBODY)
    source = lay(public / "d", {"a": "1"})
    by_root = Parcel(source)
    with as_nobody():
        deliver(by_root, out, delete=delete)
        deliver(source, out, delete=delete)
    assert listing(out) == ["d", "d/a", "d/lost+found"]


@pytest.mark.parametrize("mode", [0o000, 0o200, 0o444, 0o555, 0o311], ids=oct)
@pytest.mark.parametrize("count", [1, 20])
def test_modes_that_a_transfer_set_never_block_the_next(public, out, mode, count):
    source = lay(public / "d", {"same": "same", "gone/deep/f": "1"})
    for version in ("old", "new"):
        lay(source, {f"a/b/{number}": version for number in range(count)})
        if version == "new":
            (source / "gone").rename(public / "gone")
        for path in [source, *source.rglob("*")]:
            path.chmod(mode)
        parcel = Parcel(source)
        with as_nobody():
            deliver(parcel, out, delete=True)
            again = deliver(parcel, out, delete=True)
        assert (again.target.changed, again.written) == (False, 0)
        assert snapshot(out / "d") == snapshot(source)


def test_where_chmod_is_refused_a_resume_works_and_times_arrive(tmp_path, mounts):
    source = lay(tmp_path / "d", {"a": "1", "b": "2"})
    for name in "ab":
        (source / name).chmod(0o444)
    share = mounts.share(tmp_path / "server", tmp_path / "host", "--chmod-deny")
    with Delivery(source, share) as delivery:
        delivery.fill()
    resumed = deliver(source, share)
    assert (resumed.written, list(resumed.notices)) == (0, ["not_kept"])
    times = [{n: seen[1:] for n, seen in snapshot(d).items()} for d in (source, share / "d")]
    assert times[0] == times[1]


def test_what_is_local_and_did_not_travel_stays(tmp_path):
    source = lay(tmp_path / "d", {"drop/f": "new", "team/sub/new": "1", "conf": "new"})
    (source / "drop").chmod(0o777)
    out = lay(tmp_path / "out/d", {"drop/f": "old", "team/": "", "conf": "old"})
    for name in ("team", "conf", "drop/f"):
        os.chown(out / name, 7, 8)
    (out / "drop").chmod(0o1777)
    (out / "team").chmod(0o2700)
    os.setxattr(out / "conf", "user.note", b"local")
    deliver(source, out.parent)
    modes = [stat.S_IMODE((out / name).stat().st_mode) for name in ("drop", "team", "team/sub")]
    assert modes == [0o1777, 0o2755, 0o2755]
    statuses = [(out / name).stat() for name in ("conf", "team/sub/new", "drop/f")]
    assert [(status.st_uid, status.st_gid) for status in statuses] == [(7, 8), (0, 8), (0, 0)]
    assert os.getxattr(out / "conf", "user.note") == b"local"


@pytest.mark.parametrize("key", [b"key", b"other"], ids=["same folder", "other transfer"])
def test_a_withdrawn_images_data_makes_room_for_its_successor(tmp_path, mounts, key):
    disk = mounts.tmpfs(tmp_path / "disk", "size=320k")
    first = Parcel(lay(tmp_path / "1/d", {"v1": "x" * 250_000}), key)
    second = lay(tmp_path / "2/d", {"v2": "y" * 250_000})
    with Delivery(first, disk) as withdrawn:
        withdrawn.fill()
        with pytest.raises(TransferError, match=r"space.*\.idnc-partial holds 254.0 kB more"):
            Delivery(second, disk)
    with pytest.raises(TransferError, match="not enough space"):
        Delivery(lay(tmp_path / "3/d", {"v3": "z" * 400_000}), disk)
    assert list(deliver(second, disk).notices) == ["partial_data_removed"]
    assert listing(disk) == ["d", "d/v2"]


def test_space_on_a_share(tmp_path, mounts, monkeypatch):
    share = mounts.share(tmp_path / "server", tmp_path / "host")
    as_nfs = os.statvfs_result([1 << 20, 1 << 20, 1000, 50, 2, 0, 0, 0, 0, 255])
    monkeypatch.setattr(os, "fstatvfs", lambda _: as_nfs)
    assert deliver(lay(tmp_path / "d", dict.fromkeys("abcdefgh", "x")), share).written == 8
    with pytest.raises(TransferError, match="not enough space"):  # the reserve is not for clients
        Delivery(lay(tmp_path / "d", {"big": "x" * 3_000_000}), share)


def test_running_out_of_inodes_is_seen_early(tmp_path, mounts):
    disk = mounts.tmpfs(tmp_path / "disk", "nr_inodes=8")
    with pytest.raises(TransferError, match="not enough inodes"):
        Delivery(lay(tmp_path / "d", dict.fromkeys("abcdefgh", "x")), disk)


def test_changed_says_whether_anything_did(tmp_path):
    source, out = make_tree(tmp_path / "tree"), tmp_path / "out"
    steps = [
        lambda: None,
        lambda: (source / "a/-rf").chmod(0o600),
        lambda: os.utime(source / "a/sp ace", (time.time() - 9,) * 2),
        lambda: (source / "empty").chmod(0o700),
        lambda: (source / "new").mkdir(),
        lambda: (out / "tree/dangling").unlink(),
    ]
    for step in steps:
        step()
        assert [deliver(source, out).target.changed for _ in range(2)] == [True, False]
        assert snapshot(out / "tree") == snapshot(source)


def test_a_dry_run_sees_old_files_and_touches_nothing(tmp_path):
    entries = scan([lay(tmp_path / "d", {"a": "1", "b": "2"})]).entries
    out = lay(tmp_path / "out", {"d/a": "1", "d/old": ""})
    before = snapshot(tmp_path)
    target = Destination(out, delete=True).open(entries, b"key", None, dry_run=True)
    assert [(target.may_keep(file), bool(target.old_path(file))) for file in target.files] == [
        (True, True),
        (False, False),
    ]
    target.close(staging.Keep.EVERYTHING)
    assert snapshot(tmp_path) == before
