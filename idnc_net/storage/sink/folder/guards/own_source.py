"""Keeps a receiver from changing what the transfer's own sender is reading."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress

from idnc_net.storage import filesystems
from idnc_net.storage.format.footprint import Footprint, samples
from idnc_net.storage.format.manifest import STAGING_NAME, Entry
from idnc_net.storage.mounts import MountTable, ancestors
from idnc_net.text import printable

_log = logging.getLogger(__name__)


class Overlap:
    """Each method gives the words for a message, or "" if the source is safe."""

    def __init__(self, footprint: Footprint, entries: Sequence[Entry]) -> None:
        self._footprint, self._entries = footprint, entries
        self._table = MountTable()
        _log.debug("the sender reads these places of this host: %r", list(footprint.places)[:8])

    def is_source(self, output: bytes, tops: Sequence[bytes]) -> bool:
        """Whether each top-level name in the output is the very thing that was sent under it."""
        real, places = os.path.realpath(output), self._footprint.places
        return all(places.get(self._table.place(os.path.join(real, top))) == top for top in tops)

    def of_file(self, path: bytes) -> str:
        """For one file or disk. A disk overlaps with its partitions."""
        real = os.path.realpath(path)
        read = {above for place in self._footprint.places for above in ancestors(place)}
        places = self._table.places_of(real)
        local = any(place in read or self._is_read(place) for place in places)
        found = local or self._is_shared([*ancestors(real)])
        return f"{printable(path)} is what the sender is reading, or part of it" if found else ""

    def of_folder(self, output: bytes, tops: Sequence[bytes], *, whole: bool) -> str:
        """With `whole`, entries that were not sent may be changed too."""
        real, sent = os.path.realpath(output), {entry.path for entry in self._entries}
        if self._is_read(self._table.place(real)) or self._is_shared([*ancestors(real)]):
            return f"{printable(output)} lies in what the sender is reading"
        for path in self._overlapping(real, set(tops), sent, whole):
            shown = printable(os.path.join(output, path))
            return f"{shown} is what the sender is reading, or part of it"
        return ""

    def _overlapping(
        self, output: bytes, tops: set[bytes], sent: set[bytes], whole: bool
    ) -> Iterator[bytes]:
        mounts = {path for path in self._table.below(output) if path.partition(b"/")[0] in tops}
        written = {
            self._table.place(os.path.join(output, path)): path for path in tops | (mounts & sent)
        }
        yield from (path for place, path in written.items() if self._is_read(place))
        for place in self._footprint.places:
            for above in ancestors(place):
                if above in written and (
                    (path := written[above] + place[len(above) :]) in sent or whole
                ):
                    yield path
        for path in samples(self._entries):
            if path.partition(b"/")[0] in tops and self._is_shared([os.path.join(output, path)]):
                yield path

    def _is_read(self, place: bytes) -> bool:
        places, excludes = self._footprint.places, self._footprint.excludes
        for above in filter(places.__contains__, ancestors(place)):
            path = places[above]
            for name in place[len(above) :].split(b"/")[1:]:
                path += b"/" + name
                if name == STAGING_NAME or excludes.matches(path, folder=True):
                    break
            else:
                return True
        return False

    def _is_shared(self, paths: list[bytes]) -> bool:
        """Whether one of them is the sender's, seen through a share by either side."""
        for path in filter(None, paths):
            with suppress(OSError):
                if self._footprint.has_stamp(os.lstat(path)) and (
                    self._footprint.on_share or filesystems.describe_path(path).shared
                ):
                    return True
        return False
