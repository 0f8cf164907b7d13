"""Keeps a stream's blocks in temporary files, so that they can be sent in several rounds."""

import os
import tempfile
from contextlib import ExitStack

from idnc_net.protocol.contracts.source import Source
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.disk import explained


class Tape:
    """Each lane must be read in order the first time."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._task = f"keep the stream in {tempfile.gettempdir()} for further rounds"
        with explained(self._task), ExitStack() as files:
            self._lanes = [files.enter_context(tempfile.TemporaryFile(buffering=0)) for _ in "md"]
            self._files = files.pop_all()

    def close(self) -> None:
        self._files.close()

    def read(self, first: int, count: int) -> Buffer:
        offer = self._source.offer
        is_data = first >= offer.data_start
        file, offset = self._lanes[is_data], (first - is_data * offer.data_start) * offer.block_size
        with explained(self._task):
            if offset < file.tell():
                return os.pread(file.fileno(), count * offer.block_size, offset)
            data = self._source.read(first, count)
            rest = memoryview(data)
            while rest:
                rest = rest[file.write(rest) :]
            return data
