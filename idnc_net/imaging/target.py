"""The receiver's disk: under `--image`, and under `--to`, which writes bytes as they come."""

import logging
import os
import stat

from idnc_net.errors import TransferError, UsageError, describe
from idnc_net.events import Notice
from idnc_net.imaging import formats, gpt, kernel, layout
from idnc_net.storage.disk import write_at
from idnc_net.storage.sink.block_device import DeviceTarget, DiskOrder
from idnc_net.text import printable

_log = logging.getLogger(__name__)
# Frames come in any order, but the first is seldom later than so many writes.
_LOOKS = 256


class RawTarget(DeviceTarget):
    """Warns of a packed image: beforehand if its name tells, and else once its start is there."""

    def __init__(self, order: DiskOrder) -> None:
        super().__init__(order)
        self._looks_left = _LOOKS
        self._warned = False
        self._warn(formats.by_name(os.fsdecode(order.entry.path)))

    def _warn(self, found: formats.Format | None) -> None:
        if found:
            self._warned = True
            message = (
                f"{printable(self.order.entry.path)} is a {found.name} file, and --to writes it to "
                f"{printable(self.label)} as it is; use --image on both sides to unpack it"
            )
            self.notices.append(Notice("packed_image", message))

    def _look_at_start(self) -> None:
        if self.files and not self._warned:
            self._warn(formats.by_content(os.pread(self._descriptor, formats.HEAD_BYTES, 0)))

    def writable(self, file: int) -> int:
        if self.wrote and self._looks_left:
            self._looks_left -= 1
            self._look_at_start()
        return super().writable(file)

    def commit(self) -> tuple[str, ...]:
        self._look_at_start()
        return super().commit()


class ImageDisk:
    """The disk of `--image`, from one attempt to the next."""

    def __init__(self, path: str) -> None:
        self.written = False
        try:
            is_disk = stat.S_ISBLK(os.stat(path).st_mode)
        except (OSError, ValueError) as error:
            raise UsageError(f"cannot write to {printable(path)}: {describe(error)}") from None
        if not is_disk:
            raise UsageError(f"{printable(path)} is not a disk, as --image needs; --to takes files")

    def open(self, order: DiskOrder) -> DeviceTarget:
        return ImageTarget(order, self)


class ImageTarget(DeviceTarget):
    leaves_unused = True

    def __init__(self, order: DiskOrder, disk: ImageDisk) -> None:
        if order.entry.image is None:
            raise TransferError(f"{printable(order.entry.path)} was not sent with --image")
        self._layout = layout.unpack(order.entry.image, order.entry.size)
        self._disk = disk
        self._header: gpt.Header | None = None  # of a GPT that must be fitted to this disk
        super().__init__(order)

    def _check(self) -> None:
        image, size, name = self._layout, self.order.entry.size, printable(self.label)
        self._sector = sector = kernel.sector_size(self._descriptor)
        if image.table != "none" and kernel.is_partition(self._descriptor):
            raise TransferError(f"{name} is a partition, and the image is of a whole disk")
        if sector > image.sector or (sector != image.sector and image.table != "none"):
            raise TransferError(
                f"{name} has sectors of {sector:,} bytes, and the image is for {image.sector:,}"
            )
        if image.table == "gpt":
            self._plan_gpt()
            return
        self._require_room(image.needed, "the image needs")
        if self.capacity < size:
            self.skipped = [(image.needed, size)]

    def _plan_gpt(self) -> None:
        image, size = self._layout, self.order.entry.size
        header = gpt.read_header(image.head[1])
        if not header or header.first_usable * image.sector > image.needed:
            raise TransferError("refused the manifest: the image's GPT is damaged")
        backup = header.backup_bytes(image.sector)
        self._require_room(image.needed + backup, "the image needs")
        if self.capacity == size == (header.other_place + 1) * image.sector:
            return
        end = header.backup_start(image.sector, image.needed, size)
        end = end if end + backup <= self.capacity else image.needed
        _log.debug("the GPT is fitted to %d bytes; the image counts up to %d", self.capacity, end)
        self._header, self.skipped = header, [(0, 2 * image.sector), (end, size)]

    def will_write(self) -> None:
        super().will_write()
        self._disk.written = True

    def _last_writes(self) -> list[tuple[int, bytes]]:
        image, sector = self._layout, self._sector
        writes = [(start, bytes(end - start)) for start, end in image.blanks]
        if header := self._header:
            array = os.pread(self._descriptor, header.array_bytes, header.array_place * sector)
            if gpt.read_partitions(header, array, sector) is None:
                raise TransferError("the image's GPT has changed while it was being sent")
            return writes + gpt.fitted(header, image.head, array, self.capacity)
        # Firmware may bring an earlier table back from its backup.
        last = self.capacity - sector
        ours = self.order.entry.size if self.capacity >= self.order.entry.size else image.needed
        if last >= ours and os.pread(self._descriptor, sector, last).startswith(gpt.SIGNATURE):
            writes.append((last, bytes(sector)))
        return writes

    def _differing(self, writes: list[tuple[int, bytes]]) -> list[tuple[int, bytes]]:
        return [
            (at, data) for at, data in writes if os.pread(self._descriptor, len(data), at) != data
        ]

    def commit(self) -> tuple[str, ...]:
        if writes := self._differing(self._last_writes()):
            self.changed = True
            for offset, data in writes:
                write_at(self.writable(0), data, offset)
            os.fsync(self._descriptor)
            os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            for offset, _ in self._differing(writes):
                raise TransferError(
                    f"{printable(self.label)} does not keep what was written at byte {offset:,}"
                )
        paths = super().commit()
        if not kernel.is_partition(self._descriptor):
            try:
                kernel.reread_table(self._descriptor, self._layout.partitions)
            except OSError as error:
                message = (
                    f"the kernel cannot read the new partition table of {printable(self.label)} "
                    f"({describe(error)}): restart before you use it"
                )
                self.notices.append(Notice("old_table", message))
        return paths
