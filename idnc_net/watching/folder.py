"""Turns a folder that keeps changing into a series of versions."""

import asyncio
import os
import threading
from contextlib import ExitStack
from functools import partial

from idnc_net.net.workers import Workers, in_thread
from idnc_net.options import PathName, SendOptions
from idnc_net.storage.source.scan import Tree, read_excludes, scan
from idnc_net.storage.source.watched.listener import Listener
from idnc_net.storage.source.watched.settler import Settler

# inotify's events are taken this often, which lets the kernel merge those of a busy writer.
_POLL_PERIOD = 0.1
# While nothing happens, only slow scans and changes of mounts need a turn.
_IDLE_PERIOD = 0.5


class FolderWatcher:
    def __init__(self, folder: PathName, options: SendOptions) -> None:
        look = partial(
            scan,
            [folder],
            options.name,
            lenient=True,
            exclude=options.excludes,
            copy_unsafe_links=options.copy_unsafe_links,
            attributes=options.attributes,
        )
        self._listener = Listener(read_excludes(options.excludes), options.copy_unsafe_links)
        self._settler = Settler(os.fspath(folder), look, self._listener, options.settle)
        self._emit = options.emit
        self._turn = threading.Lock()  # a cancelled poll may still be running
        self._suspected = False
        self._stirred = asyncio.Event()

    async def next_tree(self) -> Tree:
        """Waits until the folder has settled into a state other than the one last returned.

        Raises UsageError while the folder cannot be read. It may come back, so call again.
        """
        while True:
            suspected, self._suspected = self._suspected, False
            try:
                tree = await in_thread(self._poll, suspected)
            except asyncio.CancelledError:  # that poll may have taken a version
                self._suspected = True
                raise
            while self._settler.notices:
                self._emit(self._settler.notices.pop(0))
            if tree:
                return tree
            await (self._doze() if self._settler.idle else asyncio.sleep(_POLL_PERIOD))

    async def _doze(self) -> None:
        loop, descriptor = asyncio.get_running_loop(), self._listener.descriptor
        await asyncio.sleep(_POLL_PERIOD)  # excluded files may be written all the time
        with ExitStack() as stack:
            stack.callback(loop.call_later(_IDLE_PERIOD, self._stirred.set).cancel)
            if descriptor is not None:
                loop.add_reader(descriptor, self._stirred.set)
                stack.callback(loop.remove_reader, descriptor)
            await self._stirred.wait()
        self._stirred.clear()

    def _poll(self, suspected: bool) -> Tree | None:
        with self._turn:
            return self._settler.poll(suspected)

    def suspect(self) -> None:
        """The last tree could not be sent as it was. `next_tree` gives one even if it is equal."""
        self._suspected = True
        self._stirred.set()

    def close(self) -> None:
        """Ends a scan at once. A stuck disk is not waited for."""
        self._settler.cancellation.set()
        Workers(lambda: None).submit(self._close)

    def _close(self) -> None:
        with self._turn:
            self._settler.close()
