"""Fails, or kills the receiver at, each of its file-system calls in turn."""

import errno
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from random import Random

import pytest

from idnc_net.errors import TransferError
from idnc_net.events import Completed, Failed
from idnc_net.storage import disk, filesystems
from idnc_net.storage.sink.destination import Destination
from idnc_net.storage.sink.store import DiskStore
from tests.storage.delivery import MIRROR, Parcel, deliver, lay
from tests.storage.transfers import content
from tests.trees import exact_snapshot
from tests.virtual import World, of_kind

CALLS = (
    *("open", "write", "pwrite", "pwritev", "pread", "ftruncate", "fsync", "listdir"),
    *("rename", "link", "symlink", "mknod", "mkdir", "rmdir", "unlink"),
    *("chmod", "chown", "utime", "setxattr", "removexattr"),
)
KILLED = 77


class Faults:
    """Counts the calls made while it is `armed`, and spoils `count` of them from number `at`."""

    def __init__(self, monkeypatch):
        self._armed = False
        self.aim(None)
        for name in CALLS:
            monkeypatch.setattr(os, name, self._wrap(name, getattr(os, name)))
        monkeypatch.setattr(disk, "_syncfs", self._wrap("syncfs", disk._syncfs))
        monkeypatch.setattr(filesystems, "exchange", self._wrap("exchange", filesystems.exchange))

    def aim(self, at, code=errno.EIO, count=1):
        self.made, self._code = [], code
        self._spoiled = range(0) if at is None else range(at, at + count)

    def _wrap(self, name, real):
        def call(*arguments, **options):
            if self._armed:
                self.made.append(name)
                if len(self.made) - 1 in self._spoiled:
                    if self._code == KILLED:
                        os._exit(KILLED)
                    raise OSError(self._code, os.strerror(self._code))
            return real(*arguments, **options)

        return call

    @contextmanager
    def armed(self):
        before, self._armed = self._armed, True
        try:
            yield
        finally:
            self._armed = before


class Update:
    """An old version in the output, and a new one to send."""

    def __init__(self, folder, faults, how):
        self.faults, self.format = faults, {"format 1": 1, "format 2": 2}.get(how)
        self.options = {"mirror": MIRROR, "atomic": MIRROR | {"atomic": True}}.get(how, {})
        self.atomic = how == "atomic"
        self.source = source = folder / "in/d"
        lay(source, {"a": "old", "m/x": "old", "same": "same", "mode": "same", "z": "old"})
        if self.options:
            lay(source, {"gone/deep/f": "1", "to file/f": "1", "to folder": "1"})
            os.setxattr(source / "gone", "user.a", b"1")
            os.setxattr(source / "mode", "user.old", b"1")
        (source / "link").symlink_to("a")
        self.old_parcel, self.old = Parcel(source), exact_snapshot(folder / "in")
        lay(source, {"a": "new", "m/x": "longer", "n/empty": "", "z": "new"})
        (source / "link").unlink()
        (source / "link").symlink_to("z")
        (source / "mode").chmod(0o600)
        (source / "m").chmod(0o555)
        if self.options:
            self._change_for_mirrors(source)
        self.parcel, self.out = Parcel(source), folder / "out"
        self.new = exact_snapshot(folder / "in")

    @staticmethod
    def _change_for_mirrors(source):
        for name in ("gone", "to file"):
            shutil.rmtree(source / name)
        (source / "to folder").unlink()
        lay(source, {"to file": "1", "to folder/f": "1"})
        os.link(source / "a", source / "n/a")
        os.mkfifo(source / "fifo")
        os.chown(source / "mode", 3, 4)
        os.removexattr(source / "mode", "user.old")
        os.setxattr(source / "z", "user.new", b"1")

    def reset(self):
        shutil.rmtree(self.out, ignore_errors=True)
        deliver(self.old_parcel, self.out, **self.options)

    def receive(self):
        """None, or why it failed."""
        if self.format:
            return self._receive_from_a_sender()
        destination = Destination(self.out, **self.options)
        try:
            with self.faults.armed():
                deliver(self.parcel, destination)
        except (OSError, TransferError) as error:
            return str(error)
        return None

    def _receive_from_a_sender(self):
        world = World()
        host = world.on_disk(self.out)
        summary = world.send(content(self.source, format=self.format))
        assert summary.ok == bool(of_kind(host.events, Completed))
        return None if summary.ok else of_kind(host.events, Failed)[0].reason

    def state(self):
        return exact_snapshot(self.out)

    def check_rerun(self, context):
        self.faults.aim(None)
        assert self.receive() is None, context
        assert self.state() == self.new, context


