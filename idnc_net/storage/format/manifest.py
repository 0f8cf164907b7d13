"""The list of what a transfer holds, and the checks that keep it inside the output folder."""

import enum
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import msgpack

from idnc_net.errors import TransferError
from idnc_net.text import printable

# A receiver holds about 400 bytes an entry, and a whole Linux system has half as many as this.
MAX_ENTRIES = 1_000_000
MAX_PACKED_BYTES = 64 << 20
MAX_UNPACKED_BYTES = 256 << 20
# 16 TiB: its digests take 1 GiB of memory on each side.
MAX_SIZE = 1 << 44
# Linux's own limits.
MAX_PATH = 4095
MAX_COMPONENT = 255
# Where receivers keep unfinished data.
STAGING_NAME = b".idnc-partial"
# No setuid, setgid or sticky bit crosses the network.
MODE_MASK = 0o777


class Kind(enum.IntEnum):
    FILE = 0
    FOLDER = 1
    SYMLINK = 2
    STREAM = 3


_KINDS = tuple(Kind)


class Entry(NamedTuple):
    kind: Kind
    path: bytes
    mode: int
    mtime_ns: int | None
    size: int = 0
    target: bytes = b""


def link_stays_inside(path: bytes, target: bytes) -> bool:
    """Whether a symlink stays in its top folder, wherever the other such links lead.

    `..` may only lead the target: after another link, it would climb from an unknown place.
    """
    parts = [part for part in target.split(b"/") if part not in (b"", b".")]
    climbs = parts.count(b"..")
    return (
        0 < len(target) <= MAX_PATH
        and not target.startswith(b"/")
        and b"\0" not in target
        and b".." not in parts[climbs:]
        and climbs < path.count(b"/")
    )


def check(entries: Sequence[Entry]) -> None:
    if not 0 < len(entries) <= MAX_ENTRIES:
        raise TransferError(f"a transfer holds 1 to {MAX_ENTRIES:,} entries")
    folders, seen = {b""}, set()
    for kind, path, _, _, size, target in entries:
        parent, _, name = path.rpartition(b"/")
        problem = None
        if name in (b"", b".", b"..") or b"\0" in name or path.startswith(b"/"):
            problem = "is not a plain relative name"
        elif parent not in folders:
            problem = "does not lie in a folder of the transfer"
        elif len(path) > MAX_PATH or len(name) > MAX_COMPONENT:
            problem = "is too long"
        elif path == STAGING_NAME:
            problem = "is reserved"
        elif path in seen:
            problem = "appears twice"
        elif kind == Kind.SYMLINK and not link_stays_inside(path, target):
            problem = "is a symlink that leaves the folder"
        elif size < 0 or (size and kind != Kind.FILE):
            problem = "has an impossible size"
        elif kind == Kind.STREAM and len(entries) > 1:
            problem = "is a stream among other entries"
        if problem:
            raise TransferError(f"the name '{printable(path[:80])}' {problem}")
        seen.add(path)
        if kind == Kind.FOLDER:
            folders.add(path)
    if sum(entry.size for entry in entries) > MAX_SIZE:
        raise TransferError(f"the transfer is larger than the limit of {MAX_SIZE >> 40} TiB")


def pack(entries: Iterable[Entry]) -> bytes:
    rows = b"".join(map(msgpack.Packer().pack, entries))
    packed = zlib.compress(rows, 1)
    if len(rows) > MAX_UNPACKED_BYTES or len(packed) > MAX_PACKED_BYTES:
        raise TransferError("the list of names is too large: send the folder in parts")
    return packed


def _entry(row: object) -> Entry:
    match row:
        case (int(kind), bytes(path), int(mode), int() | None as mtime, int(size), bytes(to), *_):
            if 0 <= kind < len(_KINDS) and abs(mtime or 0) < 1 << 63:
                return Entry(_KINDS[kind], path, mode & MODE_MASK, mtime, size, to)
    raise ValueError("an entry has the wrong form")


def unpack(packed: bytes) -> list[Entry]:
    entries: list[Entry] = []
    try:
        inflater = zlib.decompressobj()
        rows = inflater.decompress(packed, MAX_UNPACKED_BYTES)
        if not inflater.eof:
            raise ValueError(f"it is cut short, or larger than {MAX_UNPACKED_BYTES >> 20} MiB")
        unpacker = msgpack.Unpacker(
            use_list=False,
            max_buffer_size=MAX_UNPACKED_BYTES,
            max_bin_len=MAX_PATH + 1,
            max_str_len=MAX_PATH,
            max_ext_len=MAX_PATH,
            max_array_len=16,
            max_map_len=16,
        )
        unpacker.feed(rows)
        end = 0
        for row in unpacker:
            entries.append(_entry(row))
            end = unpacker.tell()
            if len(entries) > MAX_ENTRIES:
                raise ValueError(f"it has more than {MAX_ENTRIES:,} entries")
        if end != len(rows):
            raise ValueError("it is cut short")
        check(entries)
    except (
        TransferError,
        ValueError,
        TypeError,
        OverflowError,
        zlib.error,
        msgpack.UnpackException,
    ) as error:
        raise TransferError(f"refused the manifest: {error}") from error
    return entries
