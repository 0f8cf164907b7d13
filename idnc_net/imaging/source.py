"""Makes a file or a disk ready to be sent with `--image`."""

import errno
import io
import logging
import os
import stat
import threading
from bisect import bisect
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import IO

from idnc_net.errors import UsageError, describe
from idnc_net.events import Notice
from idnc_net.imaging import formats, gpt, layout, unpacking
from idnc_net.imaging.free_space import CutShort, Unmapped, free_ranges
from idnc_net.imaging.layout import SECTOR_SIZES, SIGNATURE_AREA, ImageLayout, Partition, Range
from idnc_net.imaging.programs import ProgramMissing, Programs
from idnc_net.imaging.scratch import Scratch, path_of
from idnc_net.imaging.table import RawImage
from idnc_net.storage import devices
from idnc_net.storage.format import chunking
from idnc_net.storage.source.scan import Tree, scan
from idnc_net.text import printable
from idnc_net.text.units import format_size

# A compressed qcow2 of partclone's image has three. A file can be made to unpack to itself.
_MAX_LAYERS = 4
# Each unused range costs a chunk or two. At this mean length, the catalog has room for them.
_MEAN_UNUSED = chunking.MAX_CHUNK_SIZE // 4
_MAX_UNUSED = 1_000_000
_HIBERNATION = "swsuspend"

_log = logging.getLogger(__name__)


class Image:
    """`prepare` runs in a worker thread. `close` may come from another, at any time."""

    def __init__(self, path: str, name: str | None, notify: Callable[[Notice], None]) -> None:
        self._path, self._label, self._name, self._notify = path, printable(path), name, notify
        self._programs, self._scratch = Programs(), Scratch()
        self._held = ExitStack()
        self._preparing = threading.Lock()

    def prepare(self, *, attributes: bool = True) -> Tree:
        """Raises UsageError if this is no image that can be sent."""
        try:
            with self._preparing:
                return self._prepare(attributes)
        except OSError as error:
            raise UsageError(f"cannot read {self._label}: {describe(error)}") from None
        finally:
            if self._programs.cancellation.is_set():
                self.close()

    def close(self) -> None:
        self._programs.cancel()
        if self._preparing.acquire(blocking=False):  # or else `prepare` is about to call again
            self._held.close()
            self._preparing.release()

    def _prepare(self, attributes: bool) -> Tree:
        file = self._open()
        status, name = os.fstat(file.fileno()), os.path.basename(os.path.abspath(self._path))
        raw, path = self._unpacked(file)
        if raw is not file:
            os.fchmod(raw.fileno(), status.st_mode & 0o666 | stat.S_IRUSR)
            os.utime(raw.fileno(), ns=(status.st_atime_ns, status.st_mtime_ns))
            name = formats.raw_name(name)
        # Scanned first, so that a change during the mapping counts as a change of the source.
        origin = self._path if raw is file else path
        tree = scan([origin], self._name or name, attributes=attributes)
        found, unused = self._survey(RawImage(raw, path, self._programs))
        (entry,) = tree.entries
        tree.notices.clear()  # it is in use by this sender, or mounted read-only
        tree.entries[0] = entry._replace(image=layout.pack(found))
        tree.unused[entry.path] = sorted([*unused, *_cuts(found, entry.size)])
        return tree

    def _open(self) -> IO[bytes]:
        mode = (status := os.stat(self._path)).st_mode
        if not stat.S_ISREG(mode) and not stat.S_ISBLK(mode):
            raise UsageError(f"{self._label} is neither a file nor a disk, as --image needs")
        for point in devices.writable_mounts(status):
            raise UsageError(
                f"{self._label} is mounted for writing at {printable(point)}: unmount it first"
            )
        if devices.claimed_unseen(status):
            raise UsageError(
                f"{self._label} is mounted elsewhere, or in use as by LVM or swap: release it first"
            )
        try:
            # While a disk is held like this, nothing can mount it.
            descriptor = os.open(self._path, os.O_RDONLY | os.O_EXCL * stat.S_ISBLK(mode))
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            descriptor = os.open(self._path, os.O_RDONLY)
        file = self._held.enter_context(io.FileIO(descriptor))
        devices.refresh(descriptor)
        return file

    def _unpacked(self, file: IO[bytes]) -> tuple[IO[bytes], str]:
        """The raw image, and a path to it."""
        packed, path = file, os.path.realpath(self._path)
        for _ in range(_MAX_LAYERS):
            found = formats.by_content(os.pread(packed.fileno(), formats.HEAD_BYTES, 0))
            if not found:
                return packed, path
            if not unpacking.can_unpack(found):
                raise UsageError(
                    f"{self._label} holds a {found.name} file: take the image out first"
                )
            raw, folder = self._held.enter_context(self._scratch.file()), self._scratch.folder
            message = (
                f"unpacking {self._label} ({found.name}) to a sparse temporary file in "
                f"{printable(folder)}, which has room for {format_size(self._scratch.free())}"
            )
            self._notify(Notice("unpacking", message))
            try:
                unpacking.unpack(found, path, raw, self._scratch, self._programs)
            except (OSError, UsageError) as error:
                raise UsageError(f"cannot unpack {self._label}: {describe(error)}") from None
            packed.close()
            packed, path = raw, path_of(raw)
        raise UsageError(f"{self._label} is packed more than {_MAX_LAYERS - 1} times over")

    def _goes_whole(self, what: str, cause: object) -> None:
        self._notify(Notice("sent_whole", f"{what} is sent whole: {cause}"))

    def _survey(self, image: RawImage) -> tuple[ImageLayout, list[Range]]:
        """The layout, and the unused ranges."""
        table = image.read_gpt() if image.has_protective_mbr() else None
        try:
            whole = image.probe(0, image.size) if image.size else {}
            table = table or self._other_table(image, whole)
            self._require_complete(table, image.size, whole)
            unused = self._unused(image, table, whole)
        except ProgramMissing as error:
            table = table or ImageLayout("none", max(SECTOR_SIZES), image.size)
            self._require_complete(table, image.size, {})
            self._goes_whole(self._label, error)
            return table, []
        unused = _worth_listing(unused)
        _log.debug("%s: %d unused ranges in %r", self._label, len(unused), table.partitions)
        return replace(table, blanks=_blanks(table, image.size, unused)), unused

    def _other_table(self, image: RawImage, whole: dict[str, str]) -> ImageLayout:
        kind = whole.get("PTTYPE")
        if kind == "dos" and (mbr := image.read_mbr()):
            return mbr
        if kind not in (None, "dos"):
            return ImageLayout("other", image.sector, image.size)
        # A file system works on any disk whose sectors are no larger than its blocks.
        fitting = [size for size in SECTOR_SIZES if size <= int(whole.get("BLOCK_SIZE") or 4096)]
        return ImageLayout("none", max(fitting, default=min(SECTOR_SIZES)), image.size)

    def _require_complete(self, table: ImageLayout, size: int, whole: dict[str, str]) -> None:
        if table.needed > size:
            raise UsageError(
                f"{self._label} is cut short: its partitions lack {table.needed - size:,} bytes"
            )
        if table.table == "none" and "TYPE" not in whole and (not size or size % min(SECTOR_SIZES)):
            raise UsageError(
                f"{self._label} is no disk image: it has no partition table, no file system, "
                "and no whole number of sectors"
            )

    def _unused(self, image: RawImage, table: ImageLayout, whole: dict[str, str]) -> list[Range]:
        parts = sorted(table.partitions, key=lambda partition: partition.start)
        if table.table == "none":
            probed = {Partition(0, 0, image.size): whole}
        else:
            probed = {part: image.probe(part.start, part.end) for part in parts}
        if doubt := _doubt(table, parts, whole, [found.get("TYPE") for found in probed.values()]):
            self._goes_whole(self._label, doubt)
            return []
        unused = []
        for (number, start, end), found in probed.items():
            what = f"partition {number} of {self._label}" if number else self._label
            try:
                unused += free_ranges(image, start, end, found, self._scratch)
            except Unmapped as cause:
                self._goes_whole(f"{what} ({format_size(end - start)})", cause)
            except CutShort as cause:
                raise UsageError(f"{what} is cut short: {cause}") from None
        return unused


