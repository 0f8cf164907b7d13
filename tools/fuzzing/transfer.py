"""The blocks of a forged transfer. Its hashes are right, so only other checks can stop it."""

from random import Random

from fuzzing import forgery
from fuzzing.choices import Choices
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import KEY_SIZE, Offer
from idnc_net.storage.format import manifest, records
from idnc_net.storage.format.layout import Layout, digests_per_block

_CONTENT = Random(0).randbytes(2 * forgery.MAX_CONTENT)
_BLOCK_SIZES = (headers.MAX_BLOCK_SIZE, 1400, headers.MIN_BLOCK_SIZE)


class Transfer:
    def __init__(self, choices: Choices, outside: bytes) -> None:
        self.entries = forgery.entries(choices, outside)
        size = self._size = choices.pick(_BLOCK_SIZES)
        packed = manifest.pack(self.entries)
        record = records.pack(0, choices.damaged(packed) if choices.rarely() else packed, size)
        layout = self.layout = Layout(self.entries, size, len(record) // size)
        if any(b"/" not in entry.path for entry in self.entries):
            self.offer = layout.offer()
        else:
            shape = layout.manifest_blocks, layout.data_start, layout.end, layout.size
            self.offer = Offer("", bytes(KEY_SIZE), size, *shape)
        start = choices.below(2)  # two versions of each file, so that one can update the other
        self.contents = [_CONTENT[start : start + entry.size] for entry in layout.files]
        self._blocks: dict[int, bytes] = {}
        self._lay(0, record)
        if layout.stream:
            self._lay_stream(choices)
        elif all(entry.size <= forgery.MAX_CONTENT for entry in layout.files):
            self._lay_files(choices)
        self.known = len(self._blocks)

    def block(self, number: int) -> bytes:
        return self._blocks.get(number) or bytes(self._size)

    def _lay(self, first: int, data: bytes) -> None:
        for number, at in enumerate(range(0, len(data), self._size), first):
            self._blocks[number] = data[at : at + self._size].ljust(self._size, b"\0")

    def _lay_stream(self, choices: Choices) -> None:
        lengths = [choices.pick((3000, 1, 0, forgery.MAX_CONTENT)) for _ in range(choices.below(4))]
        for length in (*lengths, 0):
            position = len(self._blocks)
            self._lay(position, records.pack(position, _CONTENT[:length], self._size))

    def _lay_files(self, choices: Choices) -> None:
        layout = self.layout
        digests = [
            records.digest(self.contents[chunk.file][chunk.offset : chunk.offset + chunk.length])
            for chunk in map(layout.chunk, range(layout.chunks))
        ]
        per_page = digests_per_block(self._size)
        for block, at in enumerate(range(0, len(digests), per_page), layout.manifest_blocks):
            page = b"".join(digests[at : at + per_page])
            page = choices.damaged(page) if choices.rarely() else page
            self._lay(block, records.pack(block, page, self._size)[: self._size])
        for first, content in zip(layout.first_blocks, self.contents, strict=False):
            self._lay(first, content)
