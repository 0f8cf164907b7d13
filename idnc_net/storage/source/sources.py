"""Format 1's sources under their former names."""

from concurrent.futures import Executor

from idnc_net.protocol.contracts.source import Source
from idnc_net.storage.legacy.source import FileSource
from idnc_net.storage.source.content import StreamContent

__all__ = ["FileSource", "StreamSource"]


def StreamSource(descriptor: int, name: str | None, block_size: int, workers: Executor) -> Source:
    return StreamContent(descriptor, name, workers).open(1, block_size)
