"""Keeps transfers out from beneath a mount point whose disk has gone."""

import os
from collections import Counter
from collections.abc import Container
from contextlib import suppress

from idnc_net.errors import TransferError
from idnc_net.storage.mounts import MountTable, is_within
from idnc_net.text import printable


class MountGuard:
    """Remembers the mounts above and below an output. Any disk will do in a former one's place."""

    def __init__(self, output: bytes) -> None:
        self._output = output
        real = os.path.realpath(output)
        # How many mounts each point has had at once, since one may cover another.
        self._seen = {
            point: count
            for point, count in _mounted().items()
            if is_within(real, point) or is_within(point, real)
        }

    def require(self, filled: Container[bytes] = ()) -> None:
        """`filled` are the folders that a transfer has entries in, relative to the output."""
        real = os.path.realpath(self._output)
        inside = len(real.rstrip(b"/")) + 1

        def matters(point: bytes) -> bool:
            above = is_within(real, point) or is_within(self._output, point)
            return above or (is_within(point, real) and point[inside:] in filled)

        seen = {point: count for point, count in self._seen.copy().items() if matters(point)}
        for point in seen:
            with suppress(OSError):
                os.stat(os.path.join(point, b"."))  # an automounter brings it back
        mounted = _mounted()
        for point, count in seen.items():
            if mounted and mounted[point] < count:
                cure = "mount it again, or restart the receiver to write beneath it"
                raise TransferError(f"{printable(point)} is no longer mounted: {cure}")
        self._seen.update({point: count for point, count in mounted.items() if matters(point)})


def _mounted() -> Counter[bytes]:
    return Counter(mount.point for mount in MountTable().mounts.values())
