"""An output folder. Files grow in staging, and take their real names only when all are verified."""

import os
import stat
from collections.abc import Callable, Collection
from contextlib import suppress

from idnc_net.errors import TransferError
from idnc_net.events import Notice
from idnc_net.storage.disk import Descriptors, explained
from idnc_net.storage.sink.folder.committing.commit import Commit
from idnc_net.storage.sink.folder.committing.switch import Switch
from idnc_net.storage.sink.folder.guards.turn import Turn
from idnc_net.storage.sink.folder.items import Item
from idnc_net.storage.sink.folder.part_files import PartFiles, open_part
from idnc_net.storage.sink.folder.planning.actions import find_deletions, list_actions
from idnc_net.storage.sink.folder.planning.plan import Plan
from idnc_net.storage.sink.folder.planning.surplus import Surplus
from idnc_net.storage.sink.folder.planning.switching import check_switch
from idnc_net.storage.sink.folder.volume import PartStatus
from idnc_net.storage.sink.staging import Keep, Staging
from idnc_net.storage.sink.targets import Target


class FolderTarget(Target):
    def __init__(
        self,
        plan: Plan,
        numbers: dict[bytes, int],
        staging: Staging | None,
        surplus: Surplus | None,
        turn: Turn,
    ) -> None:
        """`numbers` are those of the files with content. It owns the plan and the staging.

        A dry run has no staging.
        """
        super().__init__(os.fsdecode(plan.output.path), [])
        self.staging, self._turn = staging, turn
        self.notices = plan.notices
        self._plan, self._output, self._surplus = plan, plan.output, surplus
        self._touched: set[Item] = set()  # kept files whose change time the commit has moved
        self._parts = PartFiles(plan)
        self._descriptors = Descriptors(self._parts.open, self._parts.close)
        try:
            plan.survey(staging)
            self._files = {numbers[item.path]: item for item in plan.items if item.has_content}
            self.files = list(self._files)
            self._parts.adopt(self._files)
            own = {item.part for item in plan.items}
            self.reuse_parts = [
                os.path.join(volume.staging.path, name)
                for volume in plan.volumes
                for name in sorted(volume.staged - own)
            ]
            deletions = find_deletions(plan, surplus)
            if plan.policy.atomic:
                check_switch(plan, deletions)
            self._check(lambda item: not item.stays and not (item.leader or item).may_stay)
        except BaseException:
            self.close(Keep.EVERYTHING)
            raise

    def _check(self, is_written: Callable[[Item], bool]) -> None:
        if self.staging:
            self._plan.check(is_written)

    def descriptor(self, file: int) -> int:
        if not self.staging:
            raise TransferError("a dry run writes nothing")
        if (volume := self._files[file].volume).shared and volume.opened:
            volume.opened.confirm()
        return self._descriptors.get(file)

    def open_current(self, file: int) -> int:
        item = self._files[file]
        is_old = item.kept or not self.staging
        return self._output.open(item.path) if is_old else open_part(item, os.O_RDONLY)

    def has_part(self, file: int) -> bool:
        return file in self._parts.resumed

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
        return self._files[file].may_stay

    def keep(self, file: int) -> None:
        self._files[file].kept = True
        self._descriptors.drop(file)

    def check_space(self) -> None:
        for file, descriptor in self._descriptors.open.items():
            if not self._files[file].kept:
                self._files[file].part_status = PartStatus.of(os.fstat(descriptor))
        with self._output.exclusive:
            self._check(lambda item: not item.stays)

    def preview(self, fetched: Collection[int] = ()) -> None:
        with self._output.exclusive, explained(f"read {self._output.shown(b'')}"):
            delete, make, place, restamp = list_actions(self._plan, self._surplus)
        self.would_delete = len(delete)
        with_data = {self._files[file] for file in fetched}
        self.would_change = sum(item not in with_data for item in (*make, *place, *restamp))

    def commit(self) -> tuple[str, ...]:
        plan = self._plan
        assert self.staging
        self._output.confirm_place()
        with self._turn.taken(self.staging, self._output.pulse), self._output.exclusive:
            with explained(f"write to {self._output.shown(b'')}"):
                self._output.confirm_place()
                self._descriptors.close()
                self.staging.confirm()
                plan.refresh()
                actions = list_actions(plan, self._surplus)
            commit = (Switch if plan.policy.atomic else Commit)(plan, actions)
            commit.run()
            self._close_mounts(Keep.NOTHING)
        self.changed = commit.changed
        self._touched = set(plan.items if plan.policy.atomic and self.changed else actions.restamp)
        self.notices += plan.policy.losses(plan.losses)
        if deleted := len(actions.delete):
            count = f"{deleted:,} {'entry' if deleted == 1 else 'entries'}"
            self.notices.append(Notice("deleted", f"deleted {count} that the sender lacks"))
        tops = (item.path for item in plan.items if b"/" not in item.path)
        return tuple(os.fsdecode(self._output.absolute(top)) for top in tops)

    def committed(self) -> list[tuple[int, os.stat_result]]:
        found = []
        for file, item in self._files.items():
            if not item.volume.native or (item.kept and not item.untouched):
                continue
            now, part = item.old, item.part_status
            inode = now.st_ino if now and item.kept else part and part.inode
            if item in self._touched or not item.kept:
                with suppress(OSError), self._output.exclusive:
                    now = self._output.status(item.path)
            expected = inode, item.size, item.mtime_ns
            if now and (now.st_ino, now.st_size, now.st_mtime_ns) == expected:
                found.append((file, now))
        return found

    def _close_mounts(self, keep: Keep) -> None:
        for volume in self._plan.volumes[1:]:
            volume.close(keep)

    def close(self, keep: Keep) -> None:
        with suppress(OSError, TransferError):
            self._descriptors.close()
        self._close_mounts(keep)
        with suppress(OSError):
            self._output.close()
        if self.staging:
            self.staging.close(keep)