@pytest.fixture(
    params=[
        "format 1",
        "format 2",
        *(pytest.param(how, marks=pytest.mark.netns) for how in ("mirror", "atomic")),
    ]
)
def update(request, tmp_path, monkeypatch):
    faults = Faults(monkeypatch)
    for name in ("write", "read", "work", "close"):
        monkeypatch.setattr(DiskStore, name, faults.armed()(getattr(DiskStore, name)))
    update = Update(tmp_path, faults, request.param)
    update.reset()
    assert update.state() == update.old
    update.check_rerun("without a fault")
    update.calls = faults.made
    assert {"open", "rename", "chmod", "utime", "symlink", "mkdir"} <= set(update.calls)
    assert {"write", "pwrite"} & set(update.calls)
    assert {"fsync", "syncfs"} & set(update.calls)
    return update


def test_success_is_a_true_copy_and_failure_the_old_state(update):
    random, undone = Random(1), 0
    for at, name in enumerate(update.calls):
        update.reset()
        update.faults.aim(at, random.choice([errno.EIO, errno.ENOSPC, errno.ESTALE]))
        reason = update.receive()
        assert update.state() == (update.old if reason else update.new), (at, name, reason)
        undone += "was put back" in (reason or "")
        update.check_rerun((at, name))
    # After a switch, only the opening of its folder and the last sync are left to fail.
    assert undone >= (2 if update.atomic else 11)


def test_a_failed_undo_says_what_changed(update, monkeypatch):
    monkeypatch.setattr("idnc_net.storage.sink.folder.committing.commit._NAMES_SHOWN", 99)
    random, incomplete = Random(2), 0
    for at in range(update.calls.index("link"), len(update.calls)):
        update.reset()
        update.faults.aim(at, count=random.choice([2, 3, 8, 1000]))
        reason, state = update.receive(), update.state()
        if reason is None:
            assert state == update.new, at
        elif update.atomic:
            incomplete += reason.endswith("except for d")
            assert state == (update.new if reason.endswith("except for d") else update.old), at
        else:
            named = reason.partition("except for ")[2].split(", ")
            incomplete += named != [""]
            for path in state.keys() | update.old.keys():
                if state.get(path, ())[:-1] != update.old.get(path, ())[:-1]:
                    assert os.fsdecode(path) in named, (at, path, reason)
        update.check_rerun(at)
    assert incomplete > (0 if update.atomic else 10)


def test_a_process_that_ends_first_finishes_its_commit(tmp_path):
    source = lay(tmp_path / "d", dict.fromkeys("abc", "new"))
    script = """
import os, sys, threading, time
from tests.storage.delivery import Delivery
delivery, begun = Delivery(*sys.argv[1:]).fill(), threading.Event()
def rename(*arguments, real=os.rename, **options):
    real(*arguments, **options)
    begun.set()
    time.sleep(0.2)
os.rename = rename
threading.Thread(target=delivery.commit, daemon=True).start()
begun.wait()
"""
    command = [sys.executable, "-c", script, source, tmp_path / "out"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[3])
    assert exact_snapshot(tmp_path / "out/d") == exact_snapshot(source)


def test_a_killed_receiver_leaves_whole_files_and_a_rerun_completes(update):
    def contents(state):
        return {(path, seen[2]) for path, seen in state.items()}

    changes = [at for at, name in enumerate(update.calls) if name not in ("pread", "listdir")]
    for at in changes:
        update.reset()
        update.faults.aim(at, KILLED)
        if not (child := os.fork()):
            try:
                update.receive()
            finally:
                os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == KILLED
        state = update.state()
        assert not update.atomic or state in (update.old, update.new), at
        assert contents(state) <= contents(update.old) | contents(update.new), at
        lasting = {path for path in update.old.keys() & update.new.keys() if b"to f" not in path}
        assert lasting <= state.keys(), at
        update.check_rerun(at)
        assert not (update.out / ".idnc-partial").exists(), at
