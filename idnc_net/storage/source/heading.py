"""A transfer's first record, made once for all of its sessions."""

import os
import time
from typing import TYPE_CHECKING

from idnc_net.errors import TransferError, UsageError
from idnc_net.protocol.wire.messages import Offer
from idnc_net.storage.format import chunking, footprint, manifest, outline, records
from idnc_net.storage.format.annex import specials_digest
from idnc_net.storage.source import sparse
from idnc_net.storage.source.scan import Tree

if TYPE_CHECKING:
    from idnc_net.keys.signing import Signer


def _chunk_size(tree: Tree) -> int:
    files = [entry for entry in tree.entries if entry.size]
    size = sum(entry.size for entry in files)
    if chunking.chunk_size_for(size) > chunking.MIN_CHUNK_SIZE:
        size = sum(
            sparse.data_bytes(entry, tree.origins[entry.path].path, tree.unused.get(entry.path, ()))
            for entry in files
        )
    return chunking.chunk_size_for(size)


class Heading:
    def __init__(self, tree: Tree, signer: "Signer | None" = None) -> None:
        entries, annex, chunk_size = tree.entries, tree.annex(), _chunk_size(tree)
        nonce, public = os.urandom(outline.NONCE_SIZE), signer.public if signer else None
        try:
            manifest.check(entries)
            self._annex = annex and outline.compress_rows(annex)
            fields = chunk_size, time.time_ns(), nonce, public, len(self._annex)
            self.outline = outline.Outline(
                entries,
                *fields,
                footprint=footprint.pack(tree.roots, entries, tree.extras.excludes),
                specials_digest=specials_digest(tree.extras),
            )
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
