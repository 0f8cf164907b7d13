"""`watch`: a sender that stays up, and offers each new version of a folder.

Three things change under it, and a task follows each: the folder, the network and the file of
hosts. A version that comes while there is no network waits for one.
"""

import asyncio
import os
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, aclosing, closing, suppress
from typing import NoReturn

from idnc_net.errors import IdncError, UsageError
from idnc_net.events import Notice
from idnc_net.net.interfaces import Interface, NoInterfaceError
from idnc_net.net.workers import in_thread
from idnc_net.options import PathName, SendOptions, keywords_of
from idnc_net.sending.setup import Setup, read_hosts
from idnc_net.sending.tasks import forever, race
from idnc_net.sending.two_way import TwoWaySender
from idnc_net.storage.source.scan import Tree
from idnc_net.watching.folder import FolderWatcher

# The network is looked at this often, and so is whatever has failed.
_RETRY_PERIOD = 1.0
# The file of hosts is read this often. Two reads must agree, since an editor may be half way.
_HOSTS_PERIOD = 0.4


def _shape(interfaces: Iterable[Interface]) -> set[tuple[int, int]]:
    return {(interface.index, interface.mtu) for interface in interfaces}


def _refuse_status_inside(folder: PathName, status: PathName | None) -> None:
    if status is not None:
        top = os.path.join(os.path.realpath(folder), "")
        if os.path.realpath(status).startswith(top):
            raise UsageError("--status must lie outside the watched folder: it would never rest")


class Daemon:
    """Once it is made, the settings are known to be good."""

    def __init__(self, folder: PathName, options: SendOptions) -> None:
        if not os.path.isdir(folder):
            raise UsageError(f"cannot watch {os.fspath(folder)}: it is not a folder")
        if options.image:
            raise UsageError("--image does not go with --watch: it sends one disk, once")
        if options.dry_run:
            raise UsageError("--dry-run does not go with --watch: send the folder once instead")
        _refuse_status_inside(folder, options.status)
        self._options, self._setup = options, Setup(options, standing=True)
        with suppress(NoInterfaceError):  # the network may come up later
            self._setup.find_interfaces()
        self._sender = None if options.one_way else TwoWaySender(self._setup)
        self._watcher = FolderWatcher(folder, options)
        self._newest: tuple[Tree, float] | None = None  # and when it was listed
        self._unoffered = asyncio.Event()
        self._troubles: dict[str, str] = {}

    async def run(self) -> None:
        self._setup.warn_if_slow()
        with closing(self._watcher):
            if not (sender := self._sender):
                await race(self._follow_folder(), self._serve_one_way())
                return
            async with aclosing(sender):
                others = self._follow_folder(), self._follow_hosts(sender), sender.follow_fleet()
                await race(self._serve(sender), *others)

    async def _complain(self, subject: str, error: IdncError) -> None:
        """Each trouble is told once, for as long as it lasts."""
        if self._troubles.get(subject) != str(error):
            self._troubles[subject] = str(error)
            self._options.emit(Notice("watch_error", str(error)))
        await asyncio.sleep(_RETRY_PERIOD)

    async def _follow_folder(self) -> NoReturn:
        skipped: set[str] = set()
        while True:
            try:
                tree = await self._watcher.next_tree()
            except IdncError as error:
                if not self._newest:
                    raise
                await self._complain("folder", error)  # it may come back
                continue
            self._troubles.pop("folder", None)
            self._setup.warn_skipped([each for each in tree.skipped if each not in skipped])
            self._newest, skipped = (tree, time.monotonic()), set(tree.skipped)
            self._unoffered.set()

    async def _next_version(self) -> tuple[Tree, float]:
        await self._unoffered.wait()
        self._unoffered.clear()
        assert self._newest
        return self._newest

    def _offer_again(self) -> None:
        if self._newest:
            self._unoffered.set()

    async def _follow_hosts(self, sender: TwoWaySender) -> NoReturn:
        serving = seen = self._setup.hosts
        if not isinstance(self._options.hosts, str | os.PathLike):
            await forever()
        while True:
            await asyncio.sleep(_HOSTS_PERIOD)
            try:
                before, seen = seen, await in_thread(read_hosts, self._options)
            except IdncError as error:
                if not seen:
                    await self._complain("hosts", UsageError(f"{error}; the last list still holds"))
                seen = ()
                continue
            self._troubles.pop("hosts", None)
            if serving != seen == before:
                sender.set_hosts(serving := seen)
                self._options.emit(Notice("hosts", f"the --hosts file now lists {len(seen)}"))

    async def _network_changed(self, interfaces: Sequence[Interface]) -> None:
        while True:
            await asyncio.sleep(_RETRY_PERIOD)
            with suppress(UsageError, OSError):  # there is nowhere better to go
                if _shape(self._setup.find_interfaces()) != _shape(interfaces):
                    if self._sender:
                        self._sender.supersede_all()
                    return

    async def _serve(self, sender: TwoWaySender) -> NoReturn:
        while True:
            with ExitStack() as resources:
                try:
                    interfaces = self._setup.find_interfaces()
                    driver = sender.connect(resources, interfaces)
                except UsageError as error:
                    await self._complain("network", error)
                    continue
                self._troubles.pop("network", None)
                self._offer_again()
                await race(driver.run(), self._offer_all(sender), self._network_changed(interfaces))

    async def _offer_all(self, sender: TwoWaySender) -> NoReturn:
        while True:
            try:
                transfer = await sender.offer(*await self._next_version())
            except IdncError as error:
                await self._complain("content", error)
            else:
                self._troubles.pop("content", None)
                await race(sender.ended(transfer), self._unoffered.wait())
                if self._unoffered.is_set():
                    continue
                if not transfer.source_changed:
                    await asyncio.sleep(_RETRY_PERIOD)
            self._watcher.suspect()

    async def _serve_one_way(self) -> NoReturn:
        from idnc_net.sending.one_way import OneWayTransfer

        async def retire_when_outdated() -> NoReturn:
            await race(self._unoffered.wait(), self._network_changed(interfaces))
            transfer.retire()
            self._offer_again()
            await forever()

        while True:
            tree, _ = await self._next_version()
            try:
                interfaces, transfer = self._setup.find_interfaces(), OneWayTransfer(self._setup)
                summary = await race(transfer.run(tree, interfaces), retire_when_outdated())
            except IdncError as error:
                await self._complain("network", error)
            else:
                self._troubles.pop("network", None)
                await asyncio.sleep(0 if summary.ok else _RETRY_PERIOD)
            if not self._unoffered.is_set():
                self._watcher.suspect()


@keywords_of(SendOptions)
async def watch(folder: PathName, options: SendOptions) -> None:
    """Keep every receiver's copy of a folder up to date, until cancelled."""
    await Daemon(folder, options).run()
