"""Turns a compressed file, a virtual machine's disk or partclone's image into a raw image."""

import json
import os
from collections.abc import Iterator
from contextlib import closing
from typing import IO, Any

from idnc_net.errors import UsageError
from idnc_net.imaging.formats import PARTCLONE, Format
from idnc_net.imaging.programs import ProgramFailed, Programs
from idnc_net.imaging.scratch import Scratch, path_of
from idnc_net.storage.disk import write_at
from idnc_net.text import printable

_ONLY_LEAKS, _CANNOT_CHECK = 3, 63  # exit statuses of qemu-img check
_NTFS_NAME, _NTFS_SECTOR_SIZE, _NTFS_SECTORS = slice(3, 11), slice(11, 13), slice(40, 48)


def can_unpack(format: Format) -> bool:
    return bool(format.unpacker or format.qemu or format is PARTCLONE)


def unpack(format: Format, path: str, raw: IO[bytes], scratch: Scratch, programs: Programs) -> None:
    try:
        _unpack(format, path, raw, scratch, programs)
    except ProgramFailed:
        scratch.require()  # it may have filled the disk between two checks
        raise


def _unpack(
    format: Format, path: str, raw: IO[bytes], scratch: Scratch, programs: Programs
) -> None:
    if format.unpacker:
        with (
            open(path, "rb") as packed,
            closing(programs.stream(*format.unpacker, stdin=packed)) as pieces,
        ):
            scratch.fill(raw, pieces)
    elif format.qemu:
        source = "-f", format.qemu, path
        _require_alone(path, json.loads(programs.run("qemu-img", "info", "--output=json", *source)))
        _require_sound(source, programs)
        if format.qemu == "qcow2":  # the others count whole blocks of zeros as data
            extents = json.loads(programs.run("qemu-img", "map", "--output=json", *source))
            scratch.require(sum(each["length"] for each in extents if not each["zero"]))
        programs.run(
            "qemu-img", "convert", "-O", "raw", *source, path_of(raw), check=scratch.require
        )
    else:
        scratch.require(os.stat(path).st_blocks * 512)
        # -C: it would want room for the whole device, holes and all.
        options = "-q", "-f", "1", "-C", "-L", os.devnull, "--restore_raw_file"
        programs.run(
            "partclone.restore", *options, "-s", path, "-O", path_of(raw), check=scratch.require
        )
        _restore_spare_boot_sector(raw.fileno())


def _other_files(info: dict[str, Any], path: str) -> Iterator[str]:
    """What an image draws on, except for the parts of a VMDK that lie in its own folder."""
    details = info.get("format-specific", {}).get("data", {})
    yield from filter(None, (info.get("backing-filename"), details.get("data-file")))
    for name in (extent["filename"] for extent in details.get("extents", ())):
        if name != path and os.path.dirname(os.path.realpath(name)) != os.path.dirname(path):
            yield name


def _require_alone(path: str, info: dict[str, Any]) -> None:
    """An image may name any file of this host, which would then be sent to everyone."""
    for other in _other_files(info, path):
        raise UsageError(
            f"it draws on another file, {printable(other)}; "
            "if that is meant, join them with `qemu-img convert`"
        )


def _require_sound(source: tuple[str, ...], programs: Programs) -> None:
    """qemu-img converts a file that is cut short without a word, with zeros for what it lacks."""
    try:
        programs.run("qemu-img", "check", *source)
    except ProgramFailed as error:
        if error.status not in (_ONLY_LEAKS, _CANNOT_CHECK):
            raise UsageError(f"it is cut short or damaged; {error}") from None


def _restore_spare_boot_sector(descriptor: int) -> None:
    """NTFS keeps a copy of its first sector behind its last, which partclone does not save."""
    boot = os.pread(descriptor, 4096, 0)
    if boot[_NTFS_NAME] == b"NTFS    ":
        sector = int.from_bytes(boot[_NTFS_SECTOR_SIZE], "little")
        place = int.from_bytes(boot[_NTFS_SECTORS], "little") * sector
        size = os.fstat(descriptor).st_size
        if place + sector <= size and not any(os.pread(descriptor, sector, place)):
            write_at(descriptor, boot[:sector], place)
