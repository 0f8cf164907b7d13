"""A receiver's wishes: which entries it wants, and which kind of target takes them."""

import errno
import os
import stat
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from idnc_net.errors import TransferError, UsageError, describe
from idnc_net.events import Notice
from idnc_net.protocol.wire.messages import KEY_SIZE
from idnc_net.storage.disk import explained
from idnc_net.storage.format import footprint, records
from idnc_net.storage.format.annex import Annex, Special, unpack
from idnc_net.storage.format.journal import Journal
from idnc_net.storage.format.manifest import Entry, Kind, with_content
from idnc_net.storage.sink.block_device import DeviceTarget, DiskOrder, open_device
from idnc_net.storage.sink.folder.guards.mounted import MountGuard
from idnc_net.storage.sink.folder.guards.own_source import Overlap
from idnc_net.storage.sink.folder.guards.turn import Turn
from idnc_net.storage.sink.folder.items import Item, Policy, item_for
from idnc_net.storage.sink.folder.output import Output, parent_of
from idnc_net.storage.sink.folder.planning.plan import Plan
from idnc_net.storage.sink.folder.planning.surplus import Surplus
from idnc_net.storage.sink.folder.planning.switching import require_switching
from idnc_net.storage.sink.folder.target import FolderTarget
from idnc_net.storage.sink.selection import matcher, select
from idnc_net.storage.sink.staging import Keep, Staging, clear_stale
from idnc_net.storage.sink.targets import PipeTarget, Target
from idnc_net.storage.sink.versions import Version
from idnc_net.text import printable

_STDOUT = 1


class Declined(TransferError):
    """The output is the very source of a transfer, so there is nothing to do."""


class _Request(NamedTuple):
    key: bytes
    version: Version
    pulse: Callable[[], None]
    dry_run: bool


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
        atomic: bool = False,
        trusted: bool = False,
        daemon: bool = False,
        open_disk: Callable[[DiskOrder], Target] = DeviceTarget,
    ) -> None:
        """Refuses at once what could never take a transfer. `trusted` is for proven senders."""
        self.wants_annex = to is None and (archive or delete)
        self._policy = Policy(archive, delete, trusted, atomic)
        self._only, self._daemon, self._open_disk = only, daemon, open_disk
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
            if atomic:
                require_switching(self._output)
            self._mounts = MountGuard(self._output)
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

    @property
    def state_folder(self) -> bytes | None:
        """Where a receiver may keep what must outlast it. A pipe has no such place."""
        return self._output if self._pipe is None else None

    def spool_folder(self) -> bytes | None:
        """Where a one-way receiver may keep packets. None for a pipe, or a disk that is gone."""
        with suppress(TransferError):
            self._mounts.require()
            return self.state_folder
        return None

    def wants_any(self, entries: Sequence[Entry]) -> bool:
        return bool(select(entries, self._only))

    def check(self, entries: Sequence[Entry], version: Version) -> None:
        """Raise TransferError if `open` would refuse this version. Runs in a worker thread."""
        if not (wanted := select(entries, self._only)):
            return
        tops = [entry.path for entry in wanted if b"/" not in entry.path]
        if self._pipe is None:
            self._mounts.require(() if self._to else {parent_of(entry.path) for entry in wanted})
        if source := footprint.unpack(version.footprint):
            self._spare_source(Overlap(source, entries), tops)
        if self._pipe is None:
            self._turn(tops, version).check()

    def _spare_source(self, overlap: Overlap, tops: list[bytes]) -> None:
        if self._pipe is not None:
            problem = overlap.of_file(os.path.realpath(b"/proc/self/fd/%d" % self._pipe))
        elif self._to:
            problem = overlap.of_file(self._to)
        else:
            whole = self._policy.delete or self._policy.atomic
            problem = overlap.of_folder(self._output, tops, whole=whole)
        if problem:
            # A fleet's one config has the sender's own host receive too, which is no failure.
            harmless = self._daemon and not self._to and overlap.is_source(self._output, tops)
            raise (Declined if harmless else TransferError)(f"declined: {problem}")

    def _turn(self, tops: list[bytes], version: Version) -> Turn:
        if self._to:
            tops = [self._to if self._device else os.path.basename(self._to)]
        return Turn(self._output, tops, version)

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
        request = _Request(key, version or Version(), pulse, dry_run)
        self.check(entries, request.version)
        with explained(f"write to {printable(self.place or self._pipe_label)}"):
            if self._to is None:
                extras = unpack(annex, entries) if annex and self.wants_annex else None
                return self._open_folder(entries, numbers, extras, request)
            if not (entries := select(entries, self._only)):
                return None
            contents = [entry for entry in entries if entry.kind in (Kind.FILE, Kind.STREAM)]
            if len(contents) != 1:
                problem = f"--to takes one file, and {len(contents)} are on offer: pick with --only"
                raise TransferError(problem)
            file = numbers.get(contents[0].path)
            return self._open_single(contents[0], file, identity, request)

    def _open_folder(
        self,
        entries: Sequence[Entry],
        numbers: dict[bytes, int],
        annex: Annex | None,
        request: _Request,
    ) -> Target | None:
        policy = self._policy
        granted = annex if annex and policy.archive else Annex()
        offered: list[Entry | Special] = [*entries, *granted.specials]
        if not (wanted := select(offered, self._only)):
            return None
        holes = annex.holes if annex else {}
        items = [item_for(e, granted.traits.get(e.path), holes.get(e.path)) for e in wanted]
        surplus = Surplus(entries, annex, matcher(self._only)) if annex and policy.delete else None
        staging = None if request.dry_run else Staging(self._output, request.key)
        target = self._folder_target(items, numbers, staging, request, surplus)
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
        request: _Request,
        surplus: Surplus | None = None,
    ) -> Target:
        try:
            tops = [item.path for item in items if b"/" not in item.path]
            output = Output(self._output, request.pulse, read_only=request.dry_run)
            plan = Plan(output, items, self._policy, request.key)
            return FolderTarget(plan, numbers, staging, surplus, self._turn(tops, request.version))
        except BaseException:
            if staging:
                staging.close(Keep.EVERYTHING)
            raise

    def _open_single(
        self, entry: Entry, file: int | None, identity: Callable[[], Journal], request: _Request
    ) -> Target:
        assert self._to
        if self._pipe is not None:
            if self._last_pipe and self._last_pipe.used:
                raise TransferError("the output already has part of an earlier transfer")
            self._last_pipe = PipeTarget(self._pipe, self._pipe_label, file)
            return self._last_pipe
        item = item_for(entry._replace(path=os.path.basename(self._to)))
        numbers = {} if file is None else {item.path: file}
        if request.dry_run and not self._device:
            return self._folder_target([item], numbers, None, request)
        staging = Staging(self._output, records.digest(self._to)[:KEY_SIZE], exclusive=True)
        target: Target | None = None
        try:
            if self._device:
                order = self._to, entry, file, identity(), staging, self._remove_borrowed
                target = self._open_disk(DiskOrder(*order, request.dry_run))
                if not request.dry_run:  # its first write commits, and its slot keeps others out
                    with self._turn([], request.version).taken(staging, request.pulse):
                        pass
            else:
                target = self._folder_target([item], numbers, staging, request)
                staging.bind(identity(), self._to)
        except BaseException:
            (target or staging).close(Keep.EVERYTHING)
            self._remove_borrowed()
            raise
        return target
