"""Self-checking records: how the manifest, the catalog and a stream's pieces lie in blocks."""

import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass

from blake3 import blake3

from idnc_net.errors import TransferError
from idnc_net.protocol.wire.headers import Buffer

DIGEST_SIZE = 32
SIGNATURE_SIZE = 64
# The length has a check of its own: with a wrong one, a reader would wait for blocks forever.
_HEADER = struct.Struct(f"!II{DIGEST_SIZE}s")
HEADER_SIZE = _HEADER.size


@dataclass(frozen=True)
class Signing:
    """Puts a signature after each record's body, for that place in that transfer alone."""

    transfer: bytes
    sign: Callable[[bytes], bytes] | None = None
    verify: Callable[[bytes, bytes], bool] | None = None  # None where no key is trusted

    def message(self, position: int, body_digest: bytes) -> bytes:
        return b"idnc-net 2 record" + self.transfer + position.to_bytes(8) + body_digest


def digest(data: Buffer) -> bytes:
    return blake3(data).digest()


def blocks_for(length: int, block_size: int, signing: Signing | None = None) -> int:
    """How many blocks a record with a body of `length` bytes takes."""
    return -(-(HEADER_SIZE + length + (SIGNATURE_SIZE if signing else 0)) // block_size)


def _length_check(position: int, length: int) -> int:
    return zlib.crc32(struct.pack("!QI", position, length))


def pack(position: int, body: Buffer, block_size: int, signing: Signing | None = None) -> bytes:
    """The record that starts at block `position`, padded to whole blocks."""
    body_digest, signature = digest(body), b""
    header = _HEADER.pack(len(body), _length_check(position, len(body)), body_digest)
    if signing and signing.sign:
        signature = signing.sign(signing.message(position, body_digest))
    padding = -(HEADER_SIZE + len(body) + len(signature)) % block_size
    return b"".join((header, body, signature, bytes(padding)))


def body_length(position: int, first_block: Buffer) -> int | None:
    length, check, _ = _HEADER.unpack_from(first_block)
    return length if check == _length_check(position, length) else None


def unpack(position: int, record: Buffer, signing: Signing | None = None) -> bytes | None:
    """The body, or None if the record is damaged."""
    length = body_length(position, record)
    if length is None:
        return None
    body = bytes(record[HEADER_SIZE : HEADER_SIZE + length])
    body_digest = digest(body)
    if body_digest != _HEADER.unpack_from(record)[2]:
        return None
    if signing and signing.verify:
        signature = bytes(record[HEADER_SIZE + length :][:SIGNATURE_SIZE])
        if not signing.verify(signing.message(position, body_digest), signature):
            raise TransferError("refused the transfer: a signature does not match its content")
    return body
