"""Notices writes on tmpfs, where one through a mapping may change no time.

A writer either has the file open or mapped still, which a lease tells, or it has closed it. That
ends the file's one-shot inotify watch, and a new watch gets a new number. So while nobody is
writing and the number is the same, nothing was written.
"""

import threading
from contextlib import suppress
from pathlib import Path

from inotify_simple import INotify, flags

from idnc_net.storage import writers

# Of the watches that the kernel allows a user. Other programs need theirs too.
_SHARE = 4


class WriteWatches:
    """Any thread may use it. It takes no descriptor until it is needed."""

    def __init__(self) -> None:
        self._inotify: INotify | None = None
        self._live: set[int] = set()
        self._limit = self._restarts = 0
        self._lock = threading.Lock()

    def token(self, descriptor: int) -> int | None:
        """A number that any write will change. None if there is a writer, or no watch is left."""
        if writers.has_writer(descriptor) is not False:
            return None
        with self._lock, suppress(OSError, ValueError):
            if not self._inotify:
                self._limit = int(Path("/proc/sys/fs/inotify/max_user_watches").read_text())
                self._inotify, self._restarts = INotify(), self._restarts + 1
            path, inotify = f"/proc/self/fd/{descriptor}", self._inotify
            watch = inotify.add_watch(path, flags.CLOSE_WRITE | flags.ONESHOT)
            if watch in self._live or self._admit(inotify, watch):
                return self._restarts << 32 | int(watch)
        return None

    def _admit(self, inotify: INotify, watch: int) -> bool:
        self._live.add(watch)
        ended = {event.wd for event in inotify.read(timeout=0)}
        if -1 in ended:  # the queue has overflowed, so the count is lost
            self.close()
            return False
        self._live -= ended
        if len(self._live) > self._limit // _SHARE:
            self._live.discard(watch)
            inotify.rm_watch(watch)
        return watch in self._live

    def close(self) -> None:
        if inotify := self._inotify:
            self._inotify, self._live = None, set()
            inotify.close()

    __del__ = close
