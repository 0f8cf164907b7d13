"""Reads a transfer's first record, decides whether to trust it, and picks the assembler."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from idnc_net.errors import TransferError
from idnc_net.keys import signing
from idnc_net.protocol.blocks.blockmap import LACKS, WANTS
from idnc_net.protocol.wire.messages import Offer
from idnc_net.storage.format import compression, manifest, outline, records
from idnc_net.storage.format.manifest import Entry
from idnc_net.storage.sink.assembly.assembler import Assembler, Context
from idnc_net.storage.sink.assembly.dry import DryAssembler
from idnc_net.storage.sink.assembly.files import FileAssembler
from idnc_net.storage.sink.assembly.meta import RecordReader
from idnc_net.storage.sink.assembly.ordered import StreamAssembler
from idnc_net.storage.sink.assembly.piped import PipedAssembler
from idnc_net.storage.sink.targets import Target

if TYPE_CHECKING:
    from idnc_net.keys.signing import Trust

UNSIGNED = "refused the transfer: it is not signed, and this receiver has --trust"


class Manifest(ABC):
    """What a first record says, in either format."""

    entries: Sequence[Entry]
    created_ns: int | None = None
    signer: str | None = None  # the fingerprint of a trusted key
    has_annex = False
    footprint = b""

    def want_annex(self, wanted: bool) -> None:  # noqa: B027 (format 1 has none)
        """Say so in the block map."""

    def take_annex(self) -> bool:
        """True once it is here."""
        return True

    def annex(self) -> bytes | None:
        """Empty unless it was taken, and None in format 1."""
        return None

    @abstractmethod
    def assembler(self, context: Context, target: Target) -> Assembler: ...

    def dry_assembler(self, context: Context, target: Target) -> Assembler:
        raise TransferError("a dry run needs a sender of a later release")


def require_agreement(derived: Offer, announced: Offer) -> None:
    if replace(derived, name=announced.name) != announced:
        raise TransferError("refused the manifest: it does not agree with the announcement")


class OutlinedManifest(Manifest):
    def __init__(self, context: Context, record: bytes, body: bytes, trust: "Trust | None") -> None:
        self._context, offer = context, context.offer
        self._outline = outline.unpack(body)
        self._transfer = records.digest(body)
        self.entries, self.created_ns = self._outline.entries, self._outline.created_ns
        self.footprint = self._outline.footprint
        require_agreement(self._outline.offer(offer.block_size, offer.manifest_blocks), offer)
        self.has_annex = self._outline.catalog_start(offer) > offer.manifest_blocks
        self._packed_annex: bytes | None = None
        key = self._outline.signer
        self._signing = None if key is None else records.Signing(self._transfer)
        if trust is not None:
            if key is None:
                raise TransferError(UNSIGNED)
            self.signer = signing.fingerprint(key)
            if key not in trust:
                raise TransferError(f"refused the transfer: its key is not trusted, {self.signer}")
            self._signing = records.Signing(self._transfer, verify=partial(signing.verify, key))
            records.unpack(0, record, self._signing)

    def want_annex(self, wanted: bool) -> None:
        offer = self._context.offer
        end = self._outline.catalog_start(offer)
        self._context.blocks.fill(offer.manifest_blocks, end, WANTS if wanted else LACKS)

    def take_annex(self) -> bool:
        context = self._context
        reader = RecordReader(
            context.refetcher, context.offer.block_size, context.meta.read, self._signing
        )
        if record := reader.take(context.offer.manifest_blocks, self._outline.annex_size):
            self._packed_annex = record[0]
        return record is not None

    def annex(self) -> bytes:
        if self._packed_annex is None:
            return b""
        annex = compression.decompress(self._packed_annex, manifest.MAX_UNPACKED_BYTES)
        if annex is None:
            raise TransferError("refused the manifest: its annex is damaged or too large")
        return annex

    def assembler(self, context: Context, target: Target) -> Assembler:
        if target.files and self._outline.stream:
            return StreamAssembler(context, target, self._signing)
        if target.files and not target.seekable:
            return PipedAssembler(context, target, self._outline, self._signing)
        return FileAssembler(context, target, self._outline, self._signing, self._transfer)

    def dry_assembler(self, context: Context, target: Target) -> Assembler:
        return DryAssembler(context, target, self._outline, self._signing)
