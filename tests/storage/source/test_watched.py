"""A watched folder's versions, with the real inotify and a clock that the test turns."""

import errno
import fcntl
import mmap
import os
import shutil
from functools import partial
from random import Random

import pytest
from inotify_simple import INotify

from idnc_net.errors import UsageError
from idnc_net.storage.source.scan import read_excludes, scan
from idnc_net.storage.source.watched.listener import Listener
from idnc_net.storage.source.watched.settler import Settler
from tests.storage.delivery import Parcel, deliver, lay, listing


class Watched:
    def __init__(self, folder, settle=None, exclude=(), follow=False):
        self.now, self.scans, self.during_scan = 100.0, 0, None
        self._scan = partial(
            scan, [folder], lenient=True, exclude=exclude, copy_unsafe_links=follow
        )
        listener = Listener(read_excludes(exclude), follow)
        self.settler = Settler(str(folder), self._look, listener, settle, lambda: self.now)

    def _look(self, visit, cancellation):
        def visiting(origin, path):
            visit(origin, path)
            if self.during_scan:
                self.during_scan(path)

        self.scans += 1
        return self._scan(visit=visiting)

    def versions(self, seconds=4):
        found = []
        for _ in range(round(seconds * 10)):
            self.now += 0.1
            found += filter(None, [self.settler.poll()])
        return found

    def mirrored(self, output, seconds=4):
        """What a receiver with --delete has after so long."""
        for tree in self.versions(seconds):
            deliver(Parcel(tree), output, delete=True)
        return listing(output / "d")


@pytest.fixture
def watch():
    made = []
    yield lambda *arguments, **options: made.append(Watched(*arguments, **options)) or made[-1]
    for each in made:
        each.settler.close()


@pytest.fixture(params=["inotify", "scans alone"])
def either(request, watch, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    if request.param != "inotify":
        monkeypatch.setattr(INotify, "add_watch", full)
    return watch


def names(tree):
    return sorted(os.fsdecode(entry.path).partition("/")[2] for entry in tree.entries[1:])


def test_a_small_change_is_one_version_within_a_second(tmp_path, watch):
    watched = watch(lay(tmp_path, {"a": "1", "sub/b": "2"}))
    assert list(map(names, watched.versions())) == [["a", "sub", "sub/b"]]
    lay(tmp_path, {"sub/b": "3", "new/deep/c": "4"})
    (version,) = watched.versions(1)
    assert names(version) == ["a", "new", "new/deep", "new/deep/c", "sub", "sub/b"]
    assert not version.extras.withheld
    assert not watched.versions()


def test_without_inotify_it_says_so_once_and_still_finds_changes(tmp_path, either):
    watched = either(lay(tmp_path, {"a": "1"}))
    watched.versions()
    lay(tmp_path, {"b": "2"})
    assert list(map(names, watched.versions())) == [["a", "b"]]
    told = [notice.message for notice in watched.settler.notices]
    assert len(told) == bool(watched.settler._listener.trouble)
    assert all("fs.inotify.max_user_watches" in message for message in told)


def test_a_file_that_is_being_written_is_neither_sent_nor_deleted(tmp_path, either):
    watched, out = either(lay(tmp_path / "d", {"a": "old", "b": "1"})), tmp_path / "out"
    assert watched.mirrored(out) == ["a", "b"]
    with (tmp_path / "d/a").open("w"):
        (tmp_path / "d/b").unlink()
        assert watched.mirrored(out) == ["a"]
        assert (out / "d/a").read_text() == "old"
    (tmp_path / "d/a").unlink()
    assert watched.mirrored(out) == []


def test_a_file_that_comes_and_goes_or_is_only_opened_is_no_new_version(tmp_path, watch):
    watched = watch(lay(tmp_path, {"a": "1"}), exclude=["*.log"])
    watched.versions()
    lay(tmp_path, {"tmp": "1", "x.log": "1"})
    assert not watched.versions(0.3)
    (tmp_path / "tmp").unlink()
    (tmp_path / "a").open("r+").close()
    assert not watched.versions()
    assert names(watched.settler.poll(suspected=True) or watched.versions(1)[0]) == ["a"]


def test_a_write_through_a_mapping_is_a_new_version(tmp_path, watch):
    path = lay(tmp_path, {"a": "old"}) / "a"
    watched = watch(tmp_path)
    (first,) = watched.versions()
    with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:] = bytes(mapped).upper()  # on tmpfs, no time shows it
    (second,) = watched.versions()
    origins = [next(iter(tree.origins.values())) for tree in (first, second)]
    assert [origin.copy for origin in origins] == [b"old", b"OLD"]
    assert origins[0].state != origins[1].state


@pytest.mark.parametrize("held_open", [False, True])
def test_a_log_is_named_once_and_holds_nothing_up(tmp_path, either, held_open):
    watched, found = either(lay(tmp_path, {"a": "1"})), []
    watched.versions()
    with (tmp_path / "log").open("a") if held_open else open(os.devnull):
        for step in range(60):
            with (tmp_path / "log").open("a") as log:
                log.write("line\n")
            if step == 20:
                lay(tmp_path, {"b": "2"})
            found += watched.versions(0.3)
    assert list(map(names, found)) == [["a", "b"]]
    (named,) = [notice for notice in watched.settler.notices if notice.code == "unsettled"]
    assert f"{tmp_path}/log is still being written" in named.message
    assert names(watched.versions()[-1]) == ["a", "b", "log"]


def test_settle_offers_a_release_only_whole(tmp_path, either):
    watched = either(lay(tmp_path, {"0": "old"}), settle=3)
    assert len(watched.versions(6)) == 1
    for number in range(6):
        lay(tmp_path, {str(number): "new"})
        assert not watched.versions(1.5)
    with (tmp_path / "6").open("w"):
        assert not watched.versions(10)
    assert list(map(names, watched.versions(6))) == [list("0123456")]


