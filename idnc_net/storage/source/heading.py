"""A transfer's first record, made once for all of its sessions."""

import os
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from idnc_net.errors import TransferError, UsageError
from idnc_net.protocol.wire.messages import Offer
from idnc_net.storage.format import chunking, manifest, outline, records
from idnc_net.storage.format.manifest import Entry

if TYPE_CHECKING:
    from idnc_net.keys.signing import Signer


class Heading:
    def __init__(
        self, entries: Sequence[Entry], signer: "Signer | None" = None, annex: bytes = b""
    ) -> None:
        chunk_size = chunking.chunk_size_for(sum(entry.size for entry in entries))
        nonce, public = os.urandom(outline.NONCE_SIZE), signer.public if signer else None
        try:
            manifest.check(entries)
            self._annex = annex and outline.compress_rows(annex)
            fields = chunk_size, time.time_ns(), nonce, public, len(self._annex)
            self.outline = outline.Outline(entries, *fields)
            self._body = outline.pack(self.outline)
        except TransferError as error:
            raise UsageError(str(error)) from None
        self.signing = records.Signing(records.digest(self._body), signer.sign) if signer else None

    def lay_out(self, block_size: int) -> tuple[bytes, Offer]:
        """The blocks before the catalog, and the offer."""
        record = records.pack(0, self._body, block_size, self.signing)
        offer = self.outline.offer(block_size, len(record) // block_size)
        if self._annex:
            record += records.pack(offer.manifest_blocks, self._annex, block_size, self.signing)
        return record, offer
