"""Ties a half-written disk to the content that it awaits, so that no other transfer takes it.

The tie is made just before the first write. It is a journal that names the transfer, followed by
the content's size and a short key for each chunk of data that has been listed. A later transfer
may go on for as long as its chunks agree, whatever its name and time are. Where there are no keys
(a stream, format 1, or a file from an earlier release), the manifest must be the same.
"""

import os
import struct
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from idnc_net.storage.disk import closing, write_at
from idnc_net.storage.format import journal
from idnc_net.storage.format.digest_index import Numbers
from idnc_net.storage.format.journal import Journal
from idnc_net.storage.sink.staging import BINDING, Staging

_SIZE, _KEY = struct.Struct("!Q"), np.dtype(">u8")


class Binding:
    def __init__(self, staging: Staging, disk: bytes, identity: Journal, size: int) -> None:
        """Like its methods, raises TransferError once the content is known to be another."""
        self._staging, self._disk, self._identity, self._size = staging, disk, identity, size
        self._bound = staging.load(BINDING)
        self._keys = bytearray()
        self._listed = 0  # bytes of keys that this transfer has matched or added
        self._saved: int | None = None  # bytes of keys in the file, once the disk is written to
        bound_size = None
        if self._bound:
            with open(staging.open(BINDING, os.O_RDONLY), "rb") as file:
                tail = file.read()[len(journal.pack(self._bound)) :]
            if len(tail) >= _SIZE.size + _KEY.itemsize:
                (bound_size,) = _SIZE.unpack_from(tail)
                self._keys += tail[_SIZE.size : len(tail) - len(tail) % _KEY.itemsize]
        if bound_size != size:
            self._require_same_manifest()

    def _require_same_manifest(self) -> None:
        if self._bound and self._bound.transfer != self._identity.transfer:
            raise self._staging.awaiting(self._bound, self._disk)

    def listed(self, offsets: Numbers, digests: NDArray[np.uint8]) -> None:
        starts = np.ascontiguousarray(digests[:, : _KEY.itemsize]).view(_KEY)[:, 0]
        keys = (starts ^ offsets.astype(np.uint64))[starts != 0].astype(_KEY).tobytes()
        known = self._keys[self._listed : self._listed + len(keys)]
        if self._bound and not keys.startswith(known):
            raise self._staging.awaiting(self._bound, self._disk)
        self._keys += keys[len(known) :]
        self._listed += len(keys)
        if self._saved is not None:
            with suppress(OSError):  # the keys so far will do
                self._save(self._saved)

    def bind(self) -> None:
        if not self._listed:
            self._require_same_manifest()
        if not self._bound:
            self._staging.bind(self._identity, self._disk)
        self._save(0, sync=True)

    def _save(self, start: int, *, sync: bool = False) -> None:
        at = len(journal.pack(self._bound or self._identity))
        with closing(self._staging.open(BINDING, os.O_WRONLY)) as file:
            write_at(file, _SIZE.pack(self._size), at)
            write_at(file, bytes(self._keys[start:]), at + _SIZE.size + start)
            if sync:
                os.fsync(file)
        self._saved = len(self._keys)
