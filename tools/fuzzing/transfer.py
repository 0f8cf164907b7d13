"""The blocks of a forged transfer. Its hashes are right, so only other checks can stop it."""

from collections.abc import Sequence
from random import Random

import msgpack
import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from fuzzing import forgery
from fuzzing.choices import Choices
from idnc_net.keys.signing import Signer
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import KEY_SIZE, Offer
from idnc_net.storage.format import (
    catalog,
    chunking,
    compression,
    manifest,
    outline,
    pieces,
    records,
)
from idnc_net.storage.format.manifest import Entry, Kind
from idnc_net.storage.legacy.layout import Layout, digests_per_block

TRUSTED, STRANGER = (Signer(Ed25519PrivateKey.from_private_bytes(bytes([n]) * 32)) for n in (1, 2))
_BLOCK_SIZES = (headers.MAX_BLOCK_SIZE, 1400, headers.MIN_BLOCK_SIZE)
_CHUNK = chunking.MIN_CHUNK_SIZE
_NOISE = Random(0).randbytes(16 * _CHUNK)
# Text, then noise, zeros and a repeat, each of whole chunks.
_CONTENT = (_NOISE[:_CHUNK].hex().encode() + _NOISE + bytes(3 * _CHUNK)) * 2


class Transfer:
    """`numbers` lists the blocks that exist."""

    offer: Offer
    authentic = False  # signed by TRUSTED
    altered = False  # its records may describe other bytes than `contents`

    def __init__(self, choices: Choices, entries: Sequence[Entry]) -> None:
        self.entries, self._choices = entries, choices
        self.stream = entries[0].kind == Kind.STREAM
        self._size = choices.pick(_BLOCK_SIZES)
        start = choices.below(2)  # two versions of each file, so that one can update the other
        files = manifest.with_content(entries)
        self.contents = [_CONTENT[start : start + entry.size] for entry in files]
        self._has_content = all(entry.size <= forgery.MAX_CONTENT for entry in files)
        self._has_top = any(b"/" not in entry.path for entry in entries)
        self._blocks: dict[int, bytes] = {}
        self._forge()
        self.numbers = sorted(self._blocks)

    def _forge(self) -> None:
        raise NotImplementedError

    def block(self, number: int) -> bytes:
        return self._blocks.get(number) or bytes(self._size)

    def _lay(self, first: int, data: bytes) -> int:
        """Returns the next block."""
        for at in range(0, len(data), self._size):
            self._blocks[first] = data[at : at + self._size].ljust(self._size, b"\0")
            first += 1
        return first

    def _stream_pieces(self) -> list[bytes]:
        sizes, choices = (3000, 1, 0, pieces.PIECE_BYTES, forgery.MAX_CONTENT), self._choices
        return [*(_CONTENT[: choices.pick(sizes)] for _ in range(choices.below(4))), b""]


class FirstFormat(Transfer):
    def _forge(self) -> None:
        choices, size = self._choices, self._size
        packed = manifest.pack(self.entries)
        record = records.pack(0, choices.damaged(packed) if choices.rarely() else packed, size)
        layout = Layout(self.entries, size, self._lay(0, record))
        shape = layout.manifest_blocks, layout.data_start, layout.end, layout.size
        self.offer = layout.offer() if self._has_top else Offer("", bytes(KEY_SIZE), size, *shape)
        if self.stream:
            at = layout.data_start
            for piece in self._stream_pieces():
                at = self._lay(at, records.pack(at, piece, size))
        elif self._has_content:
            self._lay_files(layout)

    def _lay_files(self, layout: Layout) -> None:
        digests = [
            records.digest(self.contents[chunk.file][chunk.offset : chunk.offset + chunk.length])
            for chunk in map(layout.chunk, range(layout.chunks))
        ]
        per_page = digests_per_block(self._size)
        for block, at in enumerate(range(0, len(digests), per_page), layout.manifest_blocks):
            page = b"".join(digests[at : at + per_page])
            page = self._choices.damaged(page) if self._choices.rarely() else page
            self._lay(block, records.pack(block, page, self._size)[: self._size])
        for first, content in zip(layout.first_blocks, self.contents, strict=False):
            self._lay(first, content)


