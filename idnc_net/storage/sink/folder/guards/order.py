"""Keeps a transfer from committing over one that began later, across processes and restarts.

Each commit leaves a record of its top-level names and of when its transfer began. The records lie
in a file in the hidden folder, as long as any transfer has data there. The newest also lie in an
extended attribute of the output folder, which outlasts that and shows in no listing.

Two transfers of one sender are ordered by its count, and two on one boot of this host by a clock
that nobody sets. Across boots and hosts there are only wall clocks, which may be wrong. Then the
receivers' and the senders' clocks must agree, and a record from the future bars nothing. So a
transfer that is sent anew always passes.
"""

import logging
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import NamedTuple

import msgpack

from idnc_net.errors import TransferError
from idnc_net.protocol.contracts.order import Start, Superseded
from idnc_net.storage import filesystems
from idnc_net.storage.disk import explained
from idnc_net.storage.format import records
from idnc_net.storage.format.manifest import STAGING_NAME
from idnc_net.storage.sink.folder.attributes import ORDER_XATTR
from idnc_net.storage.sink.folder.slots import ORDER_FILE
from idnc_net.storage.sink.versions import Version
from idnc_net.text import printable

_log = logging.getLogger(__name__)

# ext4 has one block for all of a folder's attributes, and its ACLs need room too.
_XATTR_BYTES = 2048
# The oldest records go. A transfer would have to outlast this many others to miss one.
_MAX_RECORDS = 1000
_ID_SIZE = 8


class _Record(NamedTuple):
    transfer: bytes
    clock: bytes  # whose CLOCK_BOOTTIME `start` is on
    start: Start
    wall: float  # the same moment, by the receiver's wall clock
    created_ns: int | None  # and by the sender's
    names: frozenset[bytes]  # digests


def _short(data: bytes) -> bytes:
    return records.digest(data)[:_ID_SIZE]


@cache
def _clock() -> bytes:
    offsets = b""  # a container may have a time namespace
    with suppress(OSError), open("/proc/self/timens_offsets", "rb") as file:
        offsets = file.read()
    return _short((filesystems.boot_id() or os.urandom(16)) + offsets)


def _since_boot() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def _began_later(other: _Record, own: _Record) -> bool:
    if other.transfer == own.transfer:
        return False
    if own.start.serial and other.start.serial and own.start.serial[0] == other.start.serial[0]:
        return own.start.precedes(other.start)
    if other.clock == own.clock:
        return own.start.precedes(other.start) and other.start.at <= _since_boot()
    if own.created_ns and other.created_ns and other.created_ns < own.created_ns:
        return False
    return own.wall < other.wall <= time.time()


def _unpack(packed: bytes) -> Iterator[_Record]:
    """It reads as far as the records are sound."""
    with suppress(ValueError, TypeError, msgpack.UnpackException):
        unpacker = msgpack.Unpacker(use_list=False)
        unpacker.feed(packed)
        for row in unpacker:
            match row:
                case (
                    bytes(transfer),
                    bytes(clock),
                    (float(at), None | (bytes(), int()) as serial),
                    float(wall),
                    None | int() as created,
                    tuple(names),
                    *_,
                ) if all(type(name) is bytes for name in names):
                    start = Start(at, serial)
                    yield _Record(transfer, clock, start, wall, created, frozenset(names))


class Order:
    def __init__(self, output: bytes, names: Sequence[bytes], version: Version) -> None:
        assert version.start
        self._output, self._file = output, os.path.join(output, STAGING_NAME, ORDER_FILE)
        self._names = {_short(name): name for name in names}
        start = Start(float(version.start.at), version.start.serial)
        wall = time.time() - (_since_boot() - start.at)
        transfer, names_here = version.transfer[:_ID_SIZE], frozenset(self._names)
        self._own = _Record(transfer, _clock(), start, wall, version.created_ns, names_here)

    def check(self) -> None:
        self._refuse_if_superseded(self._read())

    @contextmanager
    def recorded(self) -> Iterator[None]:
        """Around a commit, under the output's lock. It records first, in case of a crash."""
        before, own = self._read(), self._own
        self._refuse_if_superseded(before)
        others = (each._replace(names=each.names - own.names) for each in before)
        with explained(f"record the version in {printable(self._output)}"):
            self._write([*(each for each in others if each.names), own][-_MAX_RECORDS:])
        try:
            yield
        except TransferError:
            with suppress(OSError):
                self._write(before)
            raise

    def _refuse_if_superseded(self, known: list[_Record]) -> None:
        for other in known:
            if (shared := other.names & self._own.names) and _began_later(other, self._own):
                _log.debug("%s is superseded by %s", self._own[:-1], other[:-1])
                name = printable(min(self._names[digest] for digest in shared))
                raise Superseded(f"superseded: {name} here is from a transfer that began later")

    def _read(self) -> list[_Record]:
        found: list[_Record] = []
        flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        with suppress(OSError), open(os.open(self._file, flags), "rb") as file:
            found += _unpack(file.read() or b"")
        with suppress(OSError):
            found += _unpack(os.getxattr(self._output, ORDER_XATTR))
        return list(dict.fromkeys(found))

    def _write(self, known: list[_Record]) -> None:
        rows = [msgpack.packb((*each[:-1], sorted(each.names))) for each in known]
        with suppress(FileNotFoundError):
            os.unlink(self._file + b".new")
        with open(self._file + b".new", "xb") as file:
            file.write(b"".join(rows))
        os.rename(self._file + b".new", self._file)
        newest = b""
        for row in reversed(rows):
            newest = row + newest if len(row) + len(newest) <= _XATTR_BYTES else newest
        with suppress(OSError):  # not every disk has attributes
            os.setxattr(self._output, ORDER_XATTR, newest)
