"""Hears through inotify which paths of a folder are touched."""

import errno
import os
from contextlib import suppress
from dataclasses import dataclass, field

from inotify_simple import INotify, flags

from idnc_net.errors import describe
from idnc_net.storage.format.excludes import Excludes
from idnc_net.storage.format.manifest import STAGING_NAME

_CAME = flags.CREATE | flags.MOVED_TO
_WENT = flags.DELETE | flags.MOVED_FROM | flags.DELETE_SELF | flags.MOVE_SELF | flags.UNMOUNT
# Closing is the only sign of a write through a memory mapping.
_WRITTEN = flags.MODIFY | flags.CLOSE_WRITE
_MASK = _CAME | _WENT | _WRITTEN | flags.ATTRIB | flags.EXCL_UNLINK
# A tree that is being unpacked keeps bringing new folders, and must not keep the scan waiting.
_MAX_ROUNDS = 8
_LIMITS = {errno.ENOSPC: "max_user_watches", errno.EMFILE: "max_user_instances"}


@dataclass
class Heard:
    """By the paths that are sent."""

    touched: set[bytes] = field(default_factory=set)
    replaced: set[bytes] = field(default_factory=set)  # and with them all that lies below
    written: set[bytes] = field(default_factory=set)  # files that are still there
    overflowed: bool = False  # the kernel has dropped events


class Listener:
    """For one thread at a time. Whatever it cannot watch is left to scans."""

    def __init__(self, excludes: Excludes, follows_links: bool) -> None:
        self.trouble = ""  # why it does not hear everything
        self._excludes, self._follows_links = excludes, follows_links
        self._inotify: INotify | None = None
        self._places: dict[int, dict[bytes, bytes]] = {}  # by watch: each path and its origin
        self._visited: dict[int, dict[bytes, bytes]] = {}  # the same, of the scan that runs

    @property
    def descriptor(self) -> int | None:
        """It is readable once something has been touched."""
        return self._inotify.fileno() if self._inotify else None

    def begin_scan(self) -> None:
        self._visited, self.trouble = {}, ""

    def watch(self, origin: bytes, path: bytes) -> None:
        try:
            self._inotify = self._inotify or INotify(nonblocking=True)
            watch = self._inotify.add_watch(origin, _MASK)
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            return  # the scan says so
        except OSError as error:
            limit = _LIMITS.get(error.errno or 0)
            self.trouble = f"raise fs.inotify.{limit}" if limit else describe(error)
            return
        for places in (self._places, self._visited):
            places.setdefault(watch, {})[path] = origin

    def end_scan(self) -> None:
        """Stops watching what the scan did not come to."""
        for watch in self._places.keys() - self._visited.keys():
            with suppress(OSError):  # it went with its folder
                assert self._inotify
                self._inotify.rm_watch(watch)
        self._places, self._visited = self._visited, {}

    def collect(self) -> Heard:
        """All that has happened so far is in it, or lies in a new folder that is in it."""
        heard = Heard()
        for _ in range(_MAX_ROUNDS):
            folders: list[tuple[bytes, bytes]] = []
            for watch, mask, _, text in self._inotify.read(0) if self._inotify else ():
                heard.overflowed |= bool(mask & flags.Q_OVERFLOW)
                name = text and b"/" + os.fsencode(text)
                for path, origin in self._places.get(watch, {}).items():
                    if self._note(heard, path + name if name else path, mask):
                        folders.append((origin + name, path + name))
            if not folders:
                break
            self._watch_all(folders)
        return heard

    def _ignores(self, path: bytes, folder: bool) -> bool:
        return path.endswith(b"/" + STAGING_NAME) or self._excludes.matches(path, folder)

    def _note(self, heard: Heard, path: bytes, mask: int) -> bool:
        """True for a new folder."""
        folder = bool(mask & flags.ISDIR)
        if mask & flags.IGNORED or self._ignores(path, folder):
            return False
        heard.touched.add(path)
        if mask & (_CAME | _WENT) and (folder or self._follows_links):
            heard.replaced.add(path)
        if mask & _WENT:
            heard.written.discard(path)
        elif mask & (_WRITTEN | flags.MOVED_TO) and not folder:
            heard.written.add(path)
        return folder and bool(mask & _CAME)

    def _watch_all(self, folders: list[tuple[bytes, bytes]]) -> None:
        while folders:
            origin, path = folders.pop()
            self.watch(origin, path)
            with suppress(OSError), os.scandir(origin) as entries:
                for entry in entries:
                    inner = path + b"/" + entry.name
                    if entry.is_dir(follow_symlinks=False) and not self._ignores(inner, True):
                        folders.append((entry.path, inner))

    def close(self) -> None:
        if self._inotify:
            self._inotify.close()
