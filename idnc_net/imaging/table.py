"""Finds the partitions of a raw image, and what each holds."""

import os
import stat
from contextlib import suppress
from dataclasses import replace
from typing import IO

from idnc_net.imaging import gpt, kernel
from idnc_net.imaging.layout import SECTOR_SIZES, ImageLayout, Partition
from idnc_net.imaging.programs import ProgramFailed, Programs

_PARTX_SECTOR = 512
_EXTENDED = ("0x5", "0xf", "0x85")
# Windows keeps a dynamic disk's real table in its last megabyte, outside every partition.
_DYNAMIC = "0x42"


class RawImage:
    def __init__(self, file: IO[bytes], path: str, programs: Programs) -> None:
        self.path, self.programs = path, programs
        self._descriptor = file.fileno()
        self.size = file.seek(0, os.SEEK_END)
        is_disk = stat.S_ISBLK(os.fstat(self._descriptor).st_mode)
        # A disk's own comes first. It may hold the copy of a disk with another.
        own = [kernel.sector_size(self._descriptor)] if is_disk else []
        self._sector_sizes = sorted(SECTOR_SIZES, key=lambda size: size not in own)
        self.sector = self._sector_sizes[0]

    def read(self, offset: int, length: int) -> bytes:
        return os.pread(self._descriptor, length, offset)

    def probe(self, start: int, end: int) -> dict[str, str]:
        """What blkid finds there: TYPE, VERSION, BLOCK_SIZE and more, or nothing."""
        place = "--offset", str(start), "--size", str(end - start)
        try:
            lines = self.programs.run("blkid", "--probe", "--output", "export", *place, self.path)
        except ProgramFailed:  # nothing is there, or several things are
            return {}
        return dict(line.split("=", 1) for line in lines.splitlines() if "=" in line)

    def has_protective_mbr(self) -> bool:
        return gpt.is_protective(mbr := self.read(0, 512)) and mbr.endswith(b"\x55\xaa")

    def read_gpt(self) -> ImageLayout | None:
        """Read here, since other tools reject an image that ends with its last partition."""
        for sector in self._sector_sizes:
            head = self.read(0, sector), self.read(sector, sector)
            if len(head[1]) == sector and (header := gpt.read_header(head[1])):
                array = self.read(header.array_place * sector, header.array_bytes)
                if (partitions := gpt.read_partitions(header, array, sector)) is not None:
                    needed = max([header.first_usable * sector, *(p.end for p in partitions)])
                    return ImageLayout("gpt", sector, needed, tuple(partitions), head)
        return None

    def read_mbr(self) -> ImageLayout | None:
        """An MBR does not say what its sectors are: they are of the size that leads to content."""
        first = self._list_mbr(self._sector_sizes[0])
        if first is None or self._has_content(first):
            return first
        other = self._list_mbr(self._sector_sizes[1])
        return other if other and other.needed <= self.size and self._has_content(other) else first

    def _has_content(self, layout: ImageLayout) -> bool:
        inside = (each for each in layout.partitions if each.end <= self.size)
        return any("TYPE" in self.probe(start, end) for _, start, end in inside)

    def _list_mbr(self, sector: int) -> ImageLayout | None:
        options = "--raw", "--noheadings", "--output", "NR,START,SECTORS,TYPE", "--type", "dos"
        rows = []
        with suppress(ProgramFailed):  # there is none
            listed = self.programs.run("partx", *options, f"--sector-size={sector}", "-", self.path)
            rows = [line.split() for line in listed.splitlines()]
        layout, partitions = ImageLayout("mbr", sector, 0), []
        for number, first, count, kind in rows:
            start, end = int(first) * _PARTX_SECTOR, (int(first) + int(count)) * _PARTX_SECTOR
            layout = replace(layout, needed=max(layout.needed, end, self.size * (kind == _DYNAMIC)))
            if kind not in _EXTENDED and start < end:
                partitions.append(Partition(int(number), start, end))
        return replace(layout, partitions=tuple(partitions)) if partitions else None
