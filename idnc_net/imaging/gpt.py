"""The GUID partition table (UEFI specification, chapter 5), and moving it to a disk's real end.

Sector 0 is a protective MBR, and sector 1 the header, which points to an array of entries. The
disk's last sector is a backup of the header, just behind a backup of the array. Firmware and
partitioning tools look for it there, so on a disk of another size both headers must be rewritten.
"""

import struct
import zlib
from typing import NamedTuple

from idnc_net.imaging.layout import Partition

SIGNATURE = b"EFI PART"
_HEADER = struct.Struct("<8sIIIIQQQQ16sQIII")
_ENTRY = struct.Struct("<16s16xQQ")  # its type, and its first and last sector
# 64 times what every tool makes.
_MAX_ARRAY_BYTES = 1 << 20
_MBR_ENTRIES = range(446, 510, 16)
_MBR_TYPE, _MBR_LENGTH, _PROTECTIVE = 4, 12, 0xEE


class Header(NamedTuple):
    """Places count in sectors."""

    signature: bytes
    revision: int
    size: int
    checksum: int
    reserved: int
    own_place: int
    other_place: int
    first_usable: int
    last_usable: int
    guid: bytes
    array_place: int
    entry_count: int
    entry_size: int
    array_checksum: int

    @property
    def array_bytes(self) -> int:
        return self.entry_count * self.entry_size

    def backup_bytes(self, sector: int) -> int:
        """The room that the backup takes at a disk's end."""
        return (1 - -self.array_bytes // sector) * sector

    def array_end(self, sector: int) -> int:
        return self.array_place * sector + self.array_bytes

    def backup_start(self, sector: int, needed: int, size: int) -> int:
        """Where the partitions and gaps end, in an image of this size."""
        return max(needed, min(size, (self.last_usable + 1) * sector))


def is_protective(mbr: bytes) -> bool:
    return len(mbr) >= 512 and any(mbr[at + _MBR_TYPE] == _PROTECTIVE for at in _MBR_ENTRIES)


def _pack(header: Header, sector: bytes) -> bytes:
    """The sector with this header in it, and the right checksum."""
    rest = sector[_HEADER.size :]
    unsummed = _HEADER.pack(*header._replace(checksum=0)) + rest
    return _HEADER.pack(*header._replace(checksum=zlib.crc32(unsummed[: header.size]))) + rest


def read_header(sector: bytes) -> Header | None:
    """None unless this is a sound primary header."""
    if not sector.startswith(SIGNATURE) or len(sector) < _HEADER.size:
        return None
    header = Header(*_HEADER.unpack_from(sector))
    sound = (
        _HEADER.size <= header.size <= len(sector)
        and _pack(header, sector) == sector
        and header.own_place == 1 < header.array_place
        and header.entry_size >= _ENTRY.size
        and 0 < header.array_bytes <= _MAX_ARRAY_BYTES
        and header.array_end(len(sector)) <= header.first_usable * len(sector) < 1 << 62
    )
    return header if sound else None


def read_partitions(header: Header, array: bytes, sector: int) -> list[Partition] | None:
    """None if the array is damaged."""
    if len(array) != header.array_bytes or zlib.crc32(array) != header.array_checksum:
        return None
    entries = (_ENTRY.unpack_from(array, at) for at in range(0, len(array), header.entry_size))
    return [
        Partition(number, first * sector, (last + 1) * sector)
        for number, (kind, first, last) in enumerate(entries, 1)
        if any(kind) and first <= last
    ]


def _resized_mbr(mbr: bytes, sectors: int) -> bytes:
    """A hybrid MBR lists real partitions too, and stays as it is."""
    used = [at for at in _MBR_ENTRIES if mbr[at + _MBR_TYPE]]
    if len(used) != 1:
        return mbr
    at = used[0] + _MBR_LENGTH
    return mbr[:at] + min(sectors - 1, 0xFFFFFFFF).to_bytes(4, "little") + mbr[at + 4 :]


def fitted(
    header: Header, head: tuple[bytes, ...], array: bytes, capacity: int
) -> list[tuple[int, bytes]]:
    """What to write where, for the table to span a disk of `capacity` bytes. Backup first."""
    mbr, second = head
    sector = len(second)
    last = capacity // sector - 1
    array_place = last + 1 - header.backup_bytes(sector) // sector
    primary = header._replace(other_place=last, last_usable=array_place - 1)
    backup = primary._replace(own_place=last, other_place=1, array_place=array_place)
    return [
        (array_place * sector, array.ljust((last - array_place) * sector, b"\0")),
        (last * sector, _pack(backup, second)),
        (0, _resized_mbr(mbr, last + 1) + _pack(primary, second)),
    ]
