"""A map from digests to numbers, in a tenth of the memory of a dict."""

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.uint64]
Numbers = NDArray[np.int64]
MISSING = -1


def keys_of(digests: NDArray[np.uint8]) -> Keys:
    """The first 8 bytes of each row. So a hit is only a hint, which the whole digest confirms."""
    return np.ascontiguousarray(digests[:, :8]).view(np.uint64).reshape(-1)


class DigestIndex:
    """Sorted runs, each under half as long as the one before. A key keeps its first number."""

    def __init__(self) -> None:
        self._runs: list[tuple[Keys, Numbers]] = []

    def add(self, keys: Keys, numbers: Numbers) -> None:
        if not len(keys):
            return
        while self._runs and len(self._runs[-1][0]) <= 2 * len(keys):
            old_keys, old_numbers = self._runs.pop()
            keys, numbers = np.concatenate((old_keys, keys)), np.concatenate((old_numbers, numbers))
        order = np.argsort(keys, kind="stable")
        self._runs.append((keys[order], numbers[order]))

    def find(self, keys: Keys) -> Numbers:
        found = np.full(len(keys), MISSING, np.int64)
        for known, numbers in reversed(self._runs):
            at = np.minimum(known.searchsorted(keys), len(known) - 1)
            hit = known[at] == keys
            found[hit] = numbers[at[hit]]
        return found
