"""What the assemblers of frames share: reading the catalog, and unpacking a frame."""

from idnc_net.errors import TransferError
from idnc_net.protocol.blocks.blockmap import WANTS
from idnc_net.protocol.wire.headers import Buffer, joined
from idnc_net.storage.format import catalog, chunking, compression, needs
from idnc_net.storage.format.catalog import Catalog, Frame
from idnc_net.storage.format.digest_index import Numbers
from idnc_net.storage.format.outline import Outline
from idnc_net.storage.format.records import Signing
from idnc_net.storage.sink.assembly.assembler import Assembler, Context
from idnc_net.storage.sink.assembly.meta import RecordReader
from idnc_net.storage.sink.assembly.pool import Pool
from idnc_net.storage.sink.assembly.spool import Spool
from idnc_net.storage.sink.targets import Target

# The catalog is wanted this far ahead of what has been read: a million chunks.
_CATALOG_BYTES = 24 << 20
# About 5 ms of records. Then the socket gets its turn.
_RECORDS_AT_ONCE = 16
# A list of needs may take this share of an ACK. The report needs the rest.
_NEEDS_SHARE = 4


class FramedAssembler(Assembler):
    def __init__(
        self,
        context: Context,
        target: Target,
        outline: Outline,
        signing: Signing | None,
        spool: Spool | None = None,
    ) -> None:
        super().__init__(context, target)
        offer = context.offer
        self._outline = outline
        self._pool = Pool(context.store, context.cache, offer.block_size, spool)
        self._store.note_pinned = self._pool.note_pinned
        self._catalog = Catalog(outline, offer)
        self._records = RecordReader(
            context.store, context.refetcher, offer.block_size, context.meta.read
        )
        self._records.signing = signing
        self._position = self._asked = outline.catalog_start(offer)
        self._arrivals = -1
        self._store.total_bytes = sum(outline.files[file].size for file in target.files)

    def write(self, first: int, data: memoryview) -> None:
        self._pool.write(first, data)
        self._store.room = self._pool.room

    @property
    def _catalog_waits(self) -> bool:
        return self._context.meta.arrivals != self._arrivals

    def _read_catalog(self) -> bool:
        """Take in the next records, while no job uses the catalog. True if there were any."""
        meta, offer, start = self._context.meta, self._context.offer, self._position
        if not self._catalog_waits:
            return False
        for _ in range(_RECORDS_AT_ONCE):
            record = self._position < offer.data_start and self._records.take(
                self._position, catalog.MAX_RECORD_BYTES
            )
            if not record:
                self._arrivals = meta.arrivals
                break
            body, self._position = record
            lengths, digests, packings = catalog.unpack_record(body)
            self._catalog.add_chunks(lengths, digests)
            for packing in packings:
                self._catalog.add_frame(packing)
        end = min(offer.data_start, self._position + _CATALOG_BYTES // offer.block_size)
        self._store.blocks.fill(self._asked, end, WANTS)
        self._asked = end
        return self._position > start

    def _tell_needs(self, chunks: Numbers, known_blocks: int, surveying: bool = False) -> None:
        size = self._context.offer.control_size // _NEEDS_SHARE
        packed = needs.pack(needs.Needs(chunks, known_blocks, surveying), size)
        if packed != self._store.needs:
            self._store.needs = packed
            self._store.revision += 1

    def _is_whole(self, frame: Frame) -> bool:
        end = frame.end_block
        return self._store.blocks.find(WANTS, frame.first_block, end) == end

    def _unpack(self, frame: Frame) -> list[Buffer] | None:
        """A whole frame's verified bytes, in parts, or None if it is damaged. Runs in a job.

        Compressed bytes are checked first, so that zstd sees only what the sender has listed.
        """
        self._context.jobs.cancellation.check()
        packing = frame.packing
        parts = self._pool.gather(frame.first_block, frame.end_block, packing.size)
        if packing.level == compression.STORED:
            return parts if self._catalog.first_mismatch(frame.rows, parts) is None else None
        data = joined(parts)
        if chunking.digest(data) != packing.digest:
            return None
        unpacked = compression.decompress(data, frame.size)
        if unpacked is None or len(unpacked) != frame.size:
            raise TransferError(f"refused a frame that does not unpack to {frame.size:,} bytes")
        return [unpacked]

    def _refetch(self, frame: Frame) -> None:
        self._pool.discard(frame.first_block, frame.end_block)
        self._context.refetcher.reject(frame.first_block, frame.end_block)
