"""Opens and closes the parts that data is written to, and notices if one was swapped."""

import os
from contextlib import suppress

from idnc_net.errors import TransferError
from idnc_net.storage.sink.folder.items import Item
from idnc_net.storage.sink.folder.planning.plan import Plan
from idnc_net.storage.sink.folder.volume import PartStatus


def lost_part(plan: Plan, item: Item) -> TransferError:
    path = plan.output.shown(item.path)
    return TransferError(f"the partial data of {path} was removed or changed by something else")


def open_part(item: Item, flags: int) -> int:
    staging = item.volume.staging
    try:
        # Staging is private, and most parts that start with their mode need no chmod.
        return staging.open(item.part, flags, item.mode | 0o600)
    except PermissionError:
        if not item.part_status:
            raise
    os.chmod(item.part, 0o600, dir_fd=staging.descriptor)  # it was part of a failed commit
    return staging.open(item.part, flags)


class PartFiles:
    def __init__(self, plan: Plan) -> None:
        self.resumed: set[int] = set()  # these hold data from an earlier attempt
        self._plan = plan
        self._files: dict[int, Item] = {}
        self._inodes: dict[int, int] = {}  # of the open parts, where a name may outlive its file

    def adopt(self, files: dict[int, Item]) -> None:
        self._files = files
        self.resumed = {file for file, item in files.items() if item.part_status}

    def open(self, file: int) -> int:
        item = self._files[file]
        if item.kept:
            return self._plan.output.open(item.path)
        volume, before = item.volume, item.part_status
        try:  # a part that is made a second time would lack what was verified
            descriptor = open_part(item, os.O_RDWR | (0 if before else os.O_CREAT | os.O_EXCL))
        except (FileNotFoundError, FileExistsError):
            raise lost_part(self._plan, item) from None
        try:
            if before or not volume.native:
                status = os.fstat(descriptor)
                self._inodes[file] = status.st_ino
                if before and not volume.same_file(before, status):
                    raise lost_part(self._plan, item)
            if item.size is None and file in self.resumed:
                os.ftruncate(descriptor, 0)
                self.resumed.remove(file)
        except BaseException:
            os.close(descriptor)
            raise
        return descriptor

    def close(self, file: int, descriptor: int) -> None:
        """Note how the part was left, to recognise it later."""
        item = self._files[file]
        try:
            if item.kept:
                return
            if (time := item.mtime_ns) is not None:
                # Any later write then shows. If this is refused, the commit tries again.
                with suppress(OSError):
                    os.utime(descriptor, ns=(time, time))
            status = os.fstat(descriptor)
            item.part_status = PartStatus.of(status)
        except FileNotFoundError:
            raise lost_part(self._plan, item) from None
        finally:
            os.close(descriptor)
        if self._inodes.pop(file, status.st_ino) != status.st_ino:
            raise lost_part(self._plan, item)
