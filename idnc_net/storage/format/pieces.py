"""A stream's pieces, as they lie in the bodies of its records."""

from idnc_net.errors import TransferError
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.format import compression

# A receiver can pass nothing on before a piece is whole. zstd gains 3% from twice as much.
PIECE_BYTES = 512 << 10
MAX_BODY_BYTES = 1 + PIECE_BYTES


def pack(level: int, data: Buffer) -> bytes:
    return b"".join((bytes((level,)), data))


def unpack(body: bytes) -> Buffer:
    data = memoryview(body)[1:]
    if body[0] == compression.STORED:
        return data
    if (unpacked := compression.decompress(data, PIECE_BYTES)) is None:
        raise TransferError(
            f"refused a piece that does not unpack to {PIECE_BYTES:,} bytes or less"
        )
    return unpacked
