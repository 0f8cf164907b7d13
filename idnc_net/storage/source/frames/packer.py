"""A file source's work in worker threads: listing chunks, and packing frames once or again."""

from typing import NamedTuple

from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.messages import Offer
from idnc_net.storage.disk import Cancellation
from idnc_net.storage.format import catalog, chunking, compression, records
from idnc_net.storage.format.catalog import Catalog, Frame, Packing
from idnc_net.storage.format.digest_index import Numbers
from idnc_net.storage.format.version_id import version_id
from idnc_net.storage.source.compressor import Compressor, compress_tightly
from idnc_net.storage.source.frames.chunk_reader import ChunkReader, DigestMemory
from idnc_net.storage.source.frames.framing import Framing
from idnc_net.storage.source.frames.indexer import Indexer, Listed
from idnc_net.storage.source.heading import Heading
from idnc_net.storage.source.scan import Tree


class PackingOrder(NamedTuple):
    """What one job is to do."""

    list_more: bool
    pack_all: bool
    needs: list[Numbers]
    recheck: set[int]  # files
    share: int  # bytes, to list and to pack
    keep: int  # of the bytes that were read, for later jobs
    rate: float
    record_block: int


class Packed(NamedTuple):
    record: bytes
    packed: list[tuple[Frame, Buffer]]
    version: str | None


class Packer:
    """Runs one job at a time. Only a job changes the catalog, and only by adding to it."""

    def __init__(
        self,
        heading: Heading,
        tree: Tree,
        offer: Offer,
        compressor: Compressor,
        memory: DigestMemory | None,
        cancellation: Cancellation,
    ) -> None:
        self.catalog = Catalog(heading.outline, offer)
        self.framing = Framing(self.catalog)
        self.compressor = compressor
        self.indexer = Indexer(heading.outline, tree, self.catalog, memory, cancellation)
        self._heading, self._block_size = heading, offer.block_size

    def work(self, order: PackingOrder) -> Packed:
        self.indexer.recheck(order.recheck)
        listed, needed, version = Listed(), order.needs, None
        waiting = order.pack_all and len(self.framing.open_originals()) > 0
        # What was listed before anyone had asked may still be in memory, and goes first.
        if order.list_more and not (waiting and not self.catalog.frames and not needed):
            self.indexer.keep_recent(order.keep)
            listed = self.indexer.step(order.share)
            self.framing.note_new_chunks()
            if self.catalog.complete:
                version = version_id(self._heading.outline, self.catalog)
        if order.pack_all:
            needed = [*needed, self.framing.open_originals()]
        plan = self.framing.plan(needed, order.share + 2 * catalog.FRAME_BYTES)
        packed = self.compressor.pack(list(map(self.indexer.read, plan)), order.rate)
        frames = [self._add_frame(chunks, *each) for chunks, each in zip(plan, packed, strict=True)]
        if not listed.lengths and not frames:
            return Packed(b"", [], version)
        packings = [frame.packing for frame, _ in frames]
        body = catalog.pack_record(listed.lengths, bytes(listed.digests), packings, listed.unused)
        record = records.pack(order.record_block, body, self._block_size, self._heading.signing)
        return Packed(record, frames, version)

    def _add_frame(self, chunks: Numbers, level: int, packed: Buffer) -> tuple[Frame, Buffer]:
        digest = b"" if level == compression.STORED else chunking.digest(packed)
        packing = Packing(catalog.runs_of(chunks), level, len(packed), digest)
        return self.catalog.add_frame(packing), packed


class Repacker:
    """Makes an old frame again from the files, so that a sender needs no spool of them."""

    def __init__(self, listed: Catalog, reader: ChunkReader) -> None:
        self._catalog, self._reader = listed, reader

    def load(self, piece: int) -> Buffer:
        frame = self._catalog.frames[piece]
        data, level = self._reader.read(frame.chunks), frame.packing.level
        return data if level == compression.STORED else compress_tightly(data, level)

    def close(self) -> None:
        self._reader.files.close()
