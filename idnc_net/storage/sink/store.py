"""One incoming transfer on disk, from its manifest to its commit."""

import enum
import errno
import logging
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from idnc_net.errors import TransferError, describe
from idnc_net.events import Notice
from idnc_net.protocol.blocks.blockmap import WANTS
from idnc_net.protocol.contracts.order import Start
from idnc_net.protocol.contracts.store import (
    CommitWitness,
    ReportOutdated,
    Store,
    StoreEvent,
    StoreStatus,
)
from idnc_net.protocol.decoding.cache import Cache
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.messages import Offer, Phase
from idnc_net.storage import devices
from idnc_net.storage.disk import closing
from idnc_net.storage.format import manifest, outline, records
from idnc_net.storage.format.journal import Journal
from idnc_net.storage.sink.assembly.assembler import Assembler, Context
from idnc_net.storage.sink.assembly.framed import FramedAssembler
from idnc_net.storage.sink.assembly.jobs import Jobs
from idnc_net.storage.sink.assembly.meta import MetaBlocks, Refetcher
from idnc_net.storage.sink.assembly.reading import (
    UNSIGNED,
    Manifest,
    OutlinedManifest,
)
from idnc_net.storage.sink.destination import Declined, Destination
from idnc_net.storage.sink.ending import CheckedCopy, Ending
from idnc_net.storage.sink.planning.memory import ChunkMemory
from idnc_net.storage.sink.staging import Keep
from idnc_net.storage.sink.targets import Target
from idnc_net.storage.sink.versions import Version
from idnc_net.text import printable

if TYPE_CHECKING:
    from idnc_net.keys.signing import Trust

_log = logging.getLogger(__name__)
# One call to a healthy disk takes less than this. A last sync may take far longer.
_STALLED_AFTER, _SYNC_STALLED_AFTER = 1.5, 15.0


