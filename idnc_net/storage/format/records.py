"""Self-checking records: how the manifest, the digests and a stream's pieces lie in blocks."""

import struct
import zlib

from blake3 import blake3

from idnc_net.protocol.wire.headers import Buffer

DIGEST_SIZE = 32
# The length has a check of its own: with a wrong one, a reader would wait for blocks forever.
_HEADER = struct.Struct(f"!II{DIGEST_SIZE}s")
HEADER_SIZE = _HEADER.size


def digest(data: Buffer) -> bytes:
    return blake3(data).digest()


def blocks_for(length: int, block_size: int) -> int:
    """How many blocks a record with a body of `length` bytes takes."""
    return -(-(HEADER_SIZE + length) // block_size)


def _length_check(position: int, length: int) -> int:
    return zlib.crc32(struct.pack("!QI", position, length))


def pack(position: int, body: Buffer, block_size: int) -> bytes:
    """The record that starts at block `position`, padded to whole blocks."""
    header = _HEADER.pack(len(body), _length_check(position, len(body)), digest(body))
    return b"".join((header, body, bytes(-(HEADER_SIZE + len(body)) % block_size)))


def body_length(position: int, first_block: Buffer) -> int | None:
    length, check, _ = _HEADER.unpack_from(first_block)
    return length if check == _length_check(position, length) else None


def unpack(position: int, record: Buffer) -> bytes | None:
    """The body, or None if the record is damaged."""
    length = body_length(position, record)
    if length is None:
        return None
    body = bytes(record[HEADER_SIZE : HEADER_SIZE + length])
    return body if digest(body) == _HEADER.unpack_from(record)[2] else None
