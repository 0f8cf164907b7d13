"""The loops that a report goes through for each run of block states."""

import numpy as np

__all__ = ["RUN_SIZE", "find_runs", "pack_runs", "unpack_runs"]

# A run is (length << 2 | state) in 64 bits. Sorted by byte position, the zero bytes vanish.
RUN_SIZE = 8


def portable_find_runs(page: bytearray, low: int, high: int, base: int) -> tuple[list[int], bytes]:
    """Each run's end, counted from `base`, and its state. The range is not empty."""
    cells = np.frombuffer(page, np.uint8)[low:high]
    lasts = np.append((cells[1:] != cells[:-1]).nonzero()[0], len(cells) - 1)
    return (lasts.astype(np.int64) + (base + low + 1)).tolist(), cells[lasts].tobytes()


def portable_pack_runs(ends: list[int], states: bytes) -> bytes:
    """Runs from block 0 on, as the planes of a report. Empty ones are left out."""
    lengths = np.diff(np.array([0, *ends], np.int64)).astype(np.int64)
    runs = (lengths << 2 | np.frombuffer(states, np.uint8))[lengths > 0]
    planes: bytes = runs.astype("<u8").view(np.uint8).reshape(-1, RUN_SIZE).T.tobytes()
    return planes


def portable_unpack_runs(planes: bytes, limit: int) -> tuple[bytes, bytes]:
    """Each run's end, as native 64-bit numbers, and its state. Lengths are from 1 to `limit`."""
    runs = np.frombuffer(planes, np.uint8).reshape(RUN_SIZE, -1).T.copy().view("<u8").reshape(-1)
    if len(runs) and not 0 < runs.min() >> 2 <= runs.max() >> 2 <= limit:
        raise ValueError("a run is empty or too long")
    return np.cumsum(runs >> 2, dtype=np.int64).tobytes(), (runs & 3).astype(np.uint8).tobytes()


try:
    from idnc_net.protocol.blocks._runs import find_runs, pack_runs, unpack_runs
except ImportError:
    find_runs, pack_runs, unpack_runs = portable_find_runs, portable_pack_runs, portable_unpack_runs
