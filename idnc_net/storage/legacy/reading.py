"""Reads a manifest of format 1, and picks the assembler."""

from idnc_net.protocol.blocks.blockmap import CLOSED, LACKS, WANTS
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.format import manifest, records
from idnc_net.storage.format.journal import Journal
from idnc_net.storage.legacy.digests import Digests
from idnc_net.storage.legacy.files import ChunkedAssembler
from idnc_net.storage.legacy.layout import Layout
from idnc_net.storage.sink.assembly.assembler import Assembler, Context
from idnc_net.storage.sink.assembly.ordered import OrderedAssembler, StreamAssembler
from idnc_net.storage.sink.assembly.reading import Manifest, require_agreement
from idnc_net.storage.sink.targets import Target


class FirstManifest(Manifest):
    def __init__(self, context: Context, packed: bytes) -> None:
        offer = context.offer
        self.entries = manifest.unpack(packed)
        self._layout = Layout(self.entries, offer.block_size, offer.manifest_blocks)
        require_agreement(self._layout.offer(), offer)
        self._identity = Journal(records.digest(packed), offer.name, offer.block_size)

    def assembler(self, context: Context, target: Target) -> Assembler:
        if target.files and self._layout.stream:
            return _RawStream(context, target)
        if target.files and not target.seekable:
            return _PipedFile(context, target, self._layout)
        return ChunkedAssembler(context, target, self._layout, self._identity)


class _RawStream(StreamAssembler):
    def _unpack(self, piece: bytes) -> Buffer:
        return piece


class _PipedFile(OrderedAssembler):
    def __init__(self, context: Context, target: Target, layout: Layout) -> None:
        file = target.files[0]
        super().__init__(context, target, *layout.first_blocks[file : file + 2])
        self._layout = layout
        self._digests = Digests(context)
        self._chunk = layout.first_chunks[file]
        self.total_bytes = layout.files[file].size

    def begin(self) -> None:
        self._digests.want()
        self._blocks.fill(self._layout.data_start, self._layout.end, LACKS)
        self._blocks.fill(self._start, self._end, CLOSED)
        super().begin()

    def _next_piece(self) -> tuple[bytes, int] | None:
        self._digests.update()
        _, _, length, first, end = self._layout.chunk(self._chunk)
        expected = self._digests.of(self._chunk)
        if expected is None or self._blocks.find(WANTS, first, end) < end:
            return None
        data = bytes(self._ring.get(first, end - first)[:length])
        if records.digest(data) != expected:
            self._context.refetcher.reject(first, end)
            return None
        self._chunk += 1
        return data, end
