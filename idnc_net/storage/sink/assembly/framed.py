"""What the assemblers of frames share: reading the catalog, and unpacking a frame."""

from idnc_net.errors import TransferError
from idnc_net.protocol.blocks.blockmap import WANTS
from idnc_net.protocol.contracts.store import ReportOutdated
from idnc_net.protocol.wire.headers import Buffer, joined
from idnc_net.storage.format import catalog, chunking, compression, needs
from idnc_net.storage.format.catalog import Catalog, Frame
from idnc_net.storage.format.outline import Outline
from idnc_net.storage.format.records import Signing
from idnc_net.storage.format.version_id import version_id
from idnc_net.storage.sink.assembly.assembler import Assembler, Context
from idnc_net.storage.sink.assembly.meta import RecordReader
from idnc_net.storage.sink.assembly.pool import Pool
from idnc_net.storage.sink.assembly.spool import PageSpool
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
        spool: PageSpool | None = None,
    ) -> None:
        super().__init__(context, target)
        offer = context.offer
        self._pool = Pool(context.blocks, context.cache, offer.block_size, spool)
        self._catalog = Catalog(outline, offer)
        self._records = RecordReader(
            context.refetcher, offer.block_size, context.meta.read, signing
        )
        self._position = self._asked = outline.catalog_start(offer)
        self._arrivals = -1
        self.total_bytes = sum(outline.files[file].size for file in target.files)

    def write(self, first: int, data: memoryview) -> None:
        self._pool.write(first, data)

    def note_pinned(self, page: int) -> None:
        self._pool.note_pinned(page)

    @property
    def room(self) -> int:
        return self._pool.room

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
            lengths, digests, packings, unused = catalog.unpack_record(body)
            self._catalog.add_chunks(lengths, digests, unused)
            for packing in packings:
                self._catalog.add_frame(packing)
        end = min(offer.data_start, self._position + _CATALOG_BYTES // offer.block_size)
        self._blocks.fill(self._asked, end, WANTS)
        self._asked = end
        return self._position > start

    def version(self) -> str | None:
        return version_id(self._catalog.outline, self._catalog) if self._catalog.complete else None

    def _tell_needs(self, told: needs.Needs) -> None:
        size = self._context.offer.control_size // _NEEDS_SHARE
        packed = needs.pack(told, size)
        if packed != self.needs:
            self.needs = packed
            self._emit(ReportOutdated())

    def _is_whole(self, frame: Frame) -> bool:
        end = frame.end_block
        return self._blocks.find(WANTS, frame.first_block, end) == end

    def _unpack(self, frame: Frame) -> list[Buffer] | None:
        """A whole frame's verified bytes, in parts, or None if it is damaged. Runs in a job.

        Compressed bytes are checked first, so that zstd sees only what the sender has listed.
        """
        self._jobs.cancellation.check()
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
