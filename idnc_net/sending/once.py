"""`send`: one transfer, from its scan to its summary."""

import asyncio
import io
import os
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, aclosing, closing, suppress
from typing import IO, cast

from idnc_net.errors import IncompleteError, UsageError
from idnc_net.events import Event, Scanning, Summary
from idnc_net.net.workers import in_thread
from idnc_net.options import PathName, SendOptions, keywords_of
from idnc_net.sending.file_objects import FileObjectPipe
from idnc_net.sending.setup import Payload, Setup
from idnc_net.sending.tasks import race
from idnc_net.sending.two_way import TwoWaySender
from idnc_net.storage.disk import Cancellation
from idnc_net.storage.source.scan import Tree, scan

_STDIN = 0

Sendable = PathName | Iterable[PathName] | IO[bytes]


def _names(paths: Sendable) -> list[PathName]:
    if isinstance(paths, io.TextIOBase):
        raise UsageError("a file object must be open in binary mode")
    if hasattr(paths, "read"):
        return ["-"]
    names = [paths] if isinstance(paths, str | bytes | os.PathLike) else list(paths)
    if not all(isinstance(name, str | bytes | os.PathLike) for name in names):
        raise UsageError("what is sent must be paths, or one binary file object")
    return [os.fsdecode(name) if isinstance(name, bytes) else name for name in names]


def _emit_from_threads(options: SendOptions) -> Callable[[Event], None]:
    loop = asyncio.get_running_loop()

    def emit(event: Event) -> None:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(options.emit, event)

    return emit


class Sending:
    """One run of `send`, for a caller that may want to cut the wait for receivers short."""

    def __init__(self, paths: Sendable, options: SendOptions) -> None:
        names = self._names = _names(paths)
        if len(names) > 1 and ("-" in names or options.name):
            raise UsageError("standard input, or a path with a new name, must be sent alone")
        if options.dry_run and names == ["-"]:
            raise UsageError("a dry run cannot compare standard input: it would use the input up")
        if names == ["-"] and options.copy_unsafe_links:
            raise UsageError("--copy-unsafe-links does not go with a stream, which has no links")
        if options.settle is not None:
            raise UsageError("--settle works only with --watch")
        if options.image and (len(names) != 1 or names == ["-"]):
            raise UsageError("--image takes one file or disk")
        self._file = cast(IO[bytes], paths) if hasattr(paths, "read") else None
        self._options, self._setup = options, Setup(options)
        self._setup.find_interfaces()
        self._sender = None if options.one_way else TwoWaySender(self._setup)

    def start_now(self) -> None:
        """Start with the receivers that have joined, if any has."""
        if self._sender:
            self._sender.start_now()

    async def run(self) -> Summary:
        listed_at = time.monotonic()
        if self._options.image:
            summary = await self._send_image(listed_at)
        elif self._file is None:
            payload = _STDIN if self._names == ["-"] else await self._scan()
            summary = await self._send(payload, listed_at)
        else:
            with closing(FileObjectPipe(self._file)) as pump:
                summary = await race(self._send(pump.descriptor, listed_at), pump.run())
        if not summary.ok:
            raise IncompleteError(summary)
        return summary

    async def _send_image(self, listed_at: float) -> Summary:
        from idnc_net.imaging.source import Image  # seldom needed

        options, emit = self._options, _emit_from_threads(self._options)
        with closing(Image(os.fspath(self._names[0]), options.name, emit)) as image:
            tree = await in_thread(image.prepare, attributes=options.attributes)
            return await self._send(tree, listed_at)

    async def _scan(self) -> Tree:
        options, emit = self._options, _emit_from_threads(self._options)
        cancellation = Cancellation()
        try:
            tree = await in_thread(
                scan,
                self._names,
                options.name,
                exclude=options.excludes,
                copy_unsafe_links=options.copy_unsafe_links,
                attributes=options.attributes,
                progress=lambda entries, size: emit(Scanning(entries, size)),
                cancellation=cancellation,
            )
        finally:
            cancellation.set()
        for notice in tree.notices:
            options.emit(notice)
        self._setup.warn_skipped(tree.skipped)
        return tree

    async def _send(self, payload: Payload, listed_at: float) -> Summary:
        self._setup.warn_if_slow()
        interfaces, sender = self._setup.find_interfaces(), self._sender
        if not sender:  # imported only here, which shortens every other start
            from idnc_net.sending.one_way import OneWayTransfer

            return await OneWayTransfer(self._setup).run(payload, interfaces)
        async with aclosing(sender):
            with ExitStack() as resources:
                driver = sender.connect(resources, interfaces)
                transfer = await sender.offer(payload, listed_at)
                await race(driver.run(until=lambda: bool(transfer.summary)), sender.follow_fleet())
        assert transfer.summary
        return transfer.summary


@keywords_of(SendOptions)
async def send(paths: Sendable, options: SendOptions) -> Summary:
    """Multicast files and folders, or a stream: a binary file object, or "-" for standard input.

    The keywords are `idnc-send`'s flags. Returns once every receiver has a verified copy, and
    raises IncompleteError if one has not.
    """
    return await Sending(paths, options).run()
