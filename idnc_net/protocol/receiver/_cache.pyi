from collections.abc import Sequence

from idnc_net.protocol.wire.headers import Buffer

def absorb(
    datagrams: Sequence[Buffer], start: int, size: int, memory: memoryview, tags: memoryview
) -> tuple[int, int, list[list[int]], list[list[int]], list[tuple[int, list[int]]]]: ...
