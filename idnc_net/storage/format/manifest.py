"""The list of what a transfer holds, and the checks that keep it inside the output folder."""

import enum
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import msgpack

from idnc_net.errors import TransferError
from idnc_net.text import printable, shortened

# A receiver holds about 400 bytes an entry, and a whole Linux system has half as many as this.
MAX_ENTRIES = 1_000_000
MAX_PACKED_BYTES = 64 << 20
MAX_UNPACKED_BYTES = 256 << 20
TOO_LARGE = (
    f"the list of names is over {MAX_UNPACKED_BYTES >> 20} MiB, or {MAX_PACKED_BYTES >> 20} MiB "
    "compressed: send the folder in parts"
)
# Signed 64-bit nanoseconds: from 1677 to 2262.
MAX_TIME_NS = (1 << 63) - 1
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
    allocated: int | None = None  # of a sparse file, the bytes on disk. Format 1 omits it.
    image: object = None  # of a disk image, its layout. Format 1 omits it.


def with_content(entries: Iterable[Entry]) -> list[Entry]:
    """The files that have bytes to send. A file's number is its position here."""
    return [entry for entry in entries if entry.size or entry.kind == Kind.STREAM]


def for_first_release(entries: Iterable[Entry]) -> list[Entry]:
    """The entries as format 1 carries them."""
    return [e if e.allocated is e.image is None else Entry(*e[:6]) for e in entries]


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
    for kind, path, _, _, size, target, _, _ in entries:
        parent, _, name = path.rpartition(b"/")
        problem = None
        if name in (b"", b".", b"..") or b"\0" in name or path.startswith(b"/"):
            problem = "is not a plain relative name"
        elif parent not in folders:
            problem = "does not lie in a folder of the transfer"
        elif len(path) > MAX_PATH or len(name) > MAX_COMPONENT:
            problem = f"is too long: the limits are {MAX_COMPONENT} bytes, and {MAX_PATH:,} a path"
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
            raise TransferError(f"the name '{shortened(printable(path), 80)}' {problem}")
        seen.add(path)
        if kind == Kind.FOLDER:
            folders.add(path)
    if sum(entry.size for entry in entries) > MAX_SIZE:
        raise TransferError(f"the transfer is larger than the limit of {MAX_SIZE >> 40} TiB")


def _row(entry: Entry) -> tuple[object, ...]:
    if entry.allocated is entry.image is None:
        return entry[:6]
    later = {"allocated": entry.allocated, "image": entry.image}
    return (*entry[:6], {key: value for key, value in later.items() if value is not None})


def pack_rows(entries: Iterable[Entry]) -> bytes:
    """The manifest before compression."""
    rows = b"".join(map(msgpack.Packer().pack, map(_row, entries)))
    if len(rows) > MAX_UNPACKED_BYTES:
        raise TransferError(TOO_LARGE)
    return rows


def pack(entries: Iterable[Entry]) -> bytes:
    """Format 1's manifest. Its digest names a transfer in stored journals, so it must not vary."""
    packed = zlib.compress(pack_rows(for_first_release(entries)), 1)
    if len(packed) > MAX_PACKED_BYTES:
        raise TransferError(TOO_LARGE)
    return packed


def _allocated(later: list[object], size: int) -> int | None:
    match later:
        case [{"allocated": int(allocated)}, *_] if 0 <= allocated <= size:
            return allocated
    return None


def _entry(row: object) -> Entry:
    match row:
        case (int(kind), bytes(path), int(mode), int() | None as at, int(size), bytes(to), *later):
            if 0 <= kind < len(_KINDS) and abs(at or 0) <= MAX_TIME_NS:
                allocated = _allocated(later, size) if later else None
                image = later[0].get("image") if later and type(later[0]) is dict else None
                return Entry(_KINDS[kind], path, mode & MODE_MASK, at, size, to, allocated, image)
    raise ValueError("an entry has the wrong form")


@contextmanager
def refusing(what: str) -> Iterator[None]:
    """Turns whatever malformed bytes can raise into one TransferError."""
    try:
        yield
    except (
        TransferError,
        ValueError,
        TypeError,
        OverflowError,
        zlib.error,
        msgpack.UnpackException,
    ) as error:
        raise TransferError(f"refused {what}: {error}") from error


def read_rows(rows: bytes, most: int, longest: int) -> Iterator[object]:
    """At most so many msgpack values, none with more than `longest` bytes in a string."""
    unpacker = msgpack.Unpacker(
        use_list=False,
        max_buffer_size=MAX_UNPACKED_BYTES,
        max_bin_len=longest,
        max_str_len=MAX_PATH,
        max_ext_len=MAX_PATH,
        max_array_len=16,
        max_map_len=16,
    )
    unpacker.feed(rows)
    end = 0
    for count, row in enumerate(unpacker):
        if count == most:
            raise ValueError(f"it has more than {most:,} entries")
        end = unpacker.tell()
        yield row
    if end != len(rows):
        raise ValueError("it is cut short")


def unpack_rows(rows: bytes) -> list[Entry]:
    """Entries that have passed `check`."""
    with refusing("the manifest"):
        entries = list(map(_entry, read_rows(rows, MAX_ENTRIES, MAX_PATH + 1)))
        check(entries)
    return entries


def unpack(packed: bytes) -> list[Entry]:
    with refusing("the manifest"):
        inflater = zlib.decompressobj()
        rows = inflater.decompress(packed, MAX_UNPACKED_BYTES)
        if not inflater.eof:
            raise ValueError(f"it is cut short, or larger than {MAX_UNPACKED_BYTES >> 20} MiB")
    return unpack_rows(rows)