class _Stage(enum.IntEnum):
    MANIFEST = enum.auto()
    ANNEX = enum.auto()
    ELIGIBLE = enum.auto()  # it opens its target, unless it is held
    ASSEMBLING = enum.auto()
    CHECKING = enum.auto()
    COMMITTING = enum.auto()
    DONE = enum.auto()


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
        read_back: bool = True,
        memory: ChunkMemory | None = None,
        witness: CommitWitness | None = None,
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
        self._offer, self._destination = offer, destination
        self._trust, self._allow_older, self._dry_run = trust, allow_older, dry_run
        self._reads_back, self._witness = read_back, witness
        self._ending: Ending | None = None
        self._jobs = Jobs(workers)
        self._events: deque[StoreEvent] = deque()
        self._meta = MetaBlocks(self.blocks, offer.block_size)
        cache = self.cache = Cache(offer.block_size)
        emit, places = self._events.append, [os.fsencode(path) for path in reuse]
        refetcher = Refetcher(self.blocks, emit)
        self._context = Context(
            self.blocks,
            emit,
            offer,
            cache,
            self._meta,
            refetcher,
            self._jobs,
            places,
            eager,
            memory,
        )
        self._status = StoreStatus()
        self._stage = _Stage.MANIFEST
        self._manifest: Manifest | None = None
        self._version = Version()
        # A job sets these two, so that they are released even if its result is never taken.
        self._target: Target | None = None
        self._assembler: Assembler | None = None
        self._start: Start | None = None
        self._held = self._released = False
        # A stream cannot be resumed, so its part is of no use.
        self._keep = Keep.BINDING if offer.end is None else Keep.EVERYTHING
        self.blocks.fill(0, offer.manifest_blocks, WANTS)

    @property
    def status(self) -> StoreStatus:
        return self._status

    def poll_events(self) -> list[StoreEvent]:
        events = dict.fromkeys(self._events)
        self._events.clear()
        return list(events)

    @property
    def note_pinned(self) -> Callable[[int], None] | None:
        return self._assembler.note_pinned if isinstance(self._assembler, FramedAssembler) else None

    @property
    def released(self) -> bool:
        return self._released

    def hold(self) -> None:
        self._held = True

    def proceed(self, start: Start, *, recheck: bool = False) -> None:
        self._held, self._start = False, start
        self._context = replace(self._context, recheck=recheck)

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
            if (room := self._assembler.room) != self._status.room:
                self._status = replace(self._status, room=room)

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
                self._events.append(self._target.notices.pop(0))
        if self._stage < _Stage.DONE:
            self._status = self._current_status(now)
        return busy or self._jobs.result_waiting

    def _current_status(self, now: float) -> StoreStatus:
        finishing, assembler = self._stage >= _Stage.CHECKING, self._assembler
        patience = _SYNC_STALLED_AFTER if finishing else _STALLED_AFTER
        blocked = self._jobs.blocked_for(now) > patience
        # Reading a large manifest takes seconds too, and needs no disk.
        stalled = self._label if blocked and self._manifest else ""
        if self._stage < _Stage.ASSEMBLING:
            eligible = self._stage == _Stage.ELIGIBLE
            return StoreStatus(eligible=eligible, working=self._jobs.running, stalled=stalled)
        assert assembler and self._manifest
        checking = self._ending if self._stage == _Stage.CHECKING else None
        phase = Phase.RECEIVING if assembler.receiving else Phase.PREPARING
        return StoreStatus(
            Phase.FINISHING if finishing else phase,
            eligible=True,
            accepted=True,
            done_bytes=assembler.done_bytes,
            total_bytes=assembler.total_bytes,
            compared_bytes=assembler.compared_bytes,
            read_back_bytes=checking.read_bytes if checking else 0,
            wanted_blocks=assembler.wanted_blocks,
            floor=assembler.floor,
            needs=assembler.needs,
            room=assembler.room,
            working=self._jobs.running,
            has_all_blocks=assembler.has_all_blocks,
            stalled=stalled,
            signer=self._manifest.signer,
        )

    def _step(self, now: float) -> bool:
        self._jobs.collect()
        if self._stage == _Stage.ASSEMBLING:
            assert self._assembler
            busy = self._assembler.work(now)
            if self._assembler.complete:
                self._check(now)
            return busy
        if self._stage < _Stage.ASSEMBLING and not self._jobs.running:
            self._prepare()
        return False

    def _prepare(self) -> None:
        count = self._offer.manifest_blocks
        if self._manifest is None:
            if self.blocks.find(WANTS, 0, count) < count:
                return
            if (body := records.unpack(0, record := self._meta.read(0, count))) is None:
                self._context.refetcher.reject(0, count)
            else:
                self._jobs.start(partial(self._read_manifest, record, body), self._take_manifest)
            return
        if self._stage == _Stage.ANNEX and self._manifest.take_annex():
            self._stage = _Stage.ELIGIBLE
        if self._stage == _Stage.ELIGIBLE and not self._held:
            self._jobs.start(self._open, self._begin)

    def _read_manifest(self, record: bytes, body: bytes) -> _Stage:
        if self._offer.format == outline.FORMAT:
            read: Manifest = OutlinedManifest(self._context, record, body, self._trust)
        else:
            from idnc_net.storage.legacy.reading import FirstManifest  # seldom needed

            read = FirstManifest(self._context, body)
        dating = read.created_ns, bool(read.signer or self._context.eager), self._allow_older
        self._version = Version(records.digest(body), *dating, footprint=read.footprint)
        self._manifest = read
        try:
            self._destination.check(read.entries, self._version)
        except Declined as reason:
            self._events.append(Notice("own_source", str(reason)))
            return _Stage.DONE
        if read.has_annex and self._destination.wants_annex:
            return _Stage.ANNEX
        return _Stage.ELIGIBLE if self._destination.wants_any(read.entries) else _Stage.DONE

    def _take_manifest(self, stage: _Stage) -> None:
        assert self._manifest
        _log.debug("read the manifest of %r: %s", self._offer.name, stage.name)
        self._stage = stage
        self._manifest.want_annex(stage == _Stage.ANNEX)
        if stage == _Stage.ANNEX:
            self._events.append(ReportOutdated())
        elif stage == _Stage.DONE:
            self._status = StoreStatus(Phase.DONE)

    def _open(self) -> None:
        assert self._manifest
        offer, entries = self._offer, self._manifest.entries

        def identity() -> Journal:
            return Journal(records.digest(manifest.pack(entries)), offer.name, offer.block_size)

        self._target = target = self._destination.open(
            entries,
            offer.key,
            identity,
            self._manifest.annex(),
            dry_run=self._dry_run,
            pulse=self._jobs.cancellation.beat,
            version=self._version._replace(start=self._start),
        )
        if target:
            if target.disk and target.in_place:
                with closing(os.open(target.disk, os.O_RDONLY)) as disk:
                    devices.refresh(disk)  # or it would be compared with what was once read of it
            make = self._manifest.dry_assembler if self._dry_run else self._manifest.assembler
            self._assembler = make(self._context, target)

    def _begin(self, _: None) -> None:
        if not self._assembler:
            self._stage, self._status = _Stage.DONE, StoreStatus(Phase.DONE)
            return
        _log.debug("opened %s with a %s", self._label, type(self._assembler).__name__)
        self._stage = _Stage.ASSEMBLING
        self._assembler.begin()
        self._events.append(ReportOutdated())

    def _check(self, now: float) -> None:
        assert self._target and self._assembler and self._manifest
        self._stage = _Stage.CHECKING
        self._ending = Ending(self._target, self._assembler, self._witness, self._jobs.cancellation)
        check = partial(self._ending.check, self._manifest.signer, read_back=self._reads_back)
        self._jobs.start(check, partial(self._finish if self._dry_run else self._commit, now))

    def _commit(self, now: float, checked: CheckedCopy) -> None:
        assert self._ending
        self._stage = _Stage.COMMITTING
        self._jobs.start(partial(self._ending.commit, checked), partial(self._finish, now))

    def _finish(self, now: float, checked: CheckedCopy) -> None:
        assert self._target
        self._stage, self._keep = _Stage.DONE, Keep.NOTHING
        self._status = replace(
            self._current_status(now),
            phase=Phase.DONE,
            would_delete=self._target.would_delete,
            would_change=self._target.would_change,
            **checked._asdict(),
        )

    def close(self, *, superseded: bool = False) -> None:
        if not self._jobs.cancellation.is_set():
            self._jobs.close(partial(self._release, superseded), at_once=not superseded)

    def _release(self, superseded: bool) -> None:
        try:
            if self._assembler:
                with suppress(OSError):
                    resumable = self._keep == Keep.EVERYTHING and self._stage < _Stage.COMMITTING
                    self._assembler.close(resumable)
            if self._target:
                if superseded and self._target.staging:
                    self._target.staging.unbind()
                self._target.close(self._keep)
            if self._assembler:
                self._assembler.remember(committed=False)
        finally:
            self._assembler = self._target = self._manifest = self._ending = None
            self._meta.held.clear()
            # The memory goes, though the store may stay.
            self.cache = Cache(self._offer.block_size, 0)
            self._context = replace(self._context, cache=self.cache)
            self._released = True