def _doubt(
    table: ImageLayout,
    parts: Sequence[Partition],
    whole: dict[str, str],
    kinds: Sequence[str | None],
) -> str | None:
    """Why no map can be trusted on this disk."""
    if table.table == "other":
        return "its partition table is damaged, or neither GPT nor MBR"
    if table.table != "none" and "TYPE" in whole:
        return f"it holds both partitions and {printable(whole['TYPE'])}"
    if any(after.start < before.end for before, after in pairwise(parts)):
        return "its partitions overlap"
    return "its system is hibernated" if _HIBERNATION in kinds else None


def _worth_listing(unused: list[Range]) -> list[Range]:
    """The longest ranges, as many as the catalog has room for. The others travel as data."""
    longest = sorted(unused, key=lambda each: each[0] - each[1])[:_MAX_UNUSED]
    sums = accumulate(end - start - _MEAN_UNUSED for start, end in longest)
    return sorted(each for each, spare in zip(longest, sums, strict=True) if spare >= 0)


def _blanks(table: ImageLayout, size: int, unused: list[Range]) -> tuple[Range, ...]:
    spans = [partition[1:] for partition in table.partitions] or [(0, size)]
    areas = [(start, start + SIGNATURE_AREA) for start, _ in spans]
    areas += [(end - SIGNATURE_AREA, end) for _, end in spans]
    blanks = []
    for low, high in areas:
        near = unused[max(0, bisect(unused, (low,)) - 1) : bisect(unused, (high,))]
        blanks += [(max(low, start), min(high, end)) for start, end in near if end > low]
    return tuple(sorted(set(blanks)))


def _cuts(table: ImageLayout, size: int) -> list[Range]:
    """Empty ranges, where chunks must end because a receiver may skip what lies on one side."""
    places = {table.needed}
    if table.head and (header := gpt.read_header(table.head[1])):
        places |= {2 * table.sector, header.backup_start(table.sector, table.needed, size)}
    return [(place, place) for place in places if place < size]
