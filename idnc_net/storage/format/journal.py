"""The resume journal: which transfer partial data belongs to, and which blocks were written.

After the header comes a msgpack map: `transfer`, `name`, `block_size`, and `held`, which has the
start and end of each run of written blocks, counted from `data_start`. Hashes find every whole
chunk without it, so it only saves fetching the written parts of unfinished ones. Only a transfer of
format 1 writes it, but either format reads it. A `--to` target also has a `binding` of the same
form, synced once, whose `transfer` is the digest of format 1's manifest.
"""

import struct
import zlib
from dataclasses import dataclass, field

import msgpack
import numpy as np

MAGIC = b"IDNCJRNL"
VERSION = 1
_HEADER = struct.Struct("!8sHII")  # magic, version, the body's length and CRC-32
_RANGES = np.dtype(">u8")


@dataclass(frozen=True)
class Journal:
    transfer: bytes  # the digest of the manifest
    name: str
    block_size: int
    held: list[tuple[int, int]] = field(default_factory=list)  # from the first data block


def pack(journal: Journal) -> bytes:
    body = msgpack.packb(
        {
            "transfer": journal.transfer,
            "name": journal.name,
            "block_size": journal.block_size,
            "held": np.array(journal.held, _RANGES).tobytes(),
        }
    )
    return _HEADER.pack(MAGIC, VERSION, len(body), zlib.crc32(body)) + bytes(body)


def unpack(data: bytes) -> Journal | None:
    """None for a journal that is torn or of a later version. Hashes then find the whole chunks."""
    try:
        magic, version, length, checksum = _HEADER.unpack_from(data)
        body = data[_HEADER.size : _HEADER.size + length]
        if (magic, version, length, checksum) != (MAGIC, VERSION, len(body), zlib.crc32(body)):
            return None
        match msgpack.unpackb(body):
            case {"transfer": bytes(of), "name": str(name), "block_size": int(size), "held": held}:
                ranges = np.frombuffer(held, _RANGES).reshape(-1, 2).tolist()
                return Journal(of, name, size, [(start, end) for start, end in ranges])
    except (struct.error, ValueError, TypeError, msgpack.UnpackException):
        pass
    return None
