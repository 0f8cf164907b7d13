"""A receiver's view of the blocks that list the chunks' digests."""

from idnc_net.protocol.blocks.blockmap import HAS, WANTS
from idnc_net.storage.format import records
from idnc_net.storage.legacy.layout import digests_per_block
from idnc_net.storage.sink.assembly.assembler import Context


class Digests:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._range = context.offer.manifest_blocks, context.offer.data_start
        self._per_block = digests_per_block(context.offer.block_size)
        self._pages: dict[int, bytes] = {}
        self._missing = set(range(*self._range))
        self._arrivals = -1

    @property
    def complete(self) -> bool:
        return not self._missing

    def want(self) -> None:
        self._context.blocks.fill(*self._range, WANTS)

    def update(self) -> bool:
        """Check the blocks that have come. True if there are new digests."""
        meta, known = self._context.meta, len(self._pages)
        if meta.arrivals != self._arrivals:
            self._arrivals = meta.arrivals
            for block in meta.held.keys() & self._missing:
                if self._context.blocks.get(block) != HAS:
                    continue
                if (page := records.unpack(block, meta.held[block])) is None:
                    self._context.refetcher.reject(block, block + 1)
                else:
                    self._pages[block] = page
                    self._missing.remove(block)
        return len(self._pages) > known

    def of(self, chunk: int) -> bytes | None:
        number, index = divmod(chunk, self._per_block)
        page = self._pages.get(self._range[0] + number)
        return page and page[index * records.DIGEST_SIZE :][: records.DIGEST_SIZE]
