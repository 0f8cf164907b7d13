"""Turns a plan's XORs into datagrams."""

from collections.abc import Callable, Sequence

from idnc_net.coding.xor import xor_blocks
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Buffer, Burst

Stretch = tuple[int, Buffer]  # a first block, and the bytes from there on


def portable_build(
    prefix: bytes,
    seq: int,
    codes: list[list[int]],
    size: int,
    stretches: Sequence[Stretch],
    read: Callable[[int, int], Buffer],
) -> Buffer:
    def block(number: int) -> Buffer:
        for first, data in stretches:
            if first <= number < first + len(data) // size:
                return data[(number - first) * size : (number - first + 1) * size]
        return read(number, 1)

    packets = [(headers.pack_names(code), xor_blocks(list(map(block, code)))) for code in codes]
    return headers.pack_coded(prefix[-headers.SESSION_SIZE :], seq, packets).data


try:
    from idnc_net.protocol.wire._headers import build_xors as build
except ImportError:
    build = portable_build


def pack_xors(
    session: bytes,
    seq: int,
    codes: list[list[int]],
    size: int,
    stretches: Sequence[Stretch],
    read: Callable[[int, int], Buffer],
) -> Burst:
    """Each code is ascending block numbers. Blocks that no stretch has whole come from `read`."""
    prefix = headers.header(headers.CODED, session, 0)[: -headers.NUMBER_SIZE]
    packets = build(prefix, seq, codes, size, stretches, read)
    return Burst(packets, len(packets) // len(codes))
