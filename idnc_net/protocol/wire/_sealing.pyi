from collections.abc import Callable, Sequence

from idnc_net.protocol.wire.headers import Buffer

def seal_all(
    encrypt: Callable[[bytes, Buffer, bytes], bytes], data: memoryview, size: int, clear: int
) -> bytes: ...
def open_alike(
    decrypt: Callable[[bytes, Buffer, bytes], bytes],
    datagrams: Sequence[Buffer],
    prefix: bytes,
    opened: list[Buffer],
) -> None: ...
