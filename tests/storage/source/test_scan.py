import os
import shutil
import subprocess
from random import Random

import pytest

from idnc_net.errors import TransferError, UsageError
from idnc_net.storage.disk import Cancellation, signature
from idnc_net.storage.source import scan as scanning
from idnc_net.storage.source.scan import scan
from tests.storage.delivery import MIRROR, Parcel, as_nobody, deliver, lay, listing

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


def test_what_the_user_names_is_sent_whole_or_refused(tmp_path):
    os.mkfifo(lay(tmp_path, {"file": "1"}) / "pipe")
    with pytest.raises(UsageError, match="pipe: it is a special file"):
        scan([tmp_path / "file", tmp_path / "pipe"])
    with pytest.raises(UsageError, match="version: it is not as long as it says"):
        scan([tmp_path / "file", "/proc/version"])


def test_a_scan_stops_once_it_is_cancelled(tmp_path):
    cancellation, visited = Cancellation(), []
    lay(tmp_path, {"a/": "", "b/": ""})
    with pytest.raises(TransferError, match="cancelled"):
        scan(
            [tmp_path],
            visit=lambda *a: (visited.append(a), cancellation.set()),
            cancellation=cancellation,
        )
    assert len(visited) == 1


def linked(tmp_path):
    """A folder whose links lead out, as in a Hugging Face snapshot."""
    lay(tmp_path, {"blobs/1": "weights", "more/sub/x": "x", "more/y": "y", "top/own": "own"})
    for name, target in {
        "top/model": "../blobs/1",
        "top/folder": tmp_path / "more/sub",
        "top/safe": "own",
        "more/sub/near": "x",
        "more/sub/up": "../y",
    }.items():
        (tmp_path / name).symlink_to(target)
    return tmp_path / "top"


def test_links_that_lead_out_are_named_with_the_flag_or_followed(tmp_path):
    top = linked(tmp_path)
    assert ["--copy-unsafe-links" in line for line in scan([top]).skipped] == [True, True]
    deliver(Parcel(top, copy_unsafe_links=True), tmp_path / "out")
    found = {
        name: os.readlink(path) if path.is_symlink() else path.read_text()
        for name in listing(tmp_path / "out/top")
        if not (path := tmp_path / "out/top" / name).is_dir()
    }
    assert found == {
        "model": "weights",
        "own": "own",
        "safe": "own",
        "folder/x": "x",
        "folder/near": "x",
        "folder/up": "y",
    }
    assert (tmp_path / "out/top/safe").is_symlink()


def test_a_followed_link_that_loops_or_dangles_is_named(tmp_path):
    top = linked(tmp_path)
    (tmp_path / "more/sub/back").symlink_to(top)
    (skipped,) = scan([top], copy_unsafe_links=True).skipped
    assert skipped.endswith("back leads to a folder that holds it")
    (tmp_path / "blobs/1").unlink()
    with pytest.raises(UsageError, match="top/model: No such file"):
        scan([top], copy_unsafe_links=True)


@pytest.mark.netns
def test_without_attributes_a_mirror_keeps_hard_links_and_deletes(tmp_path):
    top = lay(tmp_path / "top", {"a": "1"})
    os.chown(top / "a", 1234, 1234)
    os.chmod(top / "a", 0o4755)
    os.setxattr(top / "a", "trusted.secret", b"value")
    os.link(top / "a", top / "b")
    parcel = Parcel(top, attributes=False)
    assert b"secret" not in parcel.annex and (1234).to_bytes(2) not in parcel.annex
    deliver(parcel, lay(tmp_path / "out", {"top/old": ""}), **MIRROR)
    status = (tmp_path / "out/top/a").stat()
    assert (status.st_uid, status.st_mode & 0o7777, status.st_nlink) == (0, 0o755, 2)
    assert listing(tmp_path / "out/top") == ["a", "b"]
