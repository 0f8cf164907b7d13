"""Assembles files in any order: blocks go straight to their place, and chunks are read back."""

import os
from collections.abc import Iterator
from dataclasses import replace

from idnc_net.protocol.blocks.blockmap import HAS, LACKS, WANTS
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.disk import closing, write_at
from idnc_net.storage.format import records
from idnc_net.storage.format.journal import Journal
from idnc_net.storage.legacy.digests import Digests
from idnc_net.storage.legacy.layout import Layout
from idnc_net.storage.sink.assembly.assembler import WORK_BYTES, Assembler, Context
from idnc_net.storage.sink.read_back import Expected
from idnc_net.storage.sink.targets import Target

# A killed receiver loses this share of the transfer, but no less and no more than these seconds.
_JOURNAL_SHARE = 0.04
_JOURNAL_SECONDS = 0.15, 5.0
# A straggler's journal has many runs and takes longer to write, so it is written less often.
_JOURNAL_RUNS = 1 << 18
_SECONDS_A_RUN = 1e-4
# Opening a small file costs about as much as hashing this many bytes.
_CHUNK_COST = 32 << 10


class ChunkedAssembler(Assembler):
    def __init__(self, context: Context, target: Target, layout: Layout, identity: Journal) -> None:
        super().__init__(context, target)
        self._layout, self._identity = layout, identity
        self._digests = Digests(context)
        self._unverified = sum(len(layout.chunks_of(file)) for file in self._target.files)
        self._touched: set[int] = set()
        self._undigested: set[int] = set()  # whole, and waiting for their digests
        self._surveying = False
        self._has_data = any(target.has_part(f) or target.old_path(f) for f in target.files)
        self._journaled: tuple[float, int] | None = None  # the next time due, and bytes saved
        self.total_bytes = sum(layout.files[file].size for file in self._target.files)

    def begin(self) -> None:
        self._digests.want()

    @property
    def complete(self) -> bool:
        return self.receiving and not self._unverified

    def _survey(self) -> tuple[list[int], list[tuple[int, int]]]:
        staging = self._target.staging
        journal = staging.load() if staging else None
        same = journal is not None and replace(journal, held=[]) == self._identity
        return self._find_chunks(), journal.held if journal and same else []

    def _find_chunks(self) -> list[int]:
        """The chunks that old files and parts hold. Old files that are right are kept."""
        target, found = self._target, list[int]()
        reusable: dict[int, list[int]] = {}
        for file in target.files:
            reusable[file] = []
            if (old := target.open_old(file)) is not None:
                with closing(old):
                    reusable[file] = self._match(file, old)
                whole = len(reusable[file]) == len(self._layout.chunks_of(file))
                if whole and target.may_keep(file):
                    target.keep(file)
                    found += reusable.pop(file)
        target.check_space()
        for file, chunks in reusable.items():
            if chunks or target.has_part(file):
                descriptor, size = target.descriptor(file), self._layout.files[file].size
                if not target.in_place and os.fstat(descriptor).st_size > size:
                    os.ftruncate(descriptor, size)
                self._copy(file, chunks, descriptor)
                found += self._match(file, descriptor)
        return found

    def _copy(self, file: int, chunks: list[int], part: int) -> None:
        if chunks and (old := self._target.open_old(file)) is not None:
            with closing(old):
                for _, offset, length, _, _ in map(self._layout.chunk, chunks):
                    self._jobs.cancellation.check()
                    write_at(part, os.pread(old, length, offset), offset)

    def _match(self, file: int, descriptor: int) -> list[int]:
        matches = []
        for number in self._layout.chunks_of(file):
            self._jobs.cancellation.check()
            _, offset, length, _, _ = self._layout.chunk(number)
            data = os.pread(descriptor, length, offset)
            self.compared_bytes = min(self.total_bytes, self.compared_bytes + length)
            if len(data) < length:
                break
            if records.digest(data) == self._digests.of(number):
                matches.append(number)
        return matches

    def _begin(self, survey: tuple[list[int], list[tuple[int, int]]]) -> None:
        (found, written), layout, blocks = survey, self._layout, self._blocks
        starts, self.compared_bytes = layout.first_blocks, 0
        blocks.fill(layout.data_start, layout.end, LACKS)
        for first, end in _merged(
            [(starts[file], starts[file + 1]) for file in self._target.files]
        ):
            blocks.fill(first, end, WANTS)
        chunks = [layout.chunk(number) for number in found]
        for first, end in _merged([(chunk.first_block, chunk.end_block) for chunk in chunks]):
            blocks.fill(first, end, HAS)
        self._unverified -= len(chunks)
        self.done_bytes = sum(chunk.length for chunk in chunks)
        # The journal's blocks stand as fresh ones do: they count once their chunk's hash agrees.
        for start, stop in written:
            first, end = layout.data_start + start, min(layout.end, layout.data_start + stop)
            while (first := blocks.find(WANTS, first, end)) < end:
                count = min(blocks.find(state, first, end) for state in (HAS, LACKS)) - first
                for file, within, taken in layout.pieces(first, count):
                    self._note(file, within, taken)
                blocks.fill(first, first + count, HAS)
        self.receiving = True

    def _note(self, file: int, within: int, count: int) -> int:
        """Account for blocks of one file, and return how many of their bytes are content."""
        layout = self._layout
        base, per_chunk = layout.first_chunks[file], layout.chunk_blocks
        self._touched.update(
            range(base + within // per_chunk, base + (within + count - 1) // per_chunk + 1)
        )
        length = min(
            count * layout.block_size, layout.files[file].size - within * layout.block_size
        )
        self.done_bytes += length
        return length

    def write(self, first: int, data: memoryview) -> None:
        size, at = self._layout.block_size, 0
        for file, within, count in self._layout.pieces(first, len(data) // size):
            length = self._note(file, within, count)
            write_at(self._target.writable(file), data[at : at + length], within * size)
            at += count * size
        self._blocks.fill(first, first + at // size, HAS)

    def read(self, block: int) -> Buffer:
        layout = self._layout
        file = layout.file_at(block)
        offset = (block - layout.first_blocks[file]) * layout.block_size
        length = min(layout.block_size, layout.files[file].size - offset)
        return os.pread(self._target.descriptor(file), length, offset).ljust(
            layout.block_size, b"\0"
        )

    def work(self, now: float) -> bool:
        more_digests = self._digests.update()
        if not self.receiving:
            if not self._has_data:
                self._begin(([], []))
            elif self._digests.complete and not self._surveying:
                self._surveying = True
                self._jobs.start(self._survey, self._begin)
            return False
        if more_digests:
            self._touched |= self._undigested
            self._undigested.clear()
        budget = WORK_BYTES
        while self._touched and budget > 0:
            budget -= self._verify(self._touched.pop())
        self._keep_journal(now)
        return bool(self._touched)

    def _keep_journal(self, now: float) -> None:
        least, most = _JOURNAL_SECONDS
        due, saved_bytes = self._journaled = self._journaled or (now + least, self.done_bytes)
        unsaved = abs(self.done_bytes - saved_bytes)
        if unsaved and now >= due + (0 if unsaved > self.total_bytes * _JOURNAL_SHARE else most):
            pause = max(least, self._save_journal() * _SECONDS_A_RUN)
            self._journaled = now + pause, self.done_bytes

    def _verify(self, number: int) -> int:
        """Check a chunk if it is whole, and return the cost."""
        file, offset, length, first, end = self._layout.chunk(number)
        if self._blocks.find(WANTS, first, end) < end:
            return 0
        expected = self._digests.of(number)
        if expected is None:
            self._undigested.add(number)
            return 0
        if records.digest(os.pread(self._target.descriptor(file), length, offset)) == expected:
            self._unverified -= 1
        else:
            self.done_bytes -= length
            self._context.refetcher.reject(first, end)
        return length + _CHUNK_COST

    def _save_journal(self) -> int:
        start = self._layout.data_start
        ends, states = self._blocks.runs(start, self._layout.end, _JOURNAL_RUNS)
        edges = [0, *(end - start for end in ends)]
        held = [(edges[run], edges[run + 1]) for run, state in enumerate(states) if state == HAS]
        if self._target.staging:
            self._target.staging.save(replace(self._identity, held=held))
        return len(held)

    def expected(self) -> Iterator[Expected]:
        for number in self._layout.chunks_of(self._target.files[0]):
            chunk = self._layout.chunk(number)
            yield chunk.offset, [(chunk.length, self._digests.of(number))]

    def close(self, resumable: bool) -> None:
        if resumable and self.receiving:
            self._save_journal()


def _merged(ranges: list[tuple[int, int]]) -> list[tuple[int, int]]:
    merged: list[tuple[int, int]] = []
    for first, end in ranges:
        if merged and merged[-1][1] == first:
            merged[-1] = merged[-1][0], end
        else:
            merged.append((first, end))
    return merged
