"""Who owns which namespaces. The kernel drops a lock when its holder dies, however it dies."""

import contextlib
import fcntl
import os
import secrets
import shutil
import signal
from pathlib import Path

from idnc_net.errors import UsageError, describe
from idnc_net.testbed.system import NAMESPACES, require, require_root, run_tool

LEASES = Path("/run/idnc-testbed")
# In memory, so that a run measures the programs and not the disk.
DEFAULT_SCRATCH = Path("/dev/shm")


class Lease:
    """A unique prefix for namespaces, and a scratch folder of the same name."""

    def __init__(self, scratch: Path) -> None:
        self.name = f"idnc-{secrets.token_hex(4)}"
        self.folder = scratch.absolute() / self.name
        LEASES.mkdir(mode=0o700, exist_ok=True)
        # Locked before it gets its name, or `clean` could take it for abandoned.
        draft = LEASES / f".{self.name}"
        self._lock = draft.open("wb", buffering=0)
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        self._lock.write(os.fsencode(self.folder))
        draft.rename(LEASES / self.name)
        try:
            self.folder.mkdir(mode=0o700)
        except OSError as error:
            self.release()
            raise UsageError(f"cannot make a folder in {scratch}: {describe(error)}") from None

    def release(self) -> None:
        with self._lock:
            _remove(self.name, self.folder)


def clean() -> list[str]:
    """Remove what killed testbeds left behind, and return their names. Live ones are spared."""
    require_root()
    require("ip")
    removed = []
    for path in sorted(LEASES.glob("idnc-*")):
        with contextlib.suppress(BlockingIOError, FileNotFoundError), path.open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            _remove(path.name, Path(os.fsdecode(lock.read())))
            removed.append(path.name)
    return removed


def _remove(name: str, folder: Path) -> None:
    namespaces = list(NAMESPACES.glob(f"{name}-*"))
    if namespaces:
        _kill_residents(namespaces)
        run_tool("ip", "-force", "-batch", "-", script=(f"netns del {n.name}" for n in namespaces))
    if folder.name == name:
        shutil.rmtree(folder, ignore_errors=True)
    (LEASES / name).unlink(missing_ok=True)


def _kill_residents(namespaces: list[Path]) -> None:
    """A namespace lives on, unseen, for as long as a process is in it."""
    ours = {(status.st_dev, status.st_ino) for status in map(os.stat, namespaces)}
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with contextlib.suppress(OSError):
            status = os.stat(f"/proc/{pid}/ns/net")
            if (status.st_dev, status.st_ino) in ours and pid != os.getpid():
                os.kill(pid, signal.SIGKILL)
