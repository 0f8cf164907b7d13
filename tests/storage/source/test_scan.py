import errno
import fcntl
import os
import shutil
import subprocess
from random import Random

import pytest

from idnc_net.errors import UsageError
from idnc_net.storage.disk import signature
from idnc_net.storage.source import scan as scanning
from idnc_net.storage.source.scan import scan
from idnc_net.storage.source.stable_scan import StableScanner, contents
from tests.storage.delivery import Parcel, as_nobody, deliver, lay, listing

NAMES = ["a.log", "b/a.log", "b/c/d.txt", "b/c/b/", "c", "e/b", "e/[x]", "e/1 2", "e/f/c/g.LOG"]


def paths(tree):
    return sorted(os.fsdecode(entry.path) for entry in tree.entries)


@pytest.mark.skipif(not shutil.which("rsync"), reason="needs rsync")
def test_excludes_agree_with_rsync(tmp_path):
    top, random = lay(tmp_path / "top", dict.fromkeys(NAMES, "")), Random(1)
    parts = [
        "*",
        "**",
        "b",
        "c",
        "e",
        "?",
        "*.log",
        "[a-c]",
        "[!b]*",
        "[[:digit:]]*",
        r"\[x]",
        "b**",
    ]
    patterns = ["b/***", "/top/c", "**/c", "**/top/c", "*.[lL]*", "[]b]", "top/b/", "/top/**/b"]
    for _ in range(60):
        middle = "/".join(random.choices(parts, k=random.randint(1, 3)))
        patterns.append(random.choice(["", "/top/"]) + middle + random.choice(["", "", "/"]))
    for pattern in patterns:
        command = ["rsync", "-rn", "--out-format=%n", "--exclude", pattern, top, tmp_path / "out"]
        lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        expected = sorted(n.rstrip("/") for n in lines.splitlines() if n.startswith("top"))
        if expected:
            assert paths(scan([top], exclude=[pattern])) == expected, pattern
        else:
            with pytest.raises(UsageError, match="leaves out everything"):
                scan([top], exclude=[pattern])


def test_an_anchor_also_stands_for_the_folder_that_is_sent(tmp_path):
    found = paths(scan([lay(tmp_path / "top", dict.fromkeys(NAMES, ""))], exclude=["/b", "/e/f"]))
    assert found == ["top", "top/a.log", "top/c", "top/e", "top/e/1 2", "top/e/[x]", "top/e/b"]


def test_bad_patterns_are_named_and_none_takes_long(tmp_path):
    lay(tmp_path, {"a" * 200: ""})
    assert len(scan([tmp_path], exclude=["*a" * 100 + "*b"]).entries) == 2
    for pattern, cause in (("[a", r"'\[a' has a \["), ("[[:no:]]", "class"), ("x" * 70_000, "64")):
        with pytest.raises(UsageError, match=cause):
            scan([tmp_path], exclude=[pattern])


@pytest.mark.parametrize(("seconds", "sign"), [(-11_644_473_600, -1), (10_000_000_000, 1)])
def test_times_beyond_64_bits_are_clamped(tmp_path, seconds, sign):
    os.utime(file := lay(tmp_path, {"f": "x"}) / "f", (seconds, seconds))
    if file.stat().st_mtime != seconds:
        pytest.skip("this file system clamps them itself")
    assert scan([file]).entries[0].mtime_ns == sign * (2**63 - 1)
    deliver(file, tmp_path / "out")
    assert (tmp_path / "out/f").stat().st_mtime_ns == sign * (2**63 - 1)


def test_a_new_inode_number_is_no_change(tmp_path):
    status = tmp_path.stat()
    times = {name: getattr(status, name) for name in ("st_mtime_ns", "st_ctime_ns")}
    assert signature(os.stat_result((status[0], 1, *status[2:]), times)) == signature(status)


def test_a_long_scan_shows_progress(tmp_path, monkeypatch):
    seen = []
    scan([lay(tmp_path, {"a": "12", "b": "345"})], progress=lambda *counts: seen.append(counts))
    monkeypatch.setattr(scanning, "_PROGRESS_SECONDS", -1)
    scan([tmp_path], progress=lambda *counts: seen.append(counts))
    assert seen == [(1, 0), (2, 2), (3, 5)]


