"""Turns a folder that keeps changing into a series of versions."""

import asyncio

from idnc_net.options import PathName, SendOptions
from idnc_net.storage.source.scan import Tree
from idnc_net.storage.source.stable_scan import StableScanner, contents

# A file counts as fully written once two scans this far apart agree, and nobody has it open.
SCAN_PERIOD = 1.0


class FolderWatcher:
    def __init__(self, folder: PathName, options: SendOptions) -> None:
        self._scanner = StableScanner(folder, options.name, options.excludes)
        self._offered: object = None
        self._scanned = False

    async def next_tree(self) -> Tree:
        """Waits until the folder has settled into a state other than the one last returned.

        Raises UsageError while the folder cannot be read. It may come back, so call again.
        """
        while True:
            if self._scanned:
                await asyncio.sleep(SCAN_PERIOD)
            first, self._scanned = not self._scanned, True
            tree = await asyncio.to_thread(self._scanner.scan)
            if not first and contents(tree) != self._offered:
                self._offered = contents(tree)
                return tree

    def suspect(self) -> None:
        """The last tree could not be sent as it was. `next_tree` gives one even if it is equal."""
        self._offered = None

    def close(self) -> None:
        """It holds nothing open."""
