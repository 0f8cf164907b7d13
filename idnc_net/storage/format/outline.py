"""A transfer's first record, and the ranges of block numbers that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import msgpack

from idnc_net.errors import TransferError
from idnc_net.protocol.wire.messages import KEY_SIZE, Offer
from idnc_net.storage.format import chunking, compression, manifest, records
from idnc_net.storage.format.manifest import Entry, Kind
from idnc_net.text import printable

FORMAT = 2
NONCE_SIZE = 16
_PUBLIC_KEY_SIZE = 32
# Names cross even when no file has changed, so they get a high level while that is quick.
_SMALL_ROWS, _SMALL_LEVEL, _LARGE_LEVEL = 1 << 20, 7, 3


def top_names(entries: Sequence[Entry]) -> list[bytes]:
    return [entry.path for entry in entries if b"/" not in entry.path]


def name_and_key(entries: Sequence[Entry]) -> tuple[str, bytes]:
    tops = top_names(entries)
    name = printable(tops[0]) + (f" and {len(tops) - 1} more" if len(tops) > 1 else "")
    return name, records.digest(b"/".join(sorted(tops)))[:KEY_SIZE]


@dataclass(frozen=True)
class Outline:
    entries: Sequence[Entry]
    chunk_size: int
    created_ns: int
    nonce: bytes  # so that no two transfers have the same digest
    signer: bytes | None  # a public key
    annex_size: int  # the body of the record after this one, which only some receivers want
    footprint: bytes = b""  # lets a receiver on the sender's host know the source
    specials_digest: bytes = b""  # of the annex's special files, for the version's id

    @cached_property
    def files(self) -> list[Entry]:
        return manifest.with_content(self.entries)

    @cached_property
    def size(self) -> int:
        return sum(entry.size for entry in self.files)

    @property
    def stream(self) -> bool:
        return self.entries[0].kind == Kind.STREAM

    @property
    def most_chunks(self) -> int:
        return chunking.most_chunks(self.size, len(self.files), self.chunk_size)

    def _annex_blocks(self, block_size: int) -> int:
        signing = records.Signing(b"") if self.signer else None
        return records.blocks_for(self.annex_size, block_size, signing) if self.annex_size else 0

    def catalog_start(self, offer: Offer) -> int:
        return offer.manifest_blocks + self._annex_blocks(offer.block_size)

    def offer(self, block_size: int, manifest_blocks: int) -> Offer:
        """Nothing has been read yet, so the catalog and the data get room for the worst case."""
        start = *name_and_key(self.entries), block_size, manifest_blocks
        catalog_start = manifest_blocks + self._annex_blocks(block_size)
        if self.stream:
            return Offer(*start, catalog_start, None, None, FORMAT)
        data_start = catalog_start + 2 * self.most_chunks
        end = data_start + self.size // block_size + self.most_chunks
        return Offer(*start, data_start, end, self.size, FORMAT, self.entries[0].image is not None)


def compress_rows(rows: bytes) -> bytes:
    packed = compression.compress(rows, _SMALL_LEVEL if len(rows) < _SMALL_ROWS else _LARGE_LEVEL)
    if len(rows) > manifest.MAX_UNPACKED_BYTES or len(packed) > manifest.MAX_PACKED_BYTES - 1024:
        raise TransferError("the list of names is too large: send the folder in parts")
    return packed


def pack(outline: Outline) -> bytes:
    packed = compress_rows(manifest.pack_rows(outline.entries))
    fields = outline.chunk_size, outline.created_ns, outline.nonce, outline.signer, packed
    optional = outline.footprint, outline.specials_digest
    return bytes(msgpack.packb((*fields, outline.annex_size, *optional)))


def unpack(body: bytes) -> Outline:
    try:
        fields = msgpack.unpackb(body, max_array_len=16, max_map_len=16)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        fields = None
    match fields:
        case [int(size), int(created), bytes(nonce), key, bytes(rows), int(annex), *more]:
            unpacked = compression.decompress(rows, manifest.MAX_UNPACKED_BYTES)
            if unpacked is None:
                limit = manifest.MAX_UNPACKED_BYTES >> 20
                raise TransferError(f"refused the manifest: it is damaged, or over {limit} MiB")
            sizes = range(chunking.MIN_CHUNK_SIZE, chunking.MAX_CHUNK_SIZE + 1, 4096)
            sound_key = key is None or (type(key) is bytes and len(key) == _PUBLIC_KEY_SIZE)
            if size in sizes and sound_key and 0 <= annex <= manifest.MAX_PACKED_BYTES:
                entries = manifest.unpack_rows(unpacked)
                optional = (each if type(each) is bytes else b"" for each in more[:2])
                return Outline(entries, size, created, nonce, key, annex, *optional)
    raise TransferError("refused the manifest: it has the wrong form")
