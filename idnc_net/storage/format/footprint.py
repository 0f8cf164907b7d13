"""What a sender is reading, told so that only a receiver that could change it can tell.

For its own host, the sender lists the places of its sources, and its exclude patterns. The list is
encrypted with the kernel's boot id, which no other host knows. Hosts that share a file system have
no such secret. For them, a few of the sources' inode numbers and change times go along as digests.
"""

import hashlib
import os
import stat
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import msgpack

from idnc_net.storage import filesystems
from idnc_net.storage.format import compression, manifest
from idnc_net.storage.format.excludes import Excludes
from idnc_net.storage.format.manifest import Entry, Kind
from idnc_net.storage.mounts import MountTable, ancestors

_SALT_SIZE = _STAMP_SIZE = 8
# A folder's change time moves as files are added, so some files are stamped too.
_SAMPLES = 3


class Footprint(NamedTuple):
    places: dict[bytes, bytes]  # as in `MountTable.place`, each with the path that it is sent as
    excludes: Excludes
    salt: bytes
    stamps: Sequence[object]
    on_share: bool

    def has_stamp(self, status: os.stat_result) -> bool:
        return _stamp(self.salt, status) in self.stamps


def samples(entries: Sequence[Entry]) -> list[bytes]:
    tops = (entry.path for entry in entries if b"/" not in entry.path)
    files = (entry.path for entry in entries if entry.kind == Kind.FILE and b"/" in entry.path)
    return [*islice(tops, _SAMPLES), *islice(files, _SAMPLES)]


def _stamp(salt: bytes, status: os.stat_result) -> bytes:
    facts = b"%d %d %d" % (status.st_ino, status.st_ctime_ns, status.st_mtime_ns)
    return hashlib.shake_128(salt + facts).digest(_STAMP_SIZE)


def _is_unique(status: os.stat_result) -> bool:
    """Whole seconds may agree by chance, and a hard link may safely be replaced."""
    one_name = stat.S_ISDIR(status.st_mode) or status.st_nlink == 1
    return one_name and status.st_ctime_ns % 10**9 != 0


def _encrypt(salt: bytes, data: bytes) -> bytes:
    """Its own inverse."""
    stream = hashlib.shake_256(filesystems.boot_id() + salt).digest(len(data))
    return (int.from_bytes(data) ^ int.from_bytes(stream)).to_bytes(len(data))


def _places(roots: Mapping[bytes, bytes], entries: Sequence[Entry]) -> dict[bytes, bytes]:
    table, folders = MountTable(), {entry.path for entry in entries if entry.kind == Kind.FOLDER}
    places, looked_at = {}, set()
    for path, origin in roots.items():
        for step in ancestors(os.path.abspath(origin)):  # a link on the way must stay, too
            if step in looked_at:
                break
            looked_at.add(step)
            if os.path.islink(step):
                folder, name = os.path.split(step)
                link = table.place(os.path.join(os.path.realpath(folder), name))
                places[link] = path if step == os.path.abspath(origin) else b""
        real = os.path.realpath(origin)
        places.update(dict.fromkeys(table.places_of(real), path))
        for inside in table.below(real) if path in folders else ():
            if (sent := path + b"/" + inside) in folders:
                places[table.place(os.path.join(real, inside))] = sent
    return places


def pack(roots: Mapping[bytes, bytes], entries: Sequence[Entry], excludes: Excludes) -> bytes:
    """`roots` gives the origin of each path that was named, or reached through a link."""
    salt, stamps, on_share, local = os.urandom(_SALT_SIZE), [], False, b""
    for path in samples(entries):
        top = path.partition(b"/")[0]
        with suppress(OSError, KeyError):
            origin = roots[top] + path[len(top) :]
            on_share |= filesystems.describe_path(origin).shared
            if _is_unique(status := os.stat(origin)):
                stamps.append(_stamp(salt, status))
    with suppress(OSError):
        if filesystems.boot_id():
            listed = msgpack.packb((_places(roots, entries), excludes.patterns))
            local = _encrypt(salt, salt + compression.compress(listed, 1))
    return bytes(msgpack.packb((salt, local, stamps, on_share)))


def unpack(packed: bytes) -> Footprint | None:
    """Another host's has no places."""
    with suppress(ValueError, TypeError, OverflowError, msgpack.UnpackException):
        match msgpack.unpackb(packed, max_array_len=16, max_map_len=0):
            case [bytes(salt), bytes(local), list(stamps), bool(on_share), *_]:
                places, patterns = {}, []
                if len(salt) == _SALT_SIZE and _encrypt(salt, local[:_SALT_SIZE]) == salt:
                    listed = _encrypt(salt, local)[_SALT_SIZE:]
                    rows = compression.decompress(listed, manifest.MAX_UNPACKED_BYTES)
                    places, patterns = msgpack.unpackb(rows or b"")
                if all(type(each) is bytes for each in (*places, *dict(places).values())):
                    return Footprint(dict(places), Excludes(patterns), salt, stamps, on_share)
    return None
