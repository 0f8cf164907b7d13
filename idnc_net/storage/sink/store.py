"""One incoming transfer on disk, from its manifest to its commit."""

import errno
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import replace
from typing import Any

from idnc_net.errors import TransferError, describe
from idnc_net.protocol.contracts import Store
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.messages import Offer, Phase
from idnc_net.storage.disk import Cancellation
from idnc_net.storage.format import manifest, records
from idnc_net.storage.format.journal import Journal
from idnc_net.storage.format.layout import Layout
from idnc_net.storage.sink.assembler import Assembler, Context
from idnc_net.storage.sink.catalog import Catalog, Refetcher
from idnc_net.storage.sink.chunked import ChunkedAssembler
from idnc_net.storage.sink.destination import Destination
from idnc_net.storage.sink.ordered import OrderedAssembler
from idnc_net.storage.sink.staging import Keep
from idnc_net.storage.sink.targets import Target
from idnc_net.text import printable


class DiskStore(Store):
    """Slow steps run in `workers`, one at a time; `work` picks up their results."""

    def __init__(self, offer: Offer, destination: Destination, workers: Executor) -> None:
        super().__init__()
        self._offer = offer
        self._destination = destination
        self._workers = workers
        self._refetcher = Refetcher(self)
        self._catalog: Catalog | None = Catalog(offer, self, self._refetcher)
        self._cancellation = Cancellation()
        self._job: tuple[Future[Any], Callable[[Any], None]] | None = None
        self._target: Target | None = None
        self._assembler: Assembler | None = None
        # A stream cannot be resumed, so its part is of no use.
        self._keep = Keep.BINDING if offer.end is None else Keep.EVERYTHING

    def _failure(self, error: OSError) -> TransferError:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            self._keep = Keep.BINDING  # partial data must not keep a disk full
        where = printable(self._target.label) if self._target else "the output"
        return TransferError(f"cannot write to {where}: {describe(error)}")

    def write(self, first: int, data: memoryview) -> None:
        if first < self._offer.data_start:
            assert self._catalog
            described = (self._offer.data_start - first) * self._offer.block_size
            self._catalog.write(first, data[:described])
            first, data = self._offer.data_start, data[described:]
        if data:
            assert self._assembler
            try:
                self._assembler.write(first, data)
            except OSError as error:
                raise self._failure(error) from error

    def read(self, block: int) -> Buffer:
        if block < self._offer.data_start:
            assert self._catalog
            return self._catalog.read(block)
        assert self._assembler
        try:
            return self._assembler.read(block)
        except OSError as error:
            raise self._failure(error) from error

    def work(self, now: float) -> bool:
        try:
            return self._step(now) or bool(self._job and self._job[0].done())
        except OSError as error:
            raise self._failure(error) from error

    def _offload(self, function: Callable[[], Any], then: Callable[[Any], None]) -> None:
        self._job = self._workers.submit(function), then

    def _step(self, now: float) -> bool:
        assert self._catalog
        if self._job and self._job[0].done():
            (future, then), self._job = self._job, None
            then(future.result())
        if self.phase >= Phase.FINISHING:
            return False
        if self._assembler is None:
            if not self._job and (packed := self._catalog.manifest()) is not None:
                self._offload(lambda: self._accept(packed), self._begin)
            return False
        busy = self._assembler.work(now)
        if self._assembler.complete:
            assert self._target
            self.phase = Phase.FINISHING
            self._offload(self._target.commit, self._finish)
        return busy

    def _accept(self, packed: bytes) -> tuple[Layout, Journal]:
        offer = self._offer
        layout = Layout(manifest.unpack(packed), offer.block_size, offer.manifest_blocks)
        if replace(layout.offer(), name=offer.name) != offer:
            raise TransferError("refused the manifest: it does not agree with the announcement")
        identity = Journal(records.digest(packed), offer.name, offer.block_size)
        self._target = self._destination.open(layout.entries, offer.key, lambda: identity)
        return layout, identity

    def _begin(self, accepted: tuple[Layout, Journal]) -> None:
        assert self._catalog
        layout, target = accepted[0], self._target
        if target is None:
            self._finish(())
            return
        self._catalog.want_all()
        self.accepted = True
        self.revision += 1
        context = Context(
            self,
            *accepted,
            self._catalog,
            self._refetcher,
            target,
            self._cancellation,
            self._offload,
        )
        in_order = target.files and (layout.stream or not target.seekable)
        self._assembler = OrderedAssembler(context) if in_order else ChunkedAssembler(context)

    def _finish(self, paths: tuple[str, ...]) -> None:
        self.paths, self.phase, self._keep = paths, Phase.DONE, Keep.NOTHING

    def close(self) -> None:
        if self._cancellation.is_set():
            return
        self._cancellation.set()
        if self._job:
            self._job[0].add_done_callback(lambda _: self._release())
        else:
            self._release()

    def _release(self) -> None:
        if self._assembler and self._keep == Keep.EVERYTHING:
            with suppress(OSError):
                self._assembler.suspend()
        if self._target:
            self._target.close(self._keep)
        self._assembler = self._target = self._catalog = self._job = None
