"""An output folder. Files grow in staging, and take their real names only when all are verified."""

import os
import stat
from contextlib import suppress

from idnc_net.errors import TransferError
from idnc_net.events import Notice
from idnc_net.storage.disk import Descriptors, explained
from idnc_net.storage.sink.folder.commit import Commit
from idnc_net.storage.sink.folder.items import Item, PartStatus
from idnc_net.storage.sink.folder.parts import lost_part
from idnc_net.storage.sink.folder.plan import Plan
from idnc_net.storage.sink.folder.surplus import Doomed, Surplus
from idnc_net.storage.sink.staging import Keep, Staging
from idnc_net.storage.sink.targets import Target


class FolderTarget(Target):
    staging: Staging

    def __init__(
        self, plan: Plan, numbers: dict[bytes, int], staging: Staging, surplus: Surplus | None
    ) -> None:
        """`numbers` are those of the files with content. It owns the plan and the staging."""
        super().__init__(os.fsdecode(plan.output.path), [])
        self.staging = staging
        self.notices = plan.notices
        self._plan, self._output, self._surplus = plan, plan.output, surplus
        self._descriptors = Descriptors(self._open, self._close_part)
        self._inodes: dict[int, int] = {}  # of the open parts, where a name may outlive its file
        try:
            plan.survey(staging)
            self._files = {numbers[item.path]: item for item in plan.items if item.has_content}
            self.files = list(self._files)
            self._resumed = {file for file, item in self._files.items() if item.part_status}
            self._find_doomed()
            plan.check(lambda item: not item.stays and not plan.may_keep(item.leader or item))
        except BaseException:
            self.close(Keep.EVERYTHING)
            raise

    def _find_doomed(self) -> Doomed:
        doomed = self._surplus.find(self._plan) if self._surplus else []
        going = {path for path, _ in doomed}
        for path, item in self._plan.clashes.items():
            if path not in going and (status := self._output.status(path)):
                if stat.S_ISDIR(status.st_mode) == item.is_folder:
                    continue  # another receiver has seen to it
                what = "not a folder" if item.is_folder else "a folder"
                spared = " that --delete must leave" if self._surplus and not item.is_folder else ""
                path_shown = self._output.shown(path)
                raise TransferError(f"{path_shown} exists and is {what}{spared}: move it away")
        return doomed

    def _open_part(self, item: Item, flags: int) -> int:
        staging = item.volume.staging
        try:
            # Staging is private, and most parts that start with their mode need no chmod.
            return staging.open(item.part, flags, item.mode | 0o600)
        except PermissionError:
            if not item.part_status:
                raise
        os.chmod(item.part, 0o600, dir_fd=staging.descriptor)  # it was part of a failed commit
        return staging.open(item.part, flags)

    def _open(self, file: int) -> int:
        item = self._files[file]
        if item.kept:
            return self._output.open(item.path)
        volume, before = item.volume, item.part_status
        try:  # a part that is made a second time would lack what was verified
            descriptor = self._open_part(
                item, os.O_RDWR | (0 if before else os.O_CREAT | os.O_EXCL)
            )
        except (FileNotFoundError, FileExistsError):
            raise lost_part(self._plan, item) from None
        try:
            if before or not volume.native:
                status = os.fstat(descriptor)
                self._inodes[file] = status.st_ino
                if before and not volume.same_file(before, status):
                    raise lost_part(self._plan, item)
            if item.size is None and file in self._resumed:
                os.ftruncate(descriptor, 0)
                self._resumed.remove(file)
        except BaseException:
            os.close(descriptor)
            raise
        return descriptor

    def _close_part(self, file: int, descriptor: int) -> None:
        """Note how the part was left, to recognise it later."""
        item = self._files[file]
        try:
            if item.kept:
                return
            if (time := item.mtime_ns) is not None:
                # Any later write then shows. If this is refused, the commit tries again.
                try:  # noqa: SIM105 (three times as quick)
                    os.utime(descriptor, ns=(time, time))
                except OSError:
                    pass
            status = os.fstat(descriptor)
            item.part_status = PartStatus.of(status)
        except FileNotFoundError:
            raise lost_part(self._plan, item) from None
        finally:
            os.close(descriptor)
        if self._inodes.pop(file, status.st_ino) != status.st_ino:
            raise lost_part(self._plan, item)

    def descriptor(self, file: int) -> int:
        if (volume := self._files[file].volume).shared and volume.opened:
            volume.opened.confirm()
        return self._descriptors.get(file)

    def open_current(self, file: int) -> int:
        item = self._files[file]
        return self._output.open(item.path) if item.kept else self._open_part(item, os.O_RDONLY)

    def has_part(self, file: int) -> bool:
        return file in self._resumed

    def old_path(self, file: int) -> bytes | None:
        item = self._files[file]
        is_file = item.old and stat.S_ISREG(item.old.st_mode)
        return self._output.absolute(item.path) if is_file else None

    def open_old(self, file: int) -> int | None:
        item = self._files[file]
        if not item.old or not stat.S_ISREG(item.old.st_mode):
            return None
        try:
            descriptor = self._output.open(item.path)
        except (PermissionError, FileNotFoundError):
            return None
        if not item.kept and not item.volume.native:
            with suppress(OSError):  # another host may have replaced it since the survey
                if stat.S_ISREG((status := os.fstat(descriptor)).st_mode):
                    item.old = status
        return descriptor

    def may_keep(self, file: int) -> bool:
        return self._plan.may_keep(self._files[file])

    def keep(self, file: int) -> None:
        self._files[file].kept = True
        self._descriptors.drop(file)

    def check_space(self) -> None:
        for file, descriptor in self._descriptors.open.items():
            if not self._files[file].kept:
                self._files[file].part_status = PartStatus.of(os.fstat(descriptor))
        with self._output.exclusive:
            self._plan.check(lambda item: not item.stays)

    def commit(self) -> tuple[str, ...]:
        plan = self._plan
        with plan.policy.committing, self._output.exclusive:
            with explained(f"write to {self._output.shown(b'')}"):
                self._output.forget()
                self._descriptors.close()
                self.staging.confirm()
                doomed = self._find_doomed()
            commit = Commit(plan, doomed)
            commit.run()
            plan.close_mounts(Keep.NOTHING)
        self.changed = commit.changed
        self.notices += plan.policy.losses(plan.losses)
        if doomed:
            count = f"{len(doomed):,} {'entry' if len(doomed) == 1 else 'entries'}"
            self.notices.append(Notice("deleted", f"deleted {count} that the sender lacks"))
        tops = (item.path for item in plan.items if b"/" not in item.path)
        return tuple(os.fsdecode(self._output.absolute(top)) for top in tops)

    def close(self, keep: Keep) -> None:
        with suppress(OSError, TransferError):
            self._descriptors.close()
        self._plan.close_mounts(keep)
        with suppress(OSError):
            self._output.close()
        self.staging.close(keep)
