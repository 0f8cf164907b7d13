"""What a receiver must know of an image before it writes, as the manifest carries it."""

import struct
from dataclasses import dataclass
from typing import Literal, NamedTuple

from idnc_net.errors import TransferError

SECTOR_SIZES = (512, 4096, 1024, 2048)  # the likeliest first
# Of partitions, and of blanks. Each list is one string in a manifest, of at most 4,096 bytes.
MAX_LISTED = 170
# RAID, LVM, ZFS and file systems keep their signatures this near to a partition's ends.
SIGNATURE_AREA = 512 << 10
_PARTITION, _RANGE = struct.Struct("!QQQ"), struct.Struct("!QQ")

Range = tuple[int, int]  # in bytes: the start, and the end
Table = Literal["gpt", "mbr", "other", "none"]
_TABLES: tuple[Table, ...] = ("gpt", "mbr", "other", "none")


class Partition(NamedTuple):
    number: int
    start: int
    end: int


@dataclass(frozen=True)
class ImageLayout:
    table: Table
    # The sector size that the table counts in. With no table, the largest that the content allows.
    sector: int
    needed: int  # where the last partition ends
    partitions: tuple[Partition, ...] = ()
    head: tuple[bytes, ...] = ()  # of a GPT: the first two sectors
    # Unused ranges that must be zeros all the same, since an old signature there would mislead.
    blanks: tuple[Range, ...] = ()


def pack(layout: ImageLayout) -> dict[str, object]:
    return {
        "table": layout.table,
        "sector": layout.sector,
        "needed": layout.needed,
        "partitions": b"".join(_PARTITION.pack(*each) for each in layout.partitions[:MAX_LISTED]),
        "head": layout.head,
        "blanks": b"".join(_RANGE.pack(*each) for each in layout.blanks[:MAX_LISTED]),
    }


def unpack(fields: object, size: int) -> ImageLayout:
    """`size` is the image's."""
    match fields:
        case {
            "table": str(table),
            "sector": int(sector),
            "needed": int(needed),
            "partitions": bytes(listed),
            "head": [*head],
            "blanks": bytes(ranges),
        } if not len(listed) % _PARTITION.size and not len(ranges) % _RANGE.size:
            partitions = tuple(Partition(*each) for each in _PARTITION.iter_unpack(listed))
            blanks = tuple(_RANGE.iter_unpack(ranges))
            if (
                table in _TABLES
                and sector in SECTOR_SIZES
                and 0 < needed <= size
                and all(start < end <= needed for *_, start, end in (*partitions, *blanks))
                and all(end - start <= SIGNATURE_AREA for start, end in blanks)
                and all(0 < partition.number < 1 << 16 for partition in partitions)
                and len(head) == 2 * (table == "gpt")
                and all(type(each) is bytes and len(each) == sector for each in head)
            ):
                return ImageLayout(table, sector, needed, partitions, tuple(head), blanks)
    raise TransferError("refused the manifest: the image's layout has the wrong form")