class Watched:
    def __init__(self, folder, output):
        self.scanner, self._output, self._offered = StableScanner(folder, None), output, None

    def mirrored(self, scans=3):
        """What a receiver with --delete has after so many scans."""
        for _ in range(scans):
            if contents(tree := self.scanner.scan()) != self._offered:
                deliver(Parcel(tree), self._output, delete=True)
                self._offered = contents(tree)
        return listing(self._output / "d")


def test_a_file_that_is_being_written_is_neither_sent_nor_deleted(tmp_path):
    watched = Watched(lay(tmp_path / "d", {"a": "old", "b": "1"}), tmp_path / "out")
    assert watched.mirrored() == ["a", "b"]
    with (tmp_path / "d/a").open("w"):
        (tmp_path / "d/b").unlink()
        assert watched.mirrored() == ["a"]
        assert (tmp_path / "out/d/a").read_text() == "old"
    (tmp_path / "d/a").unlink()
    assert watched.mirrored() == []


def test_a_file_that_comes_and_goes_unsettled_is_no_new_version(tmp_path):
    scanner = StableScanner(lay(tmp_path, {"a": "1"}), None)
    scanner.scan()
    versions = [contents(scanner.scan())]
    lay(tmp_path, {"tmp": "1"})
    versions.append(contents(scanner.scan()))
    (tmp_path / "tmp").unlink()
    versions += [contents(scanner.scan()) for _ in range(3)]
    assert versions == versions[:1] * 5


def test_a_share_that_grants_no_lease_still_sends(tmp_path, monkeypatch):
    def as_nfs(descriptor, command, argument, real=fcntl.fcntl):
        if command == fcntl.F_SETLEASE:
            raise OSError(errno.EAGAIN, os.strerror(errno.EAGAIN))
        return real(descriptor, command, argument)

    monkeypatch.setattr(fcntl, "fcntl", as_nfs)
    assert Watched(lay(tmp_path / "d", {"a": "1"}), tmp_path / "out").mirrored() == ["a"]


def test_a_folder_that_vanishes_bit_by_bit_deletes_nothing(tmp_path):
    folder = lay(tmp_path / "d", dict.fromkeys("abc", "1"))
    watched = Watched(folder, tmp_path / "out")
    watched.mirrored()
    for name in "abc":
        (folder / name).unlink()
        assert watched.mirrored(1) == ["a", "b", "c"]
    folder.rmdir()
    with pytest.raises(UsageError, match="No such file"):
        watched.mirrored()
    folder.touch()
    with pytest.raises(UsageError, match="no longer a folder"):
        watched.mirrored()
    folder.unlink()
    folder.mkdir()
    assert watched.mirrored() == Watched(folder, tmp_path / "out").mirrored() == ["a", "b", "c"]
    lay(folder, {"a": "back"})
    assert watched.mirrored() == ["a"]


@pytest.mark.netns
def test_an_unmounted_folder_deletes_nothing(tmp_path, mounts):
    folder = mounts.tmpfs(lay(tmp_path / "d", {"not mounted": ""}))
    lay(mounts.tmpfs(folder / "a disk"), {"f": "1"})
    watched = Watched(folder, tmp_path / "out")
    assert watched.mirrored() == ["a disk", "a disk/f"]
    mounts.unmount(folder / "a disk")
    assert watched.mirrored() == ["a disk", "a disk/f"]
    mounts.unmount(folder)
    with pytest.raises(UsageError, match="d is no longer mounted"):
        watched.mirrored()


@pytest.mark.netns
def test_what_cannot_be_read_is_not_deleted(public):
    for root in (public / "d", public / "out/d"):
        lay(root, {"secret": "1", "closed/f": "1", "open": "1"})
    for name in ("secret", "closed"):
        (public / "d" / name).chmod(0o700)
    with as_nobody():
        parcel = Parcel(public / "d", lenient=True)
    deliver(parcel, lay(public / "out", {"d/old": ""}), delete=True)
    assert listing(public / "out/d") == ["closed", "closed/f", "open", "secret"]
