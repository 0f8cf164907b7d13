"""A receiver's wishes: which entries it wants, and which kind of target takes them."""

import errno
import fnmatch
import os
import re
import stat
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

from idnc_net.errors import TransferError, UsageError, describe
from idnc_net.events import Notice
from idnc_net.protocol.wire.messages import KEY_SIZE
from idnc_net.storage.disk import explained
from idnc_net.storage.format import records
from idnc_net.storage.format.annex import Annex, Special, unpack
from idnc_net.storage.format.journal import Journal
from idnc_net.storage.format.manifest import Entry, Kind, with_content
from idnc_net.storage.sink.block_device import DeviceTarget, DiskOrder, open_device
from idnc_net.storage.sink.folder.items import Item, Policy, item_for
from idnc_net.storage.sink.folder.output import Output, parent_of
from idnc_net.storage.sink.folder.planning.plan import Plan
from idnc_net.storage.sink.folder.planning.surplus import Surplus
from idnc_net.storage.sink.folder.target import FolderTarget
from idnc_net.storage.sink.staging import Keep, Staging, clear_stale
from idnc_net.storage.sink.targets import PipeTarget, Target
from idnc_net.storage.sink.versions import Version
from idnc_net.text import printable

_STDOUT = 1


_Named = TypeVar("_Named", bound=Entry | Special)


def _matcher(globs: Sequence[str]) -> Callable[[bytes], bool]:
    if not globs:
        return lambda _: True
    rooted = (glob if glob.startswith("/") else "*/" + glob for glob in globs)
    matches = re.compile("|".join(fnmatch.translate(glob.rstrip("/")) for glob in rooted)).match
    return lambda path: bool(matches("/" + os.fsdecode(path)))


def select(entries: Sequence[_Named], globs: Sequence[str]) -> Sequence[_Named]:
    """What matches a glob or lies in a folder that does, with the folders above it."""
    if not globs:
        return entries
    matches = _matcher(globs)
    matched: set[bytes] = set()
    above: set[bytes] = set()
    for entry in entries:
        parent = parent_of(entry.path)
        if parent in matched or matches(entry.path):
            matched.add(entry.path)
            while parent and parent not in above:
                above.add(parent)
                parent = parent_of(parent)
    return [entry for entry in entries if entry.path in matched or entry.path in above]


