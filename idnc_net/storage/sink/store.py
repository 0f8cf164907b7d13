"""One incoming transfer on disk, from its manifest to its commit."""

import errno
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from idnc_net.errors import TransferError, describe
from idnc_net.protocol.blocks.blockmap import WANTS
from idnc_net.protocol.contracts.order import Start
from idnc_net.protocol.contracts.store import Store
from idnc_net.protocol.decoding.cache import Cache
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.messages import Offer, Phase
from idnc_net.storage.format import manifest, outline, records
from idnc_net.storage.format.journal import Journal
from idnc_net.storage.sink.assembly.assembler import Assembler, Context
from idnc_net.storage.sink.assembly.jobs import Jobs
from idnc_net.storage.sink.assembly.meta import MetaBlocks, Refetcher
from idnc_net.storage.sink.assembly.reading import (
    UNSIGNED,
    Manifest,
    OutlinedManifest,
    unpack_annex,
)
from idnc_net.storage.sink.destination import Destination
from idnc_net.storage.sink.staging import Keep
from idnc_net.storage.sink.targets import Target
from idnc_net.storage.sink.versions import Version, Versions
from idnc_net.text import printable

if TYPE_CHECKING:
    from idnc_net.keys.signing import Trust

# One call to a healthy disk takes less than this. A last sync may take far longer.
_STALLED_AFTER, _SYNC_STALLED_AFTER = 1.5, 15.0


