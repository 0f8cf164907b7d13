"""Decides when a watched folder has a new version, and what is in it.

inotify tells when each path was touched, and a scan runs once some change has been left alone for
a moment. A version is the folder as of that moment ago: whatever was touched since, of any kind,
is withheld, and so is a file that someone has open for writing. So nothing overtakes a change that
was complete before it.

Slow scans find what inotify cannot see, such as another host's writes to a share. Such a change
counts from the scan that found it.
"""

import logging
import os
import time
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import Protocol

from idnc_net.errors import UsageError
from idnc_net.events import Notice
from idnc_net.storage import writers
from idnc_net.storage.disk import Cancellation, closing
from idnc_net.storage.source.origin import Origin
from idnc_net.storage.source.scan import Tree, Visit
from idnc_net.storage.source.watched import cut
from idnc_net.storage.source.watched.changes import Changes
from idnc_net.storage.source.watched.copies import add_copies
from idnc_net.storage.source.watched.cut import States
from idnc_net.storage.source.watched.listener import Listener
from idnc_net.storage.source.watched.presence import Presence
from idnc_net.text import printable

_log = logging.getLogger(__name__)

# A change counts as complete after this long. It outlasts the pauses of most writers.
QUIET = 0.7
# The changes of so many further seconds are waited for, to share a version with the first.
_GATHER = 0.3
# No receiver gains from more versions than one in this time. It is also the least between scans.
_PERIOD = 1.0
# Slow scans take this share of a core: more where they are all that finds some changes.
_SCAN_SHARE, _ONLY_SCANS_SHARE = 0.003, 0.014
# They also take at most this share of the time, which on a share is mostly the server's.
_SCAN_TIME_SHARE = 0.1
# A scan that finds new changes may have passed earlier ones, so a version waits for so many more.
_MAX_EXTRA_SCANS = 2
# Removals wait until no more follow, in case the whole folder is going, but only for this long.
_MAX_REMOVING = 60.0
# A file that is written for this long without a rest is named, and so many of them at most.
_RESTLESS, _MAX_NAMED = 5.0, 100


class Scan(Protocol):
    def __call__(self, *, visit: Visit, cancellation: Cancellation) -> Tree: ...


def _open_for_writing(origin: Origin) -> bool:
    with suppress(OSError), closing(os.open(origin.path, os.O_RDONLY | os.O_NONBLOCK)) as file:
        if writers.has_writer(file):
            return not _refuses_every_lease(os.path.dirname(origin.path))
    return False


def _refuses_every_lease(folder: bytes) -> bool:
    """As some shares do. It is tried on a file that has no name."""
    with suppress(OSError):
        with closing(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o600)) as writer:
            reader = os.open(f"/proc/self/fd/{writer}", os.O_RDONLY)
        with closing(reader):
            return bool(writers.has_writer(reader))
    return False


