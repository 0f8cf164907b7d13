"""When each path of a watched folder last changed."""

from collections.abc import Container
from math import inf

from idnc_net.storage.source.watched.listener import Heard


class Changes:
    """Times are those at which a change was learned of. So they are late, but in order."""

    def __init__(self) -> None:
        self.writing: dict[bytes, float] = {}  # since when each file has been written without rest
        self._touched: dict[bytes, float] = {}
        self._replaced: dict[bytes, float] = {}
        self._found: dict[bytes, float] = {}  # by a scan, with no word from inotify

    def hear(self, heard: Heard, now: float) -> None:
        self._touched.update(dict.fromkeys(heard.touched, now))
        self._replaced.update(dict.fromkeys(heard.replaced, now))
        for path in heard.written:
            self.writing.setdefault(path, now)

    def find(self, path: bytes, at: float) -> None:
        self._found[path] = at

    def replaced_at(self, path: bytes) -> float:
        """Of the path itself, or a folder above it."""
        latest = -inf
        while path and self._replaced:
            latest, path = max(latest, self._replaced.get(path, -inf)), path.rpartition(b"/")[0]
        return latest

    def heard_at(self, path: bytes) -> float:
        return max(self._touched.get(path, -inf), self.replaced_at(path))

    def changed_at(self, path: bytes) -> float:
        return max(self.heard_at(path), self._found.get(path, -inf))

    def times(self, found_except: Container[bytes] = ()) -> list[float]:
        found = (at for path, at in self._found.items() if path not in found_except)
        return [*self._touched.values(), *found]

    def drop(self, path: bytes) -> None:
        self._touched.pop(path, None)
        self._found.pop(path, None)

    def forget_until(self, cut: float) -> None:
        self._touched, self._replaced, self._found = (
            {path: at for path, at in times.items() if at > cut}
            for times in (self._touched, self._replaced, self._found)
        )
