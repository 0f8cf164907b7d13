"""The binary layout of datagrams. docs/protocol.md is the specification."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Buffer = bytes | bytearray | memoryview
Blocks = NDArray[np.int64]
Rows = NDArray[np.uint8]  # the bodies of linear packets
Address = tuple[str, int] | tuple[str, int, int, int]

MAGIC = b"\x1d\x4e"
VERSION = 1
DATA, CODED, BEACON, ACK, LINEAR = 1, 2, 3, 4, 5
LATER_BEACON = 6  # a beacon of content format 2 or later, which the first release ignores
ONE_WAY_BEACON, STRIPE = 7, 8
REQUEST, REPLY = 10, 11  # a receiver asks a sender directly
FEED_BEACON, FEED_DATA, FEED_XOR, FEED_ROW, FEED_REPORT = 12, 13, 14, 15, 16
BLOCK_KINDS = (DATA, CODED, LINEAR)
FEED_BLOCK_KINDS = (FEED_DATA, FEED_XOR, FEED_ROW)
_DATA_KINDS = frozenset((*BLOCK_KINDS, STRIPE, *FEED_BLOCK_KINDS))
SEALED = 0x80  # a flag in the type byte

SESSION_SIZE = 8
RECEIVER_ID_SIZE = 8
TAG_SIZE = 16
# Transmission and block numbers have 48 bits, so they never wrap and can serve as nonces.
NUMBER_SIZE = 6
NUMBER_LIMIT = 1 << 48
HEADER_SIZE = 18
_SEQ_AT = HEADER_SIZE - NUMBER_SIZE
DATA_HEADER_SIZE = HEADER_SIZE + NUMBER_SIZE
# What a 1,500-byte MTU leaves beside a 1,400-byte block, the header and a tag.
NAMES_SIZE = 38
# The most that any datagram carries beside one block.
BLOCK_OVERHEAD = HEADER_SIZE + NAMES_SIZE + TAG_SIZE
# The smallest block still holds a control message; the largest fills a jumbo frame.
MIN_BLOCK_SIZE = 512
MAX_BLOCK_SIZE = 8900
MAX_DATAGRAM = MAX_BLOCK_SIZE + BLOCK_OVERHEAD

# Both numbers of a data packet as one 64-bit and one 32-bit word, which numpy can fill.
_DATA_FIELDS = np.dtype([("prefix", "V12"), ("high", ">u8"), ("low", ">u4")])
# What precedes a linear row: the group's first block in two parts, its width, and the row's seed
# in two parts.
_ROW_FIELDS = struct.Struct(">HIHBI")
# The same from the start of the packet: up to the session, the transmission, the group, the seed.
_ROW_HEAD = struct.Struct(">12s6s8s5s")


class Malformed(Exception):
    """A peer's fault, as against a bug of ours: the datagram is counted and ignored."""


class Burst(NamedTuple):
    """Datagrams of one size, back to back: what one UDP_SEGMENT send takes."""

    data: Buffer
    size: int

    def datagrams(self) -> list[memoryview]:
        view = memoryview(self.data)
        return [view[at : at + self.size] for at in range(0, len(view), self.size)]


class Packet(NamedTuple):
    kind: int
    session: bytes
    seq: int
    body: Buffer


class Combinations(NamedTuple):
    """Random linear combinations of the `width` blocks from `first`."""

    first: int
    width: int
    seeds: list[int]
    payloads: list[Buffer]


def joined(parts: Sequence[Buffer]) -> Buffer:
    """A single part is not copied."""
    return parts[0] if len(parts) == 1 else b"".join(parts)


def header(kind: int, session: bytes, seq: int) -> bytes:
    return MAGIC + bytes((VERSION, kind)) + session + seq.to_bytes(NUMBER_SIZE)


def version_of(datagram: Buffer) -> int | None:
    """The protocol version of a datagram, or None if it is someone else's."""
    return datagram[2] if len(datagram) >= HEADER_SIZE and datagram[:2] == MAGIC else None


def carries_data(datagram: Buffer) -> bool:
    """By its type alone, which a sealed packet shows too."""
    return len(datagram) >= HEADER_SIZE and datagram[3] & ~SEALED in _DATA_KINDS


def parse(datagram: Buffer) -> Packet:
    if version_of(datagram) != VERSION:
        raise Malformed("not of this protocol and version")
    seq = int.from_bytes(datagram[12:HEADER_SIZE])
    return Packet(datagram[3], bytes(datagram[4:12]), seq, datagram[HEADER_SIZE:])


def end_of_run(datagrams: Sequence[Buffer], start: int) -> int:
    """Where the packets with the type and session of the one at `start` end."""
    prefix, end = bytes(datagrams[start][:_SEQ_AT]), start + 1
    while end < len(datagrams) and datagrams[end][:_SEQ_AT] == prefix:
        end += 1
    return end


