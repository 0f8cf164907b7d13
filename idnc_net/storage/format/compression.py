"""zstd, with a bound on what unpacking may yield."""

import threading

import zstandard

from idnc_net.protocol.wire.headers import Buffer

STORED = 0  # the level of data that travels as it is
# Receivers pack frames again to decode XORs, and higher levels would keep them too long.
MAX_LEVEL = 9
VERSION = f"zstandard {zstandard.__version__} (zstd {'.'.join(map(str, zstandard.ZSTD_VERSION))})"


class _Contexts(threading.local):
    """Setting one up takes a tenth as long as a frame does, and only one thread may use it."""

    def __init__(self) -> None:
        self.packers: dict[int, zstandard.ZstdCompressor] = {}
        self.unpacker = zstandard.ZstdDecompressor()


_contexts = _Contexts()


def compress(data: Buffer, level: int) -> bytes:
    """The same data, level and library give the same bytes."""
    if level not in _contexts.packers:
        _contexts.packers[level] = zstandard.ZstdCompressor(level, write_checksum=True)
    return _contexts.packers[level].compress(data)


def decompress(packed: Buffer, limit: int) -> bytes | None:
    """None unless it is one whole zstd frame, with its checksum and a size of at most `limit`."""
    try:
        stated = zstandard.get_frame_parameters(packed)
        if stated.has_checksum and 0 < stated.content_size <= limit:
            return _contexts.unpacker.decompress(packed, allow_extra_data=False)
    except zstandard.ZstdError:
        pass
    return None
