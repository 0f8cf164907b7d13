"""The XOR of blocks, which both encodes and decodes."""

from collections.abc import Sequence

import numpy as np

from idnc_net.coding import native

__all__ = ["xor_blocks"]


def portable_xor_blocks(blocks: Sequence[bytes | bytearray | memoryview]) -> bytes:
    """The XOR of one or more blocks of equal length."""
    if len(set(map(len, blocks))) != 1:
        raise ValueError("an XOR needs one or more blocks of equal length")
    rows = np.frombuffer(b"".join(blocks), np.uint8).reshape(len(blocks), len(blocks[0]))
    result: bytes = np.bitwise_xor.reduce(rows).tobytes()
    return result


if native.AVAILABLE:
    from idnc_net.coding._xor import xor_blocks
else:
    xor_blocks = portable_xor_blocks
