"""A receiver's copy of the blocks that describe a transfer: the manifest, then the digests."""

from collections import Counter

from idnc_net.errors import TransferError
from idnc_net.protocol.blockmap import HAS, WANTS
from idnc_net.protocol.contracts import Store
from idnc_net.protocol.wire.messages import Offer
from idnc_net.storage.format import manifest, records
from idnc_net.storage.format.layout import digests_per_block

# Digests for a gigabyte are asked for at once, the rest when the manifest has been accepted.
_EARLY_DIGEST_BLOCKS = 64
# Even where one fetch in two is damaged, this many in a row is a one in 4,000 chance.
_MAX_FETCHES = 12


class Refetcher:
    """Asks again for blocks that failed their hash, but not for ever."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._failures: Counter[int] = Counter()

    def reject(self, first: int, end: int) -> None:
        self._failures[first] += 1
        if self._failures[first] >= _MAX_FETCHES:
            raise TransferError(
                f"the same data failed its hash {_MAX_FETCHES} times: "
                "the source is changing, or the network or this disk damages it"
            )
        self._store.blocks.fill(first, end, WANTS)
        self._store.rejected += 1
        self._store.revision += 1


class Catalog:
    def __init__(self, offer: Offer, store: Store, refetcher: Refetcher) -> None:
        if offer.manifest_blocks > records.blocks_for(manifest.MAX_PACKED_BYTES, offer.block_size):
            raise TransferError(f"the manifest is over {manifest.MAX_PACKED_BYTES >> 20} MiB")
        if (offer.size or 0) > manifest.MAX_SIZE:
            raise TransferError(f"the transfer is over {manifest.MAX_SIZE >> 40} TiB")
        self.arrivals = 0  # counts digest blocks
        self._offer = offer
        self._blocks = store.blocks
        self._refetcher = refetcher
        self._held: dict[int, bytes] = {}
        self._per_block = digests_per_block(offer.block_size)
        self._early_end = min(offer.data_start, offer.manifest_blocks + _EARLY_DIGEST_BLOCKS)
        self._blocks.fill(0, self._early_end, WANTS)

    @property
    def complete(self) -> bool:
        return len(self._held) == self._offer.data_start

    def want_all(self) -> None:
        self._blocks.fill(self._early_end, self._offer.data_start, WANTS)

    def write(self, first: int, data: memoryview) -> None:
        size = self._offer.block_size
        for block, start in enumerate(range(0, len(data), size), first):
            payload = data[start : start + size]
            if block >= self._offer.manifest_blocks:
                if records.unpack(block, payload) is None:
                    self._refetcher.reject(block, block + 1)
                    continue
                self.arrivals += 1
            self._held[block] = bytes(payload)
            self._blocks.fill(block, block + 1, HAS)

    def read(self, block: int) -> bytes:
        return self._held[block]

    def manifest(self) -> bytes | None:
        """The packed manifest, once it is whole and right."""
        count = self._offer.manifest_blocks
        if self._blocks.find(WANTS, 0, count) < count:
            return None
        packed = records.unpack(0, b"".join(self._held[block] for block in range(count)))
        if packed is None:
            self._refetcher.reject(0, count)
        return packed

    def digest(self, chunk: int) -> bytes | None:
        page, index = divmod(chunk, self._per_block)
        block = self._held.get(self._offer.manifest_blocks + page)
        start = records.HEADER_SIZE + index * records.DIGEST_SIZE
        return block and block[start : start + records.DIGEST_SIZE]
