"""Asks partclone which ranges of a file system are free. All else counts as in use."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from idnc_net.errors import UsageError
from idnc_net.imaging import btrfs, cleanliness
from idnc_net.imaging.layout import Range
from idnc_net.imaging.programs import ProgramFailed, ProgramMissing, Programs
from idnc_net.imaging.scratch import Scratch, path_of
from idnc_net.imaging.table import RawImage
from idnc_net.text import printable

# From blkid's names to partclone's.
_FAMILIES = {
    **dict.fromkeys(("ext2", "ext3", "ext4", "ext4dev"), "extfs"),
    **{name: name for name in ("ntfs", "xfs", "btrfs", "exfat", "f2fs", "apfs", "minix")},
    **{name: name for name in ("reiser4", "nilfs2", "reiserfs", "jfs", "ufs")},
    "vfat": "fat",
    "hfsplus": "hfsp",
    "VMFS": "vmfs5",
}
# A line of a ddrescue map: the start, the length, and `+` for what is in use.
_MAP_LINE = re.compile(rb"^0x([0-9A-Fa-f]+) +0x([0-9A-Fa-f]+) +(\S)$", re.MULTILINE)
_COPY_BYTES = 1 << 20

_log = logging.getLogger(__name__)


class Unmapped(UsageError):
    """Says why a partition must be sent whole."""


class CutShort(UsageError):
    """A file system is larger than the room that it has."""


@contextmanager
def _as_device(image: RawImage, start: int, end: int, scratch: Scratch) -> Iterator[str]:
    """A path that leads to just these bytes. partclone takes no offset."""
    programs = image.programs
    if (start, end) == (0, image.size) and os.path.isfile(image.path):
        yield image.path
        return
    with ExitStack() as stack:
        try:
            place = f"--offset={start}", f"--sizelimit={end - start}", image.path
            device = programs.run("losetup", "--find", "--show", "--read-only", *place).strip()
        except (ProgramFailed, ProgramMissing) as error:
            _log.debug("a partition is copied, for want of a loop device: %s", error)
            copy = stack.enter_context(scratch.file())
            scratch.fill(copy, _pieces(image, start, end))
            device = path_of(copy)
        else:
            # A device that is detached while it is open goes when it is closed, even in a crash.
            stack.enter_context(open(device, "rb"))
            Programs().run("losetup", "--detach", device)  # cancelled or not
        yield device


def _pieces(image: RawImage, start: int, end: int) -> Iterator[bytes]:
    for offset in range(start, end, _COPY_BYTES):
        image.programs.cancellation.check()
        yield image.read(offset, min(_COPY_BYTES, end - offset))


def _family(found: dict[str, str]) -> str:
    if "TYPE" not in found:
        raise Unmapped("it holds no known file system")
    # partclone 0.3 reads the 12-bit entries as 16, and so calls used clusters free.
    if found["TYPE"] not in _FAMILIES or found.get("VERSION") == "FAT12":
        kind = "FAT12" if found["TYPE"] == "vfat" else printable(found["TYPE"])
        raise Unmapped(f"partclone cannot map {kind}")
    return _FAMILIES[found["TYPE"]]


def free_ranges(
    image: RawImage, start: int, end: int, found: dict[str, str], scratch: Scratch
) -> list[Range]:
    """Of the file system between `start` and `end`, of which blkid has `found` this."""
    family, programs = _family(found), image.programs
    head = image.read(start, min(cleanliness.HEAD_BYTES, end - start))
    try:
        with _as_device(image, start, end, scratch) as device:
            if doubt := cleanliness.doubt(family, head, device, programs):
                raise Unmapped(doubt)
            if family == "btrfs":
                used, size = btrfs.used_ranges(device, programs)
            else:
                used, size = _used_ranges(family, device, programs)
    except UsageError as error:
        raise Unmapped(str(error)) from None
    if start + size > end:
        raise CutShort(f"its file system lacks the last {start + size - end:,} bytes")
    free, at = [], 0
    for low, high in [*sorted(used), (size, size)]:
        if at < min(low, size):
            free.append((start + at, start + min(low, size)))
        at = max(at, high)
    return free


def _used_ranges(family: str, device: str, programs: Programs) -> tuple[list[Range], int]:
    """Also the file system's size."""
    with open(os.memfd_create("map"), "rb") as output:
        # With any other -f, it sleeps for that many seconds before it ends.
        options = "-q", "-f", "0", "-L", os.devnull, "--domain"
        programs.run(f"partclone.{family}", *options, "-s", device, "-O", path_of(output))
        text = output.read()
    used, at = [], 0
    for first, length, state in _MAP_LINE.findall(text):
        if int(first, 16) != at:
            raise Unmapped("partclone's map has a gap")
        low, at = at, at + int(length, 16)
        if state != b"?":
            used.append((low, at))
    if not used:
        raise Unmapped("partclone's map is empty")
    return used, at
