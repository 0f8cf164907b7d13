"""Sending a Python file object as a stream."""

import os
from typing import IO, NoReturn

from idnc_net.errors import TransferError, describe
from idnc_net.net.workers import in_thread
from idnc_net.sending.tasks import forever

# Large enough that a thread's turn costs little beside the copying.
_READ_BYTES = 1 << 20


class FileObjectPipe:
    """Copies a file object into a pipe, which a stream's source can read like standard input."""

    def __init__(self, file: IO[bytes]) -> None:
        self.descriptor, writer = os.pipe()
        self._read = getattr(file, "read1", file.read)  # read1 does not wait for a full buffer
        self._writer = open(writer, "wb", buffering=0)  # noqa: SIM115

    def _copy_some(self) -> bool:
        data = memoryview(self._read(_READ_BYTES))
        more = bool(data)
        while data:
            data = data[self._writer.write(data) :]
        return more

    async def run(self) -> NoReturn:
        """After a failed read the pipe stays open: its end would pass for the end of the data."""
        try:
            while await in_thread(self._copy_some):
                pass
        except (OSError, ValueError, TypeError, EOFError) as error:
            raise TransferError(f"cannot read the input: {describe(error)}") from None
        self._writer.close()
        await forever()

    def close(self) -> None:
        os.close(self.descriptor)
        self._writer.close()
