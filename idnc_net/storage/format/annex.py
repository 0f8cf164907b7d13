"""What exact mirrors need beyond the manifest. It is sent only to receivers that ask for it."""

import enum
import os
import stat
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import msgpack

from idnc_net.storage.format import chunking, manifest
from idnc_net.storage.format.excludes import Excludes
from idnc_net.storage.format.manifest import MAX_ENTRIES, MAX_PATH, MAX_TIME_NS, Entry, Kind

# Linux's own limits.
_MAX_XATTR_NAME, _MAX_XATTR_VALUE = 255, 64 << 10
_ID_LIMIT, _MAJOR_LIMIT, _MINOR_LIMIT = (1 << 32) - 1, 1 << 12, 1 << 20
# With a label and an ACL on every entry, there are three rows for each.
_MAX_ROWS = 4 * MAX_ENTRIES
# Of one file. Their row is then as long as the longest attribute.
MAX_HOLES = 4096
_HOLE = struct.Struct("<QQ")
SPECIAL_BITS = stat.S_ISUID | stat.S_ISGID | stat.S_ISVTX
_SPECIAL_TYPES = stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK

Xattrs = tuple[tuple[bytes, bytes], ...]


class _Row(enum.IntEnum):
    TRAITS = 0
    XATTR = 1
    SPECIAL = 2
    EXCLUDE = 3
    WITHHELD = 4
    OWNERLESS = 5
    HOLES = 6


class Traits(NamedTuple):
    uid: int | None  # None if the sender withholds owners
    gid: int | None
    bits: int  # setuid, setgid and sticky
    link: int  # names of one file have the same number; 0 for a file with one name
    xattrs: Xattrs | None  # None if they are withheld, or could not be read


class Special(NamedTuple):
    """An entry that no manifest may hold: a symlink that leads out, a FIFO, socket or device."""

    path: bytes
    mode: int  # with the type
    mtime_ns: int
    target: bytes = b""
    device: int = 0


@dataclass
class Annex:
    traits: dict[bytes, Traits] = field(default_factory=dict)
    specials: list[Special] = field(default_factory=list)
    excludes: Excludes = field(default_factory=Excludes)
    withheld: set[bytes] = field(default_factory=set)  # nothing at or below these may be deleted
    holes: dict[bytes, bytes] = field(default_factory=dict)  # of sparse files, by `pack_holes`


def pack_holes(holes: Sequence[tuple[int, int]]) -> bytes:
    return b"".join(_HOLE.pack(start, end) for start, end in holes)


def unpack_holes(packed: bytes) -> list[tuple[int, int]]:
    """Each start and end, as the sender claims them."""
    return list(_HOLE.iter_unpack(packed))


def _rows(annex: Annex) -> Iterator[tuple[object, ...]]:
    for path, (uid, gid, bits, link, xattrs) in annex.traits.items():
        if uid is not None:
            yield _Row.TRAITS, path, uid, gid, bits, link, xattrs is not None
        elif bits or link or b"/" not in path:  # an empty annex would stand for a missing one
            yield _Row.OWNERLESS, path, bits, link
        for name, value in xattrs or ():
            yield _Row.XATTR, name, value
    for *start, device in annex.specials:
        yield _Row.SPECIAL, *start, os.major(device), os.minor(device)
    for pattern in annex.excludes.patterns:
        yield _Row.EXCLUDE, pattern
    for path in sorted(annex.withheld):
        yield _Row.WITHHELD, path
    for path, holes in annex.holes.items():
        yield _Row.HOLES, path, holes


def pack(annex: Annex) -> bytes:
    """Empty if it is too large. Only receivers that ask for it are then affected, and say so."""
    rows = list(map(msgpack.Packer().pack, _rows(annex)))
    fits = len(rows) <= _MAX_ROWS and sum(map(len, rows)) <= manifest.MAX_UNPACKED_BYTES
    return b"".join(rows) if fits else b""


def specials_digest(annex: Annex) -> bytes:
    """Stands for the special files in a version's id. Empty if there are none."""
    rows = [(s.path.partition(b"/")[2], s.mode, s.target, s.device) for s in annex.specials]
    return chunking.digest(msgpack.packb(sorted(rows))) if rows else b""


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("a row has the wrong form")


def _special(row: Sequence[object]) -> Special:
    match row:
        case (bytes(path), int(mode), int(mtime), bytes(target), int(major), int(minor), *_):
            _require(0 <= mode < 1 << 16 and stat.S_IFMT(mode) in _SPECIAL_TYPES)
            _require(b"/" in path and abs(mtime) <= MAX_TIME_NS)
            _require(bool(target) == stat.S_ISLNK(mode))
            _require(len(target) <= MAX_PATH and b"\0" not in target)
            _require(0 <= major < _MAJOR_LIMIT and 0 <= minor < _MINOR_LIMIT)
            return Special(path, mode & ~SPECIAL_BITS, mtime, target, os.makedev(major, minor))
    raise ValueError("a row has the wrong form")


def unpack(packed: bytes, entries: Sequence[Entry]) -> Annex:
    annex, patterns = Annex(), list[bytes]()
    xattrs: dict[bytes, list[tuple[bytes, bytes]]] = {}
    last = None
    with manifest.refusing("the annex"):
        for row in manifest.read_rows(packed, _MAX_ROWS, _MAX_XATTR_VALUE):
            match row:
                case (_Row.TRAITS, bytes(path), int(uid), int(gid), int(bits), int(link), read, *_):
                    _require(0 <= uid < _ID_LIMIT and 0 <= gid < _ID_LIMIT)
                    annex.traits[path] = Traits(
                        uid, gid, bits & SPECIAL_BITS, link, () if read else None
                    )
                    last = path
                case (_Row.XATTR, bytes(name), bytes(value), *_) if last is not None:
                    _require(0 < len(name) <= _MAX_XATTR_NAME and b"\0" not in name)
                    xattrs.setdefault(last, []).append((name, value))
                case (_Row.SPECIAL, *special):
                    annex.specials.append(_special(special))
                case (_Row.EXCLUDE, bytes(pattern), *_):
                    patterns.append(pattern)
                case (_Row.WITHHELD, bytes(path), *_):
                    annex.withheld.add(path)
                case (_Row.OWNERLESS, bytes(path), int(bits), int(link), *_):
                    annex.traits[path] = Traits(None, None, bits & stat.S_ISVTX, link, None)
                case (_Row.HOLES, bytes(path), bytes(holes), *_):
                    _require(len(holes) % _HOLE.size == 0)
                    annex.holes[path] = holes
                case (int(later), *_) if later > max(_Row):
                    pass
                case _:
                    _require(False)
        annex.excludes = Excludes(patterns)
        if annex.specials:
            manifest.check([*entries, *(Entry(Kind.FILE, s.path, 0, 0) for s in annex.specials)])
    for path, pairs in xattrs.items():
        annex.traits[path] = annex.traits[path]._replace(xattrs=tuple(pairs))
    return annex