def portable_number_blocks(prefix: bytes, seq: int, blocks: Blocks, payloads: Buffer) -> Buffer:
    """Each payload after the prefix, its transmission number and its block's number."""
    count = len(blocks)
    numbers = blocks.astype(np.uint64)
    headers = np.empty(count, _DATA_FIELDS)
    headers["prefix"] = prefix
    headers["high"] = np.arange(seq, seq + count, dtype=np.uint64) << 16 | numbers >> 32
    headers["low"] = numbers & 0xFFFFFFFF
    rows = np.concatenate(
        (
            headers.view(np.uint8).reshape(count, -1),
            np.frombuffer(payloads, np.uint8).reshape(count, -1),
        ),
        axis=1,
    )
    return rows.reshape(-1).data


try:
    from idnc_net.protocol.wire._headers import number_blocks
except ImportError:
    number_blocks = portable_number_blocks


def pack_data(session: bytes, seq: int, blocks: Blocks, payloads: Buffer) -> Burst:
    """Uncoded packets for `blocks`, whose bytes lie back to back in `payloads`."""
    blocks = blocks.astype(np.int64, copy=False)  # numpy's default on a 32-bit host is narrower
    packets = number_blocks(header(DATA, session, 0)[:-NUMBER_SIZE], seq, blocks, payloads)
    return Burst(packets, len(packets) // len(blocks))


def pack_coded(session: bytes, seq: int, packets: Sequence[tuple[bytes, Buffer]]) -> Burst:
    """Coded packets from (names, XOR) pairs. Names are padded, so that all have one size."""
    width = max(len(names) for names, _ in packets)
    parts: list[Buffer] = []
    for offset, (names, payload) in enumerate(packets):
        parts += header(CODED, session, seq + offset), names.ljust(width, b"\0"), payload
    return Burst(b"".join(parts), HEADER_SIZE + width + len(packets[0][1]))


def pack_rows(first: int, width: int, seeds: Sequence[int], payloads: Rows) -> Rows:
    fields = b"".join(
        _ROW_FIELDS.pack(*divmod(first, 1 << 32), width, *divmod(seed, 1 << 32)) for seed in seeds
    )
    return np.hstack((np.frombuffer(fields, np.uint8).reshape(len(seeds), -1), payloads))


def pack_linear(session: bytes, seq: int, rows: Rows) -> Burst:
    heads = b"".join(header(LINEAR, session, seq + offset) for offset in range(len(rows)))
    packets = np.hstack((np.frombuffer(heads, np.uint8).reshape(len(rows), -1), rows))
    return Burst(packets.reshape(-1).data, packets.shape[1])


def unpack_rows(
    datagrams: Sequence[Buffer], start: int, block_size: int
) -> tuple[list[list[int]], Combinations]:
    """The linear packet at `start`, and more of its group. Transmissions are in runs."""
    first, length = datagrams[start], _ROW_HEAD.size + block_size
    if len(first) != length:
        raise Malformed("a row of the wrong length")
    high, low, width, *_ = _ROW_FIELDS.unpack_from(first, HEADER_SIZE)
    expected = _ROW_HEAD.unpack_from(first)[::2]
    rows = Combinations(high << 32 | low, width, [], [])
    transmissions: list[list[int]] = []
    for datagram in datagrams[start:]:
        if len(datagram) != length or (head := _ROW_HEAD.unpack_from(datagram))[::2] != expected:
            break
        seq = int.from_bytes(head[1])
        if transmissions and sum(transmissions[-1]) == seq:
            transmissions[-1][1] += 1
        else:
            transmissions.append([seq, 1])
        rows.seeds.append(int.from_bytes(head[3]))
        rows.payloads.append(datagram[-block_size:])
    return transmissions, rows


def pack_names(blocks: Sequence[int]) -> bytes:
    """Ascending block numbers as a count, then LEB128 distances from the one before."""
    names = bytearray((len(blocks),))
    previous = 0
    for block in blocks:
        distance, previous = block - previous, block
        while distance >= 0x80:
            names.append(distance & 0x7F | 0x80)
            distance >>= 7
        names.append(distance)
    return bytes(names)


def unpack_names(names: Buffer) -> list[int]:
    blocks: list[int] = []
    count = names[0] if names else 0
    block = shift = 0
    for byte in bytes(names[1:]):
        block += (byte & 0x7F) << shift
        shift += 7
        if shift > 49 or block >= NUMBER_LIMIT:
            break
        if byte < 0x80:
            if blocks and block == blocks[-1]:
                break
            blocks.append(block)
            if len(blocks) == count:
                return blocks
            shift = 0
    raise Malformed("bad block names")
