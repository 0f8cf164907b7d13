"""Block devices and file systems of the tests' own making."""

import os
import subprocess
from contextlib import ExitStack

import pytest

from tests.trees import change_root, make_root, rsync_differences, snapshot
from tests.virtual import random_bytes

pytestmark = pytest.mark.skipif(
    os.geteuid() != 0 or not os.path.exists("/dev/loop-control"),
    reason="needs root and loop devices",
)
DATA = random_bytes(4 << 20)


def run(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


@pytest.fixture
def disk(lo):
    def attach(name, content):
        (lo.folder / name).write_bytes(content)
        device = run("losetup", "--find", "--show", lo.folder / name)
        stack.callback(run, "losetup", "--detach", device)
        return device

    with ExitStack() as stack:
        yield attach


def mounted(*mount):
    """A wrapper that mounts something for one command alone."""
    script = f'mount {" ".join(mount)} && exec "$@"'
    return ["unshare", "--mount", "sh", "-c", script, "sh"]


def test_disk_to_disk_sends_only_what_differs(lo, disk):
    source, target = disk("source", DATA), disk("target", DATA[: 2 << 20] + b"\xaa" * (3 << 20))
    receiver = lo.recv("--to", target, "--loss", 0.1)
    assert (lo.send(source).wait(), receiver.wait()) == (0, 0)
    assert (lo.folder / "target").read_bytes() == DATA + b"\xaa" * (1 << 20)
    assert receiver.until("completed")["received_bytes"] < 0.51 * len(DATA)


def test_a_disk_that_is_too_small_is_left_untouched(lo, disk):
    receiver = lo.recv("--to", disk("target", bytes(1 << 20)))
    sender = lo.send(disk("source", DATA))
    assert (sender.wait(), receiver.wait()) == (1, 1)
    assert "is too small" in sender.said
    assert (lo.folder / "target").read_bytes() == bytes(1 << 20)


def test_a_mounted_disk_is_refused(lo, disk):
    device = disk("target", bytes(4 << 20))
    run("mkfs.ext4", "-q", device)
    (lo.folder / "mnt").mkdir()
    receiver = lo.recv("--to", device, wrapper=mounted(device, "mnt"))
    assert (receiver.wait(), receiver.said) == (2, f"idnc-recv: {device} is mounted or in use\n")


@pytest.mark.parametrize(
    ("options", "path", "cause"),
    [
        ("size=1M", "image", "not enough space"),
        ("size=1M", "-", "No space left on device"),
        ("ro", "image", "Read-only file system"),
    ],
)
def test_a_full_or_read_only_disk_fails_only_its_receiver(lo, options, path, cause):
    (lo.folder / "image").write_bytes(DATA)
    (lo.folder / "bad").mkdir()
    wrapper = mounted("-t tmpfs -o", options, "none", "bad")
    unlucky = lo.recv("--output", "bad", "--name", "unlucky", "--once", wrapper=wrapper)
    lo.recv()
    with (lo.folder / "image").open("rb") as stdin:
        sender = lo.send(path, "--name", "image", "--receivers", 2, stdin=stdin)
    assert (sender.wait(), unlucky.wait()) == (1, 1)
    assert cause in unlucky.said
    assert cause in sender.said.partition("unlucky (127.0.0.1) has no verified copy")[2]
    assert (lo.folder / "received/image").read_bytes() == DATA


def test_a_mirror_and_a_plain_copy_share_a_transfer(lo):
    root, key = make_root(lo.folder / "root"), ["--key-file", "key"]
    (lo.folder / "key").write_text("k" * 32)
    (root / "etc/a.log").write_text("the sender's")
    (lo.folder / "mirror/root/etc").mkdir(parents=True)
    (lo.folder / "mirror/root/etc/b.log").write_text("the receiver's")
    mirror = lo.recv("--output", "mirror", "--archive", "--delete", *key)
    plain = lo.recv("--output", "plain", *key)
    assert lo.send(root, "--exclude", "*.log", "--receivers", 2, *key).wait() == 0
    plain.until("completed")
    assert {seen[0] & 0o7000 for seen in snapshot(lo.folder / "plain").values()} == {0}
    assert os.listdir(lo.folder / "plain/root/dev") == []
    plain.process.kill()
    for change in (change_root, lambda _: None):
        assert rsync_differences(root, lo.folder / "mirror/root", "--exclude=*.log") == []
        change(root)
        assert lo.send(root, "--exclude", "*.log", "--receivers", 1, *key).wait() == 0
    mirror.until("completed", 3)
    assert [event["changed"] for event in mirror.events("completed")] == [True, True, False]
    assert [path.name for path in lo.folder.glob("mirror/**/*.log")] == ["b.log"]
