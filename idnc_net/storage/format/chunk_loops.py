"""The two loops that every byte of a source goes through: finding cuts, and hashing chunks."""

from collections.abc import Callable, Sequence

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from idnc_net.protocol.wire.headers import Buffer

GEAR = np.frombuffer(blake3(b"idnc-net gear").digest(1024), "<u4").astype(np.uint32)


def portable_cut(
    data: Buffer, shortest: int, longest: int, gear: NDArray[np.uint32], below: int
) -> list[int]:
    """A chunk ends where the gear hash of its last 32 bytes is under `below`."""
    rolling = gear[np.frombuffer(data, np.uint8)]
    for shift in (1, 2, 4, 8, 16):
        rolling[shift:] += rolling[:-shift] << shift
    ends = np.append(np.flatnonzero(rolling < below) + 1, len(data))
    lengths, at = [], 0
    while at < len(data):
        end = int(ends[min(len(ends) - 1, int(ends.searchsorted(at + shortest)))])
        lengths.append(min(end - at, longest))
        at += lengths[-1]
    return lengths


def portable_digests(data: Buffer, spans: Sequence[tuple[int, int]], size: int) -> bytes:
    """Each span is a start and a length."""
    view = memoryview(data)
    return b"".join(blake3(view[start : start + length]).digest(size) for start, length in spans)


cut, COMPILED = portable_cut, False
digests: Callable[[Buffer, Sequence[tuple[int, int]], int], bytes] = portable_digests
try:
    from idnc_net.storage.format import _chunks
except ImportError:
    pass
else:
    cut, digests, COMPILED = _chunks.cut, _chunks.digests, True
