"""The recent blocks of a stream, in a fixed amount of memory."""

import mmap

from idnc_net.protocol.wire.headers import Buffer

# A quarter of a second at 1 Gbit/s: several rounds of repairs fit before the sender must wait.
RING_BYTES = 32 << 20


class Ring:
    def __init__(self, block_size: int) -> None:
        self.blocks = RING_BYTES // block_size
        self._block_size = block_size
        self._memory = memoryview(mmap.mmap(-1, self.blocks * block_size, mmap.MAP_PRIVATE))

    def put(self, first: int, data: Buffer) -> None:
        start = first % self.blocks * self._block_size
        fits = min(len(data), len(self._memory) - start)
        view = memoryview(data)
        self._memory[start : start + fits] = view[:fits]
        self._memory[: len(data) - fits] = view[fits:]

    def get(self, first: int, count: int) -> Buffer:
        """Valid until these blocks are overwritten."""
        start, length = first % self.blocks * self._block_size, count * self._block_size
        data = self._memory[start : start + length]
        return data if len(data) == length else b"".join((data, self._memory[: length - len(data)]))
