"""Real file systems, mounted where only this process sees them, and a user who is not root."""

import ctypes
import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

CLONE_NEWNS = 0x20000


def run(*command):
    done = subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True)
    return done.stdout.strip()


class Mounts:
    def __init__(self, folder, stack):
        self._folder, self._stack = folder, stack

    def _mount(self, point, *command):
        if not shutil.which(command[0]):
            (pytest.fail if os.environ.get("IDNC_REQUIRE_NETNS") else pytest.skip)(command[0])
        point.mkdir(parents=True, exist_ok=True)
        run(*command, point)
        self._stack.callback(subprocess.run, ["umount", "--lazy", point], capture_output=True)
        return point

    def _disk(self, *mkfs, size=32 << 20):
        descriptor, image = tempfile.mkstemp(dir=self._folder)
        os.ftruncate(descriptor, size)
        os.close(descriptor)
        run(*mkfs, image)
        device = run("losetup", "--find", "--show", image)
        self._stack.callback(run, "losetup", "--detach", device)
        return device

    def tmpfs(self, point, options="size=32M,mode=755"):
        return self._mount(point, "mount", "-t", "tmpfs", "-o", options, "none")

    def bind(self, folder, point):
        return self._mount(point, "mount", "--bind", folder)

    def share(self, folder, point, *options):
        """As one host's mount of a server's folder: its locks are its own."""
        folder.mkdir(exist_ok=True)
        return self._mount(point, "bindfs", *options, folder)

    def exfat(self, point):
        return self._mount(point, "mount.exfat-fuse", self._disk("mkfs.exfat"))

    def ext2(self, point):
        """With blocks of 1 KiB, which limit a file to 16 GiB."""
        return self._mount(point, "mount", self._disk("mkfs.ext2", "-q", "-b", "1024"))

    def ext4(self, point):
        return self._mount(point, "mount", self._disk("mkfs.ext4", "-q", "-b", "4096"))

    def xfs(self, point):
        disk = self._disk("mkfs.xfs", "-q", size=320 << 20)
        return self._mount(point, "mount", disk)

    def overlay(self, lower, point, room="1M"):
        disk = self.tmpfs(Path(tempfile.mkdtemp(dir=self._folder)), f"size={room}")
        for name in ("upper", "work"):
            (disk / name).mkdir()
        layers = f"lowerdir={lower},upperdir={disk}/upper,workdir={disk}/work,redirect_dir=off"
        return self._mount(point, "mount", "-t", "overlay", "-o", layers, "none")

    @staticmethod
    def unmount(point):
        run("umount", point)


@pytest.fixture
def mounts(tmp_path):
    """Tests that use it are marked `netns`."""
    assert ctypes.CDLL(None).unshare(CLONE_NEWNS) == 0
    run("mount", "--make-rslave", "/")
    with ExitStack() as stack:
        yield Mounts(tmp_path, stack)


@pytest.fixture
def public():
    """A folder that other users can reach, which pytest's own are not."""
    with tempfile.TemporaryDirectory(dir=os.environ.get("PYTEST_DEBUG_TEMPROOT")) as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)
