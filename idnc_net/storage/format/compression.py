"""zstd, with a bound on what unpacking may yield."""

import sys

from idnc_net.protocol.wire.headers import Buffer

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

STORED = 0  # the level of data that travels as it is
# Receivers pack frames again to decode XORs, and higher levels would keep them too long.
MAX_LEVEL = 9
# 8 MiB. A frame that asks for a larger window is refused before the memory is taken.
_LIMITS = {zstd.DecompressionParameter.window_log_max.value: 23}


def compress(data: Buffer, level: int) -> bytes:
    """The same data, level and library give the same bytes."""
    return zstd.compress(data, level)


def decompress(packed: Buffer, limit: int) -> bytes | None:
    """None unless it is one whole zstd frame of at most `limit` bytes."""
    unpacker = zstd.ZstdDecompressor(options=_LIMITS)
    try:
        data = unpacker.decompress(packed, limit + 1)
    except zstd.ZstdError:
        return None
    return data if unpacker.eof and not unpacker.unused_data and len(data) <= limit else None