class SecondFormat(Transfer):
    def __init__(self, choices: Choices, entries: Sequence[Entry], annex: bytes, signed: bool):
        self._annex = annex and outline.compress_rows(annex)
        self._claimed = self._signer = TRUSTED if signed else None
        if signed and choices.below(4) == 3:
            self._claimed, self._signer = choices.pick(
                ((TRUSTED, STRANGER), (STRANGER, STRANGER), (None, None))
            )
        self.authentic = self._signer is TRUSTED
        super().__init__(choices, entries)

    def _record(self, position: int, body: bytes) -> int:
        return self._lay(position, records.pack(position, body, self._size, self._signing))

    def _message(self, sound: bytes) -> bytes:
        body = self._choices.message(sound)
        self.altered |= body != sound
        return body

    def _forge(self) -> None:
        created = 10**18 + self._choices.below(3)
        key = self._claimed.public if self._claimed else None
        described = outline.Outline(self.entries, _CHUNK, created, b"nonce", key, len(self._annex))
        body = self._message(outline.pack(described))
        signer = self._signer
        self._signing = records.Signing(records.digest(body), signer.sign) if signer else None
        blocks = self._record(0, body)
        if not self._has_top:
            self.offer = Offer("", bytes(KEY_SIZE), self._size, blocks, blocks, blocks, 0, 2)
            return
        self.offer = described.offer(self._size, blocks)
        at = self._record(blocks, self._annex) if self._annex else blocks
        if self.stream:
            for piece in self._stream_pieces():
                at = self._record(at, piece and pieces.pack(*self._packed(piece)))
        elif self._has_content and self.contents:
            self._lay_files(at)

    def _packed(self, data: bytes) -> tuple[int, bytes]:
        level = self._choices.pick((3, compression.STORED, 1))
        if self._choices.rarely():  # it unpacks to less than it should, or to far more
            return 1, compression.compress(self._choices.pick((data[1:], bytes(8 << 20))), 1)
        packed = compression.compress(data, level) if level else data
        if len(packed) >= len(data):
            return compression.STORED, data
        # At another level, a receiver cannot make the same bytes from its disk.
        return self._choices.number(level) % 256, packed

    def _lay_files(self, at: int) -> None:
        choices = self._choices
        step = _CHUNK * choices.pick((1, chunking.SPREAD))
        chunks = [each[n : n + step] for each in self.contents for n in range(0, len(each), step)]
        lengths = [len(chunk) if any(chunk) else -len(chunk) for chunk in chunks]
        digests = b"".join(chunking.digest(chunk) for chunk in chunks if any(chunk))
        framed = [number for number, length in enumerate(lengths) if length > 0]
        if choices.flag():  # a pipe needs the repeats too
            framed = [number for number in framed if chunks.index(chunks[number]) == number]
        count = choices.pick((1, 2, 5))
        block, packings = self.offer.data_start, []
        for members in (framed[number::count] for number in range(min(count, len(framed)))):
            data = b"".join(chunks[number] for number in members)
            level, packed = self._packed(data)
            digest = chunking.digest(packed) if level else b""
            packings.append([catalog.runs_of(np.array(members)), level, len(packed), digest])
            block = self._lay(block, packed)
        cut = choices.below(len(packings) + 1)
        at = self._record(at, self._message(msgpack.packb((lengths, digests, packings[:cut]))))
        if packings[cut:]:
            self._record(at, self._message(msgpack.packb(((), b"", packings[cut:]))))


def forge(choices: Choices, outside: bytes, *, signed: bool, first_format: bool) -> Transfer:
    entries = forgery.entries(choices, outside)
    if first_format:
        return FirstFormat(choices, entries)
    annex = forgery.annex(choices, entries, outside) if choices.below(4) else b""
    return SecondFormat(choices, entries, annex, signed)
