"""The binary layout of datagrams. docs/protocol.md is the specification."""

import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Buffer = bytes | bytearray | memoryview
Blocks = NDArray[np.int64]
Address = tuple[str, int] | tuple[str, int, int, int]

MAGIC = b"\x1d\x4e"
VERSION = 1
DATA, CODED, BEACON, ACK = 1, 2, 3, 4
SEALED = 0x80  # a flag in the type byte

SESSION_SIZE = 8
RECEIVER_ID_SIZE = 8
TAG_SIZE = 16
# Transmission and block numbers have 48 bits, so they never wrap and can serve as nonces.
NUMBER_SIZE = 6
NUMBER_LIMIT = 1 << 48
HEADER_SIZE = 18
DATA_HEADER_SIZE = HEADER_SIZE + NUMBER_SIZE
# What a 1,500-byte MTU leaves beside a 1,400-byte block, the header and a tag.
NAMES_SIZE = 38
# The most that any datagram carries beside one block.
BLOCK_OVERHEAD = HEADER_SIZE + NAMES_SIZE + TAG_SIZE
# The smallest block still holds a control message; the largest fills a jumbo frame.
MIN_BLOCK_SIZE = 512
MAX_BLOCK_SIZE = 8900
MAX_DATAGRAM = MAX_BLOCK_SIZE + BLOCK_OVERHEAD

# Both numbers of a data packet as one 64-bit and one 32-bit word, which struct reads at once.
_DATA_HEADER = struct.Struct("!12sQI")
_DATA_FIELDS = np.dtype([("prefix", "V12"), ("high", ">u8"), ("low", ">u4")])
_NEXT_SEQ = 1 << 16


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
    """One datagram, or a run of data packets whose two numbers both count up by one."""

    kind: int  # 0 for a datagram that is not of this protocol and version
    session: bytes
    seq: int  # of the first datagram
    position: int  # of the last datagram, in its batch
    block: int
    bodies: list[Buffer]


def header(kind: int, session: bytes, seq: int) -> bytes:
    return MAGIC + bytes((VERSION, kind)) + session + seq.to_bytes(NUMBER_SIZE)


def version_of(datagram: Buffer) -> int | None:
    """The protocol version of a datagram, or None if it is someone else's."""
    return datagram[2] if len(datagram) >= HEADER_SIZE and datagram[:2] == MAGIC else None


def parse(datagrams: Sequence[Buffer]) -> Iterator[Packet]:
    """Split a batch of clear datagrams into packets. Runs keep the per-datagram work small."""
    unpack = _DATA_HEADER.unpack_from
    at, count = 0, len(datagrams)
    while at < count:
        datagram = datagrams[at]
        size = len(datagram)
        at += 1
        if version_of(datagram) != VERSION:
            yield Packet(0, b"", 0, at - 1, 0, [datagram])
        elif datagram[3] & ~SEALED != DATA or size < DATA_HEADER_SIZE:
            seq = int.from_bytes(datagram[12:HEADER_SIZE])
            session = bytes(datagram[4:12])
            yield Packet(datagram[3], session, seq, at - 1, 0, [datagram[HEADER_SIZE:]])
        else:
            prefix, high, low = unpack(datagram)
            seq, block = high >> 16, (high & 0xFFFF) << 32 | low
            bodies = [datagram[DATA_HEADER_SIZE:]]
            while at < count:
                datagram = datagrams[at]
                high += _NEXT_SEQ
                low += 1
                if len(datagram) != size or unpack(datagram) != (prefix, high, low):
                    break
                bodies.append(datagram[DATA_HEADER_SIZE:])
                at += 1
            yield Packet(prefix[3], prefix[4:], seq, at - 1, block, bodies)


def pack_data(session: bytes, seq: int, blocks: Blocks, payloads: Buffer) -> Burst:
    """Uncoded packets for `blocks`, whose bytes lie back to back in `payloads`."""
    count = len(blocks)
    numbers = blocks.astype(np.uint64)
    headers = np.empty(count, _DATA_FIELDS)
    headers["prefix"] = header(DATA, session, 0)[:12]
    headers["high"] = np.arange(seq, seq + count, dtype=np.uint64) << 16 | numbers >> 32
    headers["low"] = numbers & 0xFFFFFFFF
    rows = np.concatenate(
        (
            headers.view(np.uint8).reshape(count, -1),
            np.frombuffer(payloads, np.uint8).reshape(count, -1),
        ),
        axis=1,
    )
    return Burst(rows.reshape(-1).data, rows.shape[1])


def pack_coded(session: bytes, seq: int, packets: Sequence[tuple[bytes, Buffer]]) -> Burst:
    """Coded packets from (names, XOR) pairs. Names are padded, so that all have one size."""
    width = max(len(names) for names, _ in packets)
    parts: list[Buffer] = []
    for offset, (names, payload) in enumerate(packets):
        parts += header(CODED, session, seq + offset), names.ljust(width, b"\0"), payload
    return Burst(b"".join(parts), HEADER_SIZE + width + len(packets[0][1]))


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
        if byte < 0x80:
            if block >= NUMBER_LIMIT or (blocks and block == blocks[-1]):
                break
            blocks.append(block)
            if len(blocks) == count:
                return blocks
            shift = 0
    raise Malformed("bad block names")
