"""Which chunks a receiver lacks that no frame carries yet, as it says so in its ACKs."""

import struct
import zlib
from typing import NamedTuple

import numpy as np

from idnc_net.storage.format.digest_index import Numbers

_HEADER = struct.Struct("!BQQ")  # kind, `known_blocks`, the first chunk
_COMPARED = struct.Struct("!Q")  # after the list, where release 7421f97 does not look
_SURVEYING, _SETTLED = 2, 3
# One list spans this many chunks at most: a gigabyte or more, and 8 KiB to unpack.
SPAN = 1 << 16


class Needs(NamedTuple):
    chunks: Numbers  # ascending; only the first, if they are many
    known_blocks: int  # its report has taken in every frame below this block
    surveying: bool  # more needs may follow, and they are worth waiting for
    compared: int | None = None  # it has looked for every chunk below this one on its disk


def pack(needs: Needs, size: int) -> bytes:
    chunks, bitmap = needs.chunks, zlib.compress(b"", wbits=-13)
    tail = b"" if needs.compared is None else _COMPARED.pack(needs.compared)
    size -= len(tail)
    first = int(chunks[0]) if len(chunks) else 0
    span = min(SPAN, int(chunks[-1]) + 1 - first) if len(chunks) else 0
    while span:
        bits = np.zeros(span, bool)
        bits[chunks[: chunks.searchsorted(first + span)] - first] = True
        bitmap = zlib.compress(np.packbits(bits).tobytes(), wbits=-13)
        if _HEADER.size + len(bitmap) <= size:
            break
        span = int(span * 0.9 * (size - _HEADER.size) / len(bitmap))
    kind = _SURVEYING if needs.surveying else _SETTLED
    return _HEADER.pack(kind, needs.known_blocks, first) + bitmap + tail


def unpack(packed: bytes, count: int) -> Needs | None:
    """None if it is no such list. Chunks from `count` on do not exist, and are left out."""
    try:
        kind, known_blocks, first = _HEADER.unpack_from(packed)
        inflater = zlib.decompressobj(-15)
        bitmap = inflater.decompress(packed[_HEADER.size :], SPAN // 8 + 1)[: SPAN // 8]
    except (struct.error, zlib.error):
        return None
    if kind not in (_SURVEYING, _SETTLED):
        return None
    first = min(first, count)
    bits = np.unpackbits(np.frombuffer(bitmap, np.uint8))[: count - first]
    tail = inflater.unused_data
    compared = min(count, _COMPARED.unpack_from(tail)[0]) if len(tail) >= _COMPARED.size else None
    return Needs(first + np.flatnonzero(bits), known_blocks, kind == _SURVEYING, compared)