def _missing_folders(path: bytes) -> list[bytes]:
    missing = []
    while not os.path.lexists(path):
        missing.append(path)
        path = os.path.dirname(path)
    return missing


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
        *,
        archive: bool = False,
        delete: bool = False,
        trusted: bool = False,
        open_disk: Callable[[DiskOrder], Target] = DeviceTarget,
    ) -> None:
        """Refuses at once what could never take a transfer. `trusted` is for proven senders."""
        self.wants_annex = to is None and (archive or delete)
        self._policy = Policy(archive, delete, trusted)
        self._only, self._open_disk = only, open_disk
        self._device = False
        self._borrowed: list[bytes] = []  # folders that are made only for a disk's journal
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
                self._borrowed = _missing_folders(self._output) if self._device else []
                os.makedirs(self._output, exist_ok=True)
                clear_stale(self._output)
                self._remove_borrowed()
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

    def _remove_borrowed(self) -> None:
        with suppress(OSError):
            for folder in self._borrowed:
                os.rmdir(folder)

    @property
    def warnings(self) -> list[Notice]:
        """For a receiver to show when it starts."""
        policy, found = self._policy, []
        if policy.archive and not policy.trusted:
            dropped = "setuid and setgid bits, file capabilities and device nodes"
            message = f"without a key or --trust, --archive leaves out {dropped}"
            found.append(Notice("archive_untrusted", message))
        if policy.delete and not policy.trusted:
            message = "without a key or --trust, anyone on the network can delete files here"
            found.append(Notice("delete_untrusted", message))
        return found

    @property
    def place(self) -> bytes | None:
        """What a restarted receiver has in common with its former self. A pipe has nothing."""
        return None if self._pipe is not None else self._to or self._output

    def ledger(self, tops: list[bytes]) -> tuple[bytes, list[bytes]] | None:
        """The folder that remembers versions, and under which names. A pipe has neither."""
        if self._pipe is not None:
            return None
        if self._to is None:
            return self._output, tops
        return self._output, [self._to if self._device else os.path.basename(self._to)]

    def wants_any(self, entries: Sequence[Entry]) -> bool:
        return bool(select(entries, self._only))

    def check(self, entries: Sequence[Entry], version: Version) -> None:
        """Raise TransferError if `open` would refuse this version. Runs in a worker thread."""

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
        *,
        dry_run: bool = False,
        pulse: Callable[[], None] = lambda: None,
        version: Version | None = None,
    ) -> Target | None:
        """None if nothing is wanted. Runs in a worker thread.

        `annex` is None from format 1. The target calls `pulse` as it works through many entries.
        """
        numbers = {entry.path: file for file, entry in enumerate(with_content(entries))}
        with explained(f"write to {printable(self.place or self._pipe_label)}"):
            if self._to is None:
                extras = unpack(annex, entries) if annex and self.wants_annex else None
                return self._open_folder(entries, numbers, key, extras, pulse, dry_run)
            if not (entries := select(entries, self._only)):
                return None
            contents = [entry for entry in entries if entry.kind in (Kind.FILE, Kind.STREAM)]
            if len(contents) != 1:
                problem = f"--to takes one file, and {len(contents)} are on offer: pick with --only"
                raise TransferError(problem)
            file = numbers.get(contents[0].path)
            if dry_run and self._pipe is None and not self._device:
                return self._file_target(contents[0], file, None, b"")
            return self._open_single(contents[0], file, identity, dry_run)

    def _file_target(
        self, entry: Entry, file: int | None, staging: Staging | None, key: bytes
    ) -> Target:
        assert self._to
        item = item_for(entry._replace(path=os.path.basename(self._to)))
        numbers = {} if file is None else {item.path: file}
        return self._folder_target([item], numbers, staging, key, lambda: None)

    def _open_folder(
        self,
        entries: Sequence[Entry],
        numbers: dict[bytes, int],
        key: bytes,
        annex: Annex | None,
        pulse: Callable[[], None],
        dry_run: bool,
    ) -> Target | None:
        policy = self._policy
        granted = annex if annex and policy.archive else Annex()
        offered: list[Entry | Special] = [*entries, *granted.specials]
        if not (wanted := select(offered, self._only)):
            return None
        items = [item_for(entry, granted.traits.get(entry.path)) for entry in wanted]
        surplus = Surplus(entries, annex, _matcher(self._only)) if annex and policy.delete else None
        staging = None if dry_run else Staging(self._output, key)
        target = self._folder_target(items, numbers, staging, key, pulse, surplus)
        target.reuse_root = self._output
        if self.wants_annex and not annex and entries[0].kind != Kind.STREAM:
            flags = " and ".join(["--archive"] * policy.archive + ["--delete"] * policy.delete)
            cause = "it comes in the first release's format, or is too large"
            message = f"{flags} cannot apply to this transfer: {cause}"
            target.notices.append(Notice("no_mirror", message))
        return target

    def _folder_target(
        self,
        items: list[Item],
        numbers: dict[bytes, int],
        staging: Staging | None,
        key: bytes,
        pulse: Callable[[], None],
        surplus: Surplus | None = None,
    ) -> Target:
        try:
            output = Output(self._output, pulse, read_only=not staging)
            return FolderTarget(Plan(output, items, self._policy, key), numbers, staging, surplus)
        except BaseException:
            if staging:
                staging.close(Keep.EVERYTHING)
            raise

    def _open_single(
        self, entry: Entry, file: int | None, identity: Callable[[], Journal], dry_run: bool
    ) -> Target:
        assert self._to
        if self._pipe is not None:
            if self._last_pipe and self._last_pipe.used:
                raise TransferError("the output already has part of an earlier transfer")
            self._last_pipe = PipeTarget(self._pipe, self._pipe_label, file)
            return self._last_pipe
        key = records.digest(self._to)[:KEY_SIZE]
        staging = Staging(self._output, key, exclusive=True)
        target: Target | None = None
        try:
            if self._device:
                order = self._to, entry, file, identity(), staging, self._remove_borrowed, dry_run
                return self._open_disk(DiskOrder(*order))
            target = self._file_target(entry, file, staging, key)
            staging.bind(identity(), self._to)
        except BaseException:
            (target or staging).close(Keep.EVERYTHING)
            self._remove_borrowed()
            raise
        return target
