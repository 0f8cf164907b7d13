from collections.abc import Callable, Sequence

from idnc_net.protocol.wire.headers import Blocks, Buffer
from idnc_net.protocol.wire.xor_packets import Stretch

def number_blocks(prefix: bytes, seq: int, blocks: Blocks, payloads: Buffer) -> Buffer: ...
def build_xors(
    prefix: bytes,
    seq: int,
    codes: list[list[int]],
    size: int,
    stretches: Sequence[Stretch],
    read: Callable[[int, int], Buffer],
) -> Buffer: ...
