"""What one transfer sends. Each of its sessions gets a source of its own from it."""

import os
import time
from concurrent.futures import Executor
from typing import TYPE_CHECKING

from idnc_net.protocol.contracts.source import Source
from idnc_net.storage.format.manifest import Entry, Kind
from idnc_net.storage.format.outline import FORMAT
from idnc_net.storage.legacy import source as legacy
from idnc_net.storage.source.frames.chunk_reader import DigestMemory
from idnc_net.storage.source.frames.file_source import FileSource
from idnc_net.storage.source.heading import Heading
from idnc_net.storage.source.scan import Tree
from idnc_net.storage.source.stream import StreamInput, StreamSource

if TYPE_CHECKING:
    from idnc_net.keys.signing import Signer

__all__ = ["DigestMemory", "FileContent", "StreamContent"]


class FileContent:
    """With the same `memory`, a later transfer does not read the files that have not changed."""

    formats = (FORMAT, legacy.FORMAT)

    def __init__(
        self,
        tree: Tree,
        workers: Executor,
        *,
        compress: bool = True,
        signer: "Signer | None" = None,
        memory: DigestMemory | None = None,
    ) -> None:
        self._tree, self._workers, self._compress, self._memory = tree, workers, compress, memory
        self._heading = Heading(tree, signer)
        self._busy: set[int] = set()
        if memory:
            for gone in set(memory) - {origin.path for origin in tree.origins.values()}:
                memory.pop(gone, None)

    def open(self, format: int, block_size: int) -> Source:
        if format == legacy.FORMAT:
            return legacy.RawFileSource(self._tree, block_size, self._workers)
        return FileSource(
            self._heading,
            self._tree,
            block_size,
            self._workers,
            compress=self._compress,
            memory=self._memory,
            busy=self._busy,
        )

    def close(self) -> None:
        """Each source has its own descriptors."""


class StreamContent:
    formats = (FORMAT, legacy.FORMAT)

    def __init__(
        self,
        descriptor: int,
        name: str | None,
        workers: Executor,
        *,
        compress: bool = True,
        signer: "Signer | None" = None,
    ) -> None:
        # A name identifies a stream to a restarted `--to` receiver. Without one, the time does.
        entry = Entry(Kind.STREAM, os.fsencode(name or "stdin"), 0o644, None)
        self._entries = [entry if name else entry._replace(mtime_ns=time.time_ns())]
        self._workers, self._compress = workers, compress
        self._heading = Heading(Tree(self._entries), signer)
        self._input = StreamInput(descriptor, workers)

    def open(self, format: int, block_size: int) -> Source:
        if format == legacy.FORMAT:
            return legacy.RawStreamSource(self._entries, block_size, self._input, self._workers)
        record, offer = self._heading.lay_out(block_size)
        signing = self._heading.signing
        return StreamSource(record, offer, self._input, self._workers, signing, self._compress)

    def close(self) -> None:
        self._input.close()
