"""Runs the programs that know partition tables, file systems and packed images."""

import logging
import os
import re
import selectors
import shutil
import subprocess
from collections.abc import Callable, Generator
from contextlib import closing
from typing import IO

from idnc_net.errors import UsageError
from idnc_net.storage.disk import Cancellation
from idnc_net.text import printable

# Debian's packages, where they are not named as the program is.
_PACKAGES = {
    "blkid": "util-linux",
    "partx": "util-linux",
    "losetup": "mount",
    "xz": "xz-utils",
    "qemu-img": "qemu-utils",
    "ntfscat": "ntfs-3g",
    "xfs_logprint": "xfsprogs",
    "btrfs": "btrfs-progs",
    "dump.f2fs": "f2fs-tools",
}
# How often a program that prints nothing is checked on.
_POLL_SECONDS = 0.1
_READ_BYTES = 1 << 20
# Of what a program says, the end holds the cause.
_SAID_BYTES = 4096
# What partclone says around a cause, on the same line or not.
_CHATTER = re.compile(rb"Elapsed: .*%|Partclone fail.*|\w+(-ng)?\.c: ")

_log = logging.getLogger(__name__)


class ProgramMissing(UsageError):
    pass


class ProgramFailed(UsageError):
    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


def _find(name: str) -> str:
    """Debian keeps most of these in `sbin`, which is not on an ordinary user's PATH."""
    folders = os.get_exec_path()
    folders += [f"{each.removesuffix('bin')}sbin" for each in folders if each.endswith("/bin")]
    if found := shutil.which(name, path=os.pathsep.join(folders)):
        return found
    package = _PACKAGES.get(name, name.partition(".")[0])
    raise ProgramMissing(f"{name} is missing: install the package {package}")


class Programs:
    """One thread runs programs, one at a time. Any thread may cancel."""

    def __init__(self) -> None:
        self.cancellation = Cancellation()
        self._running: subprocess.Popen[bytes] | None = None

    def cancel(self) -> None:
        self.cancellation.set()
        if running := self._running:
            running.kill()

    def stream(
        self, *command: str, stdin: IO[bytes] | None = None, check: Callable[[], None] | None = None
    ) -> Generator[bytes, None, None]:
        """What it prints, in pieces. `check` is called meanwhile, and may raise to end it."""
        _log.debug("running %r", command)
        self.cancellation.check()
        process = self._running = subprocess.Popen(
            [_find(command[0]), *command[1:]],
            stdin=stdin or subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env={**os.environ, "LC_ALL": "C"},
            process_group=0,  # Ctrl-C is ours to handle, and must not look like its failure
        )
        said = b""
        with process, selectors.DefaultSelector() as pipes:
            try:
                for pipe in filter(None, (process.stdout, process.stderr)):
                    pipes.register(pipe, selectors.EVENT_READ)
                while pipes.get_map():
                    for key, _ in pipes.select(_POLL_SECONDS):
                        if not (piece := os.read(key.fd, _READ_BYTES)):
                            pipes.unregister(key.fileobj)
                        elif key.fileobj is process.stdout:
                            yield piece
                        else:
                            said = (said + piece)[-_SAID_BYTES:]
                    self.cancellation.check()
                    if check:
                        check()
                process.wait()
            finally:
                process.kill()
        self.cancellation.check()
        if process.returncode:
            lines = [_CHATTER.sub(b"", line).strip() for line in said.splitlines()]
            cause = next(filter(None, reversed(lines)), b"exit status %d" % process.returncode)
            raise ProgramFailed(f"{command[0]} says: {printable(cause)}", process.returncode)

    def run(self, *command: str, check: Callable[[], None] | None = None) -> str:
        return os.fsdecode(b"".join(self.stream(*command, check=check)))

    def head(self, count: int, *command: str) -> bytes:
        """The first bytes that it prints. It is then ended."""
        printed = b""
        with closing(self.stream(*command)) as pieces:
            while len(printed) < count and (piece := next(pieces, b"")):
                printed += piece
        return printed[:count]