class DiskStore(Store):
    """Everything that touches the disk runs in `workers`; `work` picks up the results."""

    def __init__(
        self,
        offer: Offer,
        destination: Destination,
        workers: Executor,
        *,
        reuse: Sequence[str] = (),
        trust: "Trust | None" = None,
        allow_older: bool = False,
        dry_run: bool = False,
        eager: bool = False,
    ) -> None:
        super().__init__()
        if offer.manifest_blocks > records.blocks_for(manifest.MAX_PACKED_BYTES, offer.block_size):
            raise TransferError(f"the manifest is over {manifest.MAX_PACKED_BYTES >> 20} MiB")
        if (offer.size or 0) > manifest.MAX_SIZE:
            raise TransferError(f"the transfer is over {manifest.MAX_SIZE >> 40} TiB")
        if offer.format > outline.FORMAT:
            raise TransferError(f"the transfer has format {offer.format}: upgrade this receiver")
        if offer.format < outline.FORMAT and trust is not None:
            raise TransferError(UNSIGNED)
        self._offer = offer
        self._destination = destination
        self._trust, self._allow_older = trust, allow_older
        self._jobs = Jobs(workers)
        self._meta = MetaBlocks(self, offer.block_size)
        places = [os.fsencode(path) for path in reuse]
        cache = self.cache = Cache(offer.block_size)
        self._context = Context(
            self, offer, cache, self._meta, Refetcher(self), self._jobs, places, dry_run, eager
        )
        self._manifest: Manifest | None = None
        self._target: Target | None = None
        self._assembler: Assembler | None = None
        # A stream cannot be resumed, so its part is of no use.
        self._keep = Keep.BINDING if offer.end is None else Keep.EVERYTHING
        self.blocks.fill(0, offer.manifest_blocks, WANTS)
        self._held = self._released = self._superseded = self._wants_annex = False
        self._start: Start | None = None

    @property
    def released(self) -> bool:
        return self._released

    def hold(self) -> None:
        self._held = True

    def proceed(self, start: Start, *, recheck: bool = False) -> None:
        self._held, self._start = False, start

    @property
    def _label(self) -> str:
        label = self._target.label if self._target else self._destination.place
        return printable(label or "the output")

    def _failure(self, error: OSError) -> TransferError:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            self._keep = Keep.BINDING  # partial data must not keep a disk full
        return TransferError(f"cannot write to {self._label}: {describe(error)}")

    def write(self, first: int, data: memoryview) -> None:
        if first < self._offer.data_start:
            described = (self._offer.data_start - first) * self._offer.block_size
            self._meta.write(first, data[:described])
            first, data = self._offer.data_start, data[described:]
        if data:
            assert self._assembler
            try:
                self._assembler.write(first, data)
            except OSError as error:
                raise self._failure(error) from error

    def read(self, block: int) -> Buffer:
        if block < self._offer.data_start:
            return self._meta.held[block]
        assert self._assembler
        try:
            return self._assembler.read(block)
        except OSError as error:
            raise self._failure(error) from error

    def work(self, now: float) -> bool:
        try:
            busy = self._step(now)
        except OSError as error:
            raise self._failure(error) from error
        finally:
            while self._target and self._target.notices:
                self.notices.append(self._target.notices.pop(0))
        patience = _SYNC_STALLED_AFTER if self.phase >= Phase.FINISHING else _STALLED_AFTER
        blocked = self._jobs.blocked_for(now) > patience
        # Reading a large manifest takes seconds too, and needs no disk.
        self.stalled = self._label if blocked and self._manifest else ""
        self.working = self._jobs.running
        return busy or self._jobs.result_waiting

    def _step(self, now: float) -> bool:
        self._jobs.collect()
        if self.phase >= Phase.FINISHING:
            return False
        if not self.accepted:
            if not self._jobs.running:
                self._await_manifest()
            return False
        assert self._assembler
        busy = self._assembler.work(now)
        if self._assembler.complete:
            self._commit()
        return busy

    def _await_manifest(self) -> None:
        if self._manifest:
            outlined = self._offer.format == outline.FORMAT
            annex = self._manifest.annex() if self._wants_annex else b""
            self.eligible = annex is not None
            if annex is not None and not self._held:
                self._jobs.start(
                    lambda: self._open((annex and unpack_annex(annex)) if outlined else None),
                    self._begin,
                )
            return
        count = self._offer.manifest_blocks
        if self.blocks.find(WANTS, 0, count) == count:
            record = self._meta.read(0, count)
            if (body := records.unpack(0, record)) is None:
                self._context.refetcher.reject(0, count)
            else:
                self._jobs.start(lambda: self._read_manifest(record, body), self._take_manifest)

    def _read_manifest(self, record: bytes, body: bytes) -> bool:
        """False if nothing in it is wanted."""
        if self._offer.format == outline.FORMAT:
            self._manifest = OutlinedManifest(self._context, record, body, self._trust)
        else:
            from idnc_net.storage.legacy.reading import FirstManifest  # seldom needed

            self._manifest = FirstManifest(self._context, body)
        self._wants_annex = self._manifest.has_annex and self._destination.wants_annex
        self._check_version(record=False)
        read = self._manifest
        replayable = bool(read.signer or self._context.eager)
        dating = read.created_ns, replayable, self._allow_older
        self._version = Version(records.digest(body), *dating, footprint=read.footprint)
        self._destination.check(read.entries, self._version)
        return self._wants_annex or self._destination.wants_any(read.entries)

    def _take_manifest(self, wanted: bool) -> None:
        assert self._manifest
        self._manifest.want_annex(self._wants_annex)
        self.revision += self._wants_annex
        if not wanted:
            self._finish(())

    def _check_version(self, *, record: bool) -> None:
        """Where a recording could be played back or a signature reused, age tells."""
        assert self._manifest
        if self._manifest.created_ns is None or not (self._manifest.signer or self._context.eager):
            return
        if ledger := self._destination.ledger(outline.top_names(self._manifest.entries)):
            versions = Versions(ledger[0], allow_older=self._allow_older)
            (versions.record if record else versions.check)(ledger[1], self._manifest.created_ns)

    def _open(self, annex: bytes | None) -> None:
        assert self._manifest
        offer, entries, dry_run = self._offer, self._manifest.entries, self._context.dry_run

        def identity() -> Journal:
            return Journal(records.digest(manifest.pack(entries)), offer.name, offer.block_size)

        self._check_version(record=False)
        self._target = self._destination.open(
            entries,
            offer.key,
            identity,
            annex,
            dry_run=dry_run,
            pulse=self._jobs.cancellation.beat,
            version=self._version._replace(start=self._start),
        )
        if self._target:
            if self._target.in_place and not dry_run:
                self._check_version(record=True)
            self._assembler = self._manifest.assembler(self._target)

    def _begin(self, _: None) -> None:
        assert self._manifest
        if not self._assembler:
            self._finish(())
            return
        self.accepted, self.signer = True, self._manifest.signer
        self.revision += 1
        if self._context.dry_run and self._offer.end is None:
            self._commit()
        else:
            self._assembler.begin()

    def _commit(self) -> None:
        if self._context.dry_run:
            self.phase, self.changed = Phase.DONE, False
            return

        def commit() -> tuple[str, ...]:
            assert self._target and self._assembler
            self._assembler.confirm()
            self._assembler.close(resumable=False)
            self._check_version(record=True)
            return self._target.commit()

        self.phase, self.unhurried = Phase.FINISHING, False
        self._jobs.start(commit, self._finish)

    def _finish(self, paths: tuple[str, ...]) -> None:
        if self._target and self._assembler:
            self.changed = self._assembler.wrote if self._target.in_place else self._target.changed
        self.paths, self.phase, self._keep = paths, Phase.DONE, Keep.NOTHING

    def close(self, *, superseded: bool = False) -> None:
        if not self._jobs.cancellation.is_set():
            self._superseded = superseded
            self._jobs.close(self._release)

    def _release(self) -> None:
        if self._assembler:
            with suppress(OSError):
                self._assembler.close(
                    self._keep == Keep.EVERYTHING and self.phase < Phase.FINISHING
                )
        if self._target:
            if self._superseded and self._target.staging:
                self._target.staging.unbind()
            self._target.close(self._keep)
        self._assembler = self._target = self._manifest = self.note_pinned = None
        self._meta.held.clear()
        self.cache = Cache(self._offer.block_size, 0)  # the memory goes, though the store may stay
        self._context = replace(self._context, cache=self.cache)
        self._released = True