@pytest.mark.parametrize("seed", range(8))
def test_no_kind_of_entry_overtakes_an_earlier_change(tmp_path, watch, seed):
    """Changes come at any time, also while a scan is between two folders."""
    random, folders, done = Random(seed), ["a", "m", "z"], []
    doomed = [f"{folder}/old{n}" for folder in folders for n in range(20)]
    watched = watch(lay(tmp_path / "d", dict.fromkeys(doomed, "1")))
    watched.versions()

    def change(*_):
        name, kind = f"{random.choice(folders)}/{len(done)}", random.randrange(5)
        if kind == 0 and doomed:
            (tmp_path / "d" / (name := doomed.pop(random.randrange(len(doomed))))).unlink()
        elif kind == 1:
            (tmp_path / "d" / name).symlink_to("anything")
        elif kind == 2:
            lay(tmp_path / "d", {f"{name}/": ""})
            folders.append(name)
        else:
            lay(tmp_path / "d", {name: "1"})
        done.append(name)

    watched.during_scan = lambda _: random.random() < 0.1 and change()
    counts = []
    for _ in range(60):
        change()
        for tree in watched.versions(random.choice([0.1, 0.1, 0.4])):
            has = {
                *names(tree),
                *(os.fsdecode(path[2:]) for path in tree.extras.withheld if b"old" in path),
            }
            arrived = [(name in has) != ("old" in name) for name in done]
            assert arrived == sorted(arrived, reverse=True)
            counts.append(sum(arrived))
    assert len(counts) > 5 and counts[-1] > 40


def test_a_link_to_the_folder_may_be_swapped(tmp_path, watch):
    lay(tmp_path, {"1/a": "1", "1/b": "1", "2/a": "2"})
    (tmp_path / "d").symlink_to("1")
    watched = watch(tmp_path / "d")
    (first,) = watched.versions()
    (tmp_path / "new").symlink_to("2")
    (tmp_path / "new").rename(tmp_path / "d")
    assert list(map(names, watched.versions())) == [["a"]]
    assert Parcel(first).contents == [b"1", b"1"]
    lay(tmp_path, {"2/c": "3"})
    assert list(map(names, watched.versions(1))) == [["a", "c"]]


def test_what_a_followed_link_leads_to_is_watched(tmp_path, watch):
    lay(tmp_path, {"d/": "", "blob": "1"})
    (tmp_path / "d/a").symlink_to("../blob")
    watched = watch(tmp_path / "d", follow=True)
    watched.versions()
    lay(tmp_path, {"blob": "22"})
    assert [Parcel(tree).contents for tree in watched.versions(1)] == [[b"22"]]


def test_nothing_is_lost_when_inotify_overflows(tmp_path, watch):
    watched = watch(lay(tmp_path, {"a": "1", "b": "1"}))
    watched.versions()
    with open("/proc/sys/fs/inotify/max_queued_events") as limit:
        for number in range(min(int(limit.read()), 100_000) + 2):
            os.utime(tmp_path / "ab"[number % 2])
    lay(tmp_path, {"c": "1"})
    assert list(map(names, watched.versions())) == [["a", "b", "c"]]


def test_a_share_that_grants_no_lease_still_sends(tmp_path, watch, monkeypatch):
    def as_nfs(descriptor, command, *argument, real=fcntl.fcntl):
        if command == fcntl.F_SETLEASE:
            raise OSError(errno.EAGAIN, os.strerror(errno.EAGAIN))
        return real(descriptor, command, *argument)

    monkeypatch.setattr(fcntl, "fcntl", as_nfs)
    assert watch(lay(tmp_path / "d", {"a": "1"})).mirrored(tmp_path / "out") == ["a"]


def test_a_folder_that_vanishes_bit_by_bit_deletes_nothing(tmp_path, watch):
    folder, out = lay(tmp_path / "d", dict.fromkeys("abcd", "1")), tmp_path / "out"
    watched = watch(folder)
    watched.mirrored(out)
    for name in "abcd":
        (folder / name).unlink()
        assert watched.mirrored(out, 0.5) == list("abcd")
    shutil.rmtree(folder)
    with pytest.raises(UsageError, match="No such file"):
        watched.mirrored(out)
    folder.touch()
    with pytest.raises(UsageError, match="no longer a folder"):
        watched.mirrored(out)
    folder.unlink()
    folder.mkdir()
    assert watched.mirrored(out) == watch(folder).mirrored(out) == list("abcd")
    lay(folder, {"a": "back"})
    assert watched.mirrored(out) == ["a"]


@pytest.mark.netns
def test_an_unmounted_folder_deletes_nothing(tmp_path, watch, mounts):
    folder, out = mounts.tmpfs(lay(tmp_path / "d", {"not mounted": ""})), tmp_path / "out"
    lay(mounts.tmpfs(folder / "a disk"), {"f": "1"})
    watched = watch(folder)
    assert watched.mirrored(out) == ["a disk", "a disk/f"]
    mounts.unmount(folder / "a disk")
    assert watched.mirrored(out) == ["a disk", "a disk/f"]
    mounts.unmount(folder)
    with pytest.raises(UsageError, match="d is no longer mounted"):
        watched.mirrored(out)


@pytest.mark.netns
def test_a_change_behind_a_share_is_found(tmp_path, watch, mounts):
    share = mounts.share(lay(tmp_path / "server", {"a": "1"}), tmp_path / "d")
    watched = watch(share)
    watched.versions()
    lay(tmp_path / "server", {"b": "2"})
    assert list(map(names, watched.versions())) == [["a", "b"]]
