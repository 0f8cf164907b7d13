"""A receiver's wishes: which entries it wants, and which kind of target takes them."""

import errno
import fnmatch
import os
import re
import stat
from collections.abc import Callable, Sequence
from contextlib import suppress

from idnc_net.errors import TransferError, UsageError, describe
from idnc_net.protocol.wire.messages import KEY_SIZE
from idnc_net.storage.disk import explained
from idnc_net.storage.format import records
from idnc_net.storage.format.journal import Journal
from idnc_net.storage.format.manifest import Entry, Kind, with_content
from idnc_net.storage.sink.folder import FolderTarget
from idnc_net.storage.sink.staging import Keep, Staging, clear_stale
from idnc_net.storage.sink.targets import DeviceTarget, PipeTarget, Target, open_device
from idnc_net.text import printable

_STDOUT = 1


def select(entries: Sequence[Entry], globs: Sequence[str]) -> Sequence[Entry]:
    """What matches a glob or lies in a folder that does, with the folders above it."""
    if not globs:
        return entries
    rooted = (glob if glob.startswith("/") else "*/" + glob for glob in globs)
    matches = re.compile("|".join(fnmatch.translate(glob.rstrip("/")) for glob in rooted)).match
    matched: set[bytes] = set()
    above: set[bytes] = set()
    for entry in entries:
        parent = entry.path.rpartition(b"/")[0]
        if parent in matched or matches("/" + os.fsdecode(entry.path)):
            matched.add(entry.path)
            while parent and parent not in above:
                above.add(parent)
                parent = parent.rpartition(b"/")[0]
    return [entry for entry in entries if entry.path in matched or entry.path in above]


def _open_pipe(path: bytes) -> int:
    try:
        return os.open(path, os.O_WRONLY | os.O_NONBLOCK)
    except OSError as error:
        if error.errno == errno.ENXIO:
            raise TransferError(
                f"nothing reads {printable(path)}: start its reader first"
            ) from None
        raise


class Destination:
    def __init__(
        self,
        output: str | os.PathLike[str],
        to: str | os.PathLike[str] | None = None,
        only: Sequence[str] = (),
    ) -> None:
        """Refuses at once what could never take a transfer."""
        self.wants_annex = False
        self._only = only
        self._device = False
        self._pipe: int | None = None
        self._pipe_label = os.fspath(to or "")
        self._last_pipe: PipeTarget | None = None
        try:
            self._output = os.fsencode(os.path.abspath(output))
            self._to = None if to is None else os.fsencode(os.path.realpath(to))
            if to == "-":
                self._pipe = os.dup(_STDOUT)
            elif to is not None:
                self._inspect(os.fsencode(to))
            if self._pipe is None:
                os.makedirs(self._output, exist_ok=True)
                clear_stale(self._output)
        except TransferError as error:
            raise UsageError(str(error)) from None
        except (OSError, ValueError) as error:
            path = getattr(error, "filename", None) or os.fspath(to or output)
            cause = "it is not a folder" if isinstance(error, FileExistsError) else describe(error)
            raise UsageError(f"cannot write to {printable(path)}: {cause}") from None

    def _inspect(self, to: bytes) -> None:
        assert self._to
        mode = stat.S_IFREG
        with suppress(FileNotFoundError):
            mode = os.stat(to).st_mode
        if stat.S_ISDIR(mode):
            raise TransferError(f"{printable(to)} is a folder: name it with --output, not --to")
        if stat.S_ISBLK(mode):
            os.close(open_device(to))
            self._device = True
        elif not stat.S_ISREG(mode):
            self._pipe = _open_pipe(to)
        elif self._to.startswith(b"/dev/") and not self._to.startswith(b"/dev/shm/"):
            raise TransferError(f"{printable(to)} is not a device")  # a mistyped disk
        else:
            self._output = os.path.dirname(self._to)

    @property
    def place(self) -> bytes | None:
        """What a restarted receiver has in common with its former self. A pipe has nothing."""
        return None if self._pipe is not None else self._to or self._output

    def close(self) -> None:
        if self._pipe is not None:
            os.close(self._pipe)
            self._pipe = None

    def open(
        self,
        entries: Sequence[Entry],
        key: bytes,
        identity: Callable[[], Journal],
        annex: bytes | None = None,
    ) -> Target | None:
        """None if nothing is wanted. Runs in a worker thread."""
        numbered = enumerate(with_content(entries))
        entries = select(entries, self._only)
        if not entries:
            return None
        wanted = {entry.path for entry in entries}
        files = {file: entry for file, entry in numbered if entry.path in wanted}
        with explained(f"write to {printable(self.place or self._pipe_label)}"):
            if self._to is None:
                staging = Staging(self._output, key)
                try:
                    target = FolderTarget(self._output, entries, files, staging)
                except BaseException:
                    staging.close(Keep.EVERYTHING)
                    raise
                target.reuse_root = self._output
                return target
            contents = [entry for entry in entries if entry.kind in (Kind.FILE, Kind.STREAM)]
            if len(contents) != 1:
                problem = f"--to takes one file, and {len(contents)} are on offer: pick with --only"
                raise TransferError(problem)
            return self._open_single(contents[0], next(iter(files), None), identity)

    def _open_single(
        self, entry: Entry, file: int | None, identity: Callable[[], Journal]
    ) -> Target:
        assert self._to
        if self._pipe is not None:
            if self._last_pipe and self._last_pipe.used:
                raise TransferError("the output already has part of an earlier transfer")
            self._last_pipe = PipeTarget(self._pipe, self._pipe_label, file)
            return self._last_pipe
        staging = Staging(self._output, records.digest(self._to)[:KEY_SIZE], exclusive=True)
        target: Target | None = None
        try:
            if self._device:
                target = DeviceTarget(self._to, file, entry.size, staging)
            else:
                entry = entry._replace(path=os.path.basename(self._to))
                files = {} if file is None else {file: entry}
                target = FolderTarget(self._output, [entry], files, staging)
            staging.bind(identity(), self._to)
        except BaseException:
            (target or staging).close(Keep.EVERYTHING)
            raise
        return target
