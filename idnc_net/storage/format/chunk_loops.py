"""The two loops that every byte of a source goes through: finding cuts, and hashing chunks.

The compiled hash takes several chunks at once, and gives up the GIL once for all of them. The
library does so for each, which costs a long transfer over 5% when the cores are its limit.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from idnc_net.protocol.wire.headers import Buffer, joined

GEAR = np.frombuffer(blake3(b"idnc-net gear").digest(1024), "<u4").astype(np.uint32)
_WINDOW = 32
# Any sum would do but 0, which zeros have.
_CANDIDATE = 91
# Text repeats itself, and so has few ends. Past this many times the shortest, more will do.
_LONG, _EASIER = 3, 16


def portable_cut(
    data: Buffer, shortest: int, longest: int, gear: NDArray[np.uint32], below: int
) -> list[int]:
    """A quick sum of 8 bytes picks candidates, and a gear hash of 32 picks the ends among them."""
    values = np.frombuffer(data, np.uint8)
    sums = values.copy()
    for shift in (1, 2, 4):
        sums[shift:] += sums[:-shift] * np.uint8(1 << shift)
    lasts = _WINDOW - 1 + np.flatnonzero(sums[_WINDOW - 1 :] == _CANDIDATE)
    hashes = np.zeros(len(lasts), np.uint32)
    for back in range(_WINDOW):
        hashes += gear[values[lasts - back]] << back
    bounds = below, min(2**32, below * _EASIER)
    ends, easy_ends = (np.append(lasts[hashes < bound] + 1, len(data)) for bound in bounds)
    lengths, at = [], 0
    while at < len(data):
        end = min(_first(ends, at + shortest), _first(easy_ends, at + _LONG * shortest + 1))
        lengths.append(min(end - at, longest))
        at += lengths[-1]
    return lengths


def _first(ends: NDArray[np.int64], least: int) -> int:
    return int(ends[min(len(ends) - 1, int(ends.searchsorted(least)))])


def portable_digests(parts: Sequence[Buffer], lengths: Sequence[int], size: int) -> bytes:
    """The parts lie end to end, as do the chunks in them. Those of negative length are skipped."""
    view = memoryview(joined(parts))
    spans = zip(accumulate(map(abs, lengths), initial=0), lengths, strict=False)
    return b"".join(blake3(view[at : at + n]).digest(size) for at, n in spans if n > 0)


cut, COMPILED = portable_cut, False
digests: Callable[[Sequence[Buffer], Sequence[int], int], bytes] = portable_digests
try:
    from idnc_net.storage.format import _chunks
except ImportError:
    pass
else:
    cut, digests, COMPILED = _chunks.cut, _chunks.digests, True