class Settler:
    """For one worker thread at a time. With `settle`, all of the folder must rest that long."""

    def __init__(
        self,
        folder: str,
        scan: Scan,
        listener: Listener,
        settle: float | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.cancellation = Cancellation()
        self.notices: list[Notice] = []  # for the caller to take
        self._folder, self._scan, self._listener, self._clock = folder, scan, listener, clock
        self._whole, self._quiet = bool(settle), max(QUIET, settle or 0.0)
        self._presence, self._changes = Presence(folder), Changes()
        self._seen: States = {}
        self._settled: dict[bytes, Origin] = {}
        self._open: dict[bytes, Origin] = {}
        self._offered, self._offered_states = Tree(), States()
        self._suspected = self._told_trouble = False
        self._named: set[bytes] = set()
        self._glance: object = None
        self._scanned_at = self._rests_until = self._slow_scan_at = self._glance_at = -inf
        self._removing_since = inf
        self._extra_scans = 0

    def poll(self, suspected: bool = False) -> Tree | None:
        """A new version, if one is due. Once `suspected`, the next is given even if it is equal."""
        if suspected:
            self._suspected, self._slow_scan_at = True, -inf
        self._listen()
        self._name_restless()
        if not self._scan_is_due(self._clock()):
            return None
        try:
            return self._look()
        except UsageError:
            self._presence.forget()
            self._slow_scan_at = -inf
            raise

    @property
    def idle(self) -> bool:
        """No change is waiting to settle."""
        return not (self._suspected or self._changes.times())

    def _listen(self) -> None:
        heard = self._listener.collect()
        self._changes.hear(heard, self._clock())
        if heard.overflowed:
            _log.debug("inotify has dropped events, so the folder is scanned")
            self._slow_scan_at = -inf

    def _name_restless(self) -> None:
        for path, since in self._changes.writing.items():
            last = self._clock() if path in self._open else self._changes.changed_at(path)
            restless = last - since > max(_RESTLESS, self._quiet)
            if restless and path not in self._named and len(self._named) < _MAX_NAMED:
                self._named.add(path)
                name = printable(os.path.join(os.fsencode(self._folder), path.partition(b"/")[2]))
                waits = "the whole folder waits" if self._whole else "it waits"
                message = f"{name} is still being written, so {waits}; --exclude leaves it out"
                self.notices.append(Notice("unsettled", message))

    def _scan_is_due(self, now: float) -> bool:
        if now - self._glance_at >= _PERIOD:
            self._glance_at, before, self._glance = now, self._glance, self._presence.glance()
            if before != self._glance:
                self._slow_scan_at = -inf
        if now < self._rests_until:
            return False
        # Neither a log that is still open nor one on a share is worth a scan each time it grows.
        for path, origin in () if self._whole else self._open.items():
            if -inf < self._changes.changed_at(path) <= now - QUIET and _open_for_writing(origin):
                self._changes.drop(path)
        times = self._changes.times(found_except=self._named) or [inf]
        last = max(times) if self._whole else min(max(times), min(times) + _GATHER)
        return now >= min(last + self._quiet, self._slow_scan_at)

    def _look(self) -> Tree | None:
        began, cpu = self._clock(), time.thread_time()
        self._presence.lost_mounts()
        self._listener.begin_scan()
        tree = self._scan(visit=self._listener.watch, cancellation=self.cancellation)
        self._presence.withhold_absent(tree)
        self._listen()
        self._listener.end_scan()
        moment, version = began - self._quiet, None
        surprise = self._compare(tree)
        self._scanned_at, self._rests_until = began, -inf
        self._extra_scans = self._extra_scans + 1 if surprise > moment else 0
        if 0 < self._extra_scans <= _MAX_EXTRA_SCANS:
            self._rests_until = surprise + QUIET
        else:
            if version := self._version(tree, moment):
                self._rests_until = began + _PERIOD
            self._changes.forget_until(moment)
        self._plan_scans(tree, self._clock() - began, time.thread_time() - cpu)
        return version

    def _plan_scans(self, tree: Tree, seconds: float, cpu: float) -> None:
        now, trouble = self._clock(), self._listener.trouble
        share = _SCAN_SHARE if tree.local and not trouble else _ONLY_SCANS_SHARE
        self._slow_scan_at = now + max(_PERIOD, cpu / share, seconds / _SCAN_TIME_SHARE)
        self._rests_until = max(self._rests_until, now + max(_GATHER, seconds))
        if trouble and not self._told_trouble:
            self._told_trouble = True
            message = f"inotify cannot watch all of {printable(self._folder)}: {trouble}"
            self.notices.append(Notice("slow_watch", f"{message}. Changes are found later"))

    def _compare(self, tree: Tree) -> float:
        """Dates the changes that inotify has not told of. Returns that date, if any is new."""
        changes, now, states = self._changes, self._clock(), cut.states_of(tree)
        differing = [path for path, state in states.items() if state != self._seen.get(path)]
        differing += self._seen.keys() - states.keys()
        found = [p for p in differing if not self._seen or changes.heard_at(p) < self._scanned_at]
        new = any(changes.changed_at(path) == -inf and path not in self._open for path in found)
        files = [path for path in found if path in tree.origins]
        # Until its file system's clock has ticked, a file could change again unseen.
        ticks = (writers.clock_tick(tree.origins[path].signature[2]) for path in files)
        found_at = now + max(0.0, max(ticks, default=0.0) - QUIET)
        if not self._seen and tree.local:
            found_at -= max(0, time.time_ns() - tree.changed_ns) / 1e9
        for path in found:
            changes.find(path, found_at)
        changes.writing = dict.fromkeys(files, now) | changes.writing
        self._seen = states
        self._named &= states.keys()
        return found_at if new else -inf

    def _settle_files(self, tree: Tree, unsettled: set[bytes]) -> None:
        """Finds the open files, and gives the others the marks of their last writes."""
        settled, self._open, changes = {}, {}, self._changes
        for path, origin in tree.origins.items():
            if path in unsettled:
                if _open_for_writing(origin):
                    self._open[path] = origin
                continue
            old, heard_at = self._settled.get(path), changes.heard_at(path)
            mark = int(heard_at * 1e9) if heard_at > -inf else old.write_mark if old else 0
            origin = origin._replace(write_mark=mark) if mark else origin
            if origin != old and _open_for_writing(origin):
                self._open[path] = origin
            else:
                settled[path] = tree.origins[path] = origin
        self._settled = settled
        unsettled.update(self._open)
        changes.writing = {
            path: changes.writing.get(path, self._clock())
            for path in unsettled
            if path in tree.origins
        }

    def _version(self, tree: Tree, moment: float) -> Tree | None:
        changes, offered = self._changes, self._offered
        unsettled = {path for path in self._seen if changes.changed_at(path) > moment}
        self._settle_files(tree, unsettled)
        if self._whole and (unsettled or max(changes.times(), default=-inf) > moment):
            return None
        in_place = {path for path in unsettled if changes.replaced_at(path) <= moment}
        unsettled -= cut.keep_folders(tree, offered, in_place) if in_place else set()
        if tree.entries[0].path in unsettled:
            return None
        tree = cut.without(tree, unsettled)
        states = cut.states_of(tree) if in_place or unsettled else self._seen
        add_copies(tree.origins, offered.origins, self.cancellation)
        news = [p for p, state in states.items() if state != self._offered_states.get(p)]
        news += [p for p, new in tree.origins.items() if _rewritten(offered.origins.get(p), new)]
        last_news = max(map(changes.changed_at, news), default=-inf)
        removed = self._hold_removals(tree, moment, last_news)
        if not (news or removed or self._suspected):
            return None
        _log.debug(
            "a new version: %d changed, %d removed, %d withheld",
            *(len(news), len(removed), len(tree.extras.withheld)),
        )
        self._offered, self._offered_states, self._suspected = tree, states, False
        return tree

    def _hold_removals(self, tree: Tree, moment: float, last_news: float) -> set[bytes]:
        """Withholds the removals that must wait, and returns the others."""
        known = self._offered_states.keys() | self._offered.extras.withheld
        gone = known - self._seen.keys() - tree.extras.withheld
        times = {path: self._changes.changed_at(path) for path in gone}
        until = moment
        if any(at > moment for path, at in times.items() if path in self._offered_states):
            self._removing_since = min(self._removing_since, moment)
            if moment - self._removing_since < _MAX_REMOVING:
                until = last_news
        else:
            self._removing_since = inf
        removed = {path for path, at in times.items() if at <= until and until > -inf}
        tree.extras.withheld |= gone - removed
        return removed

    def close(self) -> None:
        self._listener.close()


def _rewritten(old: Origin | None, new: Origin) -> bool:
    """Whether a write was heard of, and no copies show that it changed nothing."""
    if old is None or old.write_mark == new.write_mark:
        return False
    return old.copy is None or old.copy != new.copy
