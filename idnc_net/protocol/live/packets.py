"""The packets of a live feed. docs/protocol.md is the specification.

A message travels as one or more blocks. Each block starts with its own length, so an XOR of blocks
of different lengths gives that back too. Times are seconds since the sender's start.
"""

import struct
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import msgpack

from idnc_net.coding.xor import xor_blocks
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.fields import (
    as_bytes,
    as_items,
    as_map,
    as_number,
    as_text,
    as_type,
    cut_text,
    to_micros,
)
from idnc_net.protocol.wire.headers import NUMBER_LIMIT, NUMBER_SIZE, Buffer, Malformed
from idnc_net.protocol.wire.messages import MAX_NAME

MAX_MESSAGE = 1 << 16
MAX_PIECES = MAX_MESSAGE // headers.MIN_BLOCK_SIZE
MIN_LATENCY, MAX_LATENCY = 0.001, 10.0
# The blocks that either side keeps: 23 MB on Ethernet, which is 2 s of 90 Mbit/s.
MAX_BLOCKS = 1 << 14
# The names of this many fit beside a whole block, however far apart they lie.
MAX_XOR = 10
# A group of linear repair. A larger one would take too long to fill.
GROUP = 16
# A report names at most so many holes, in so many runs, and then fits the smallest block.
MAX_HOLES, MAX_RUNS = 512, 80
# Timers are no finer than this.
MIN_REPORT_PERIOD = 0.002

_WRAP = 1 << 32  # stamps are microseconds, and so start again after 71 minutes
_STAMP = struct.Struct(">I")
_BLOCK_HEAD = struct.Struct(">IHBB")
_ROW_HEAD = struct.Struct(">6sBI")
STAMP_SIZE, BLOCK_HEAD_SIZE = _STAMP.size, _BLOCK_HEAD.size


class Position(NamedTuple):
    """A place in the feed: a block, and how many messages began before it."""

    block: int
    messages: int


class Counts(NamedTuple):
    """Of messages, as in FeedStatus."""

    delivered: int = 0
    repaired: int = 0
    late: int = 0
    lost: int = 0


class BlockCounts(NamedTuple):
    expected: int = 0
    missed: int = 0  # did not come at the first try
    given_up: int = 0


@dataclass(frozen=True)
class FeedBeacon:
    clock: float
    oldest: Position  # nothing before this is repaired any more
    head: Position  # what will be sent next
    newest_born: float  # of the last block that was sent
    latency: float
    period: float  # the time between two reports of holes
    name: str = ""
    welcome: tuple[tuple[bytes, float], ...] = ()  # receivers, each with its path's round trip
    direct: bool = False  # this copy came by unicast
    bye: str | None = None  # nothing follows `head`: why, or "" if the input ended


@dataclass(frozen=True)
class Figures:
    """The part of a report that is not urgent."""

    name: str
    messages: Counts
    blocks: BlockCounts
    delays: tuple[float, float] | None  # the median and the worst


@dataclass(slots=True)
class FeedReport:
    as_of: float  # whatever was sent before this time has arrived, or is lost
    start: int  # from here to `end`, it holds each block that is not a hole
    end: int
    holes: Collection[int]  # ascending
    figures: Figures | None = None
    hello: bool = False  # it has not been welcomed yet
    bye: bool = False


def least_latency(round_trip: float) -> float:
    """A loss must be noticed, and most repairs need a second try or a third."""
    return 4 * (round_trip + MIN_REPORT_PERIOD)


def pack_stamp(time: float) -> bytes:
    return _STAMP.pack(round(time * 1e6) % _WRAP)


def _unwrap(stamp: int, near: float) -> float:
    micros = round(near * 1e6)
    return (micros + (stamp - micros + _WRAP // 2) % _WRAP - _WRAP // 2) / 1e6


def unpack_stamp(body: Buffer, near: float) -> float:
    """The time at the start of a packet's body, which is within half an hour of `near`."""
    if len(body) < STAMP_SIZE + 2 + BLOCK_HEAD_SIZE:
        raise Malformed("shorter than any block's packet")
    return _unwrap(_STAMP.unpack_from(body)[0], near)


def split(message: bytes, born: float, block_size: int) -> list[bytes]:
    """A message's blocks. They are equally long, which wastes least in an XOR."""
    stamp, count = round(born * 1e6) % _WRAP, -(-len(message) // block_size)
    if count <= 1:
        return [_BLOCK_HEAD.pack(stamp, len(message), 0, 1) + message]
    size = -(-len(message) // count)
    pieces = (message[at * size : (at + 1) * size] for at in range(count))
    return [_BLOCK_HEAD.pack(stamp, len(each), at, count) + each for at, each in enumerate(pieces)]


def unpack_block(padded: bytes, near: float) -> tuple[bytes, float, int, int]:
    """The block without its padding, when it was born, which piece it is, and of how many."""
    if len(padded) < BLOCK_HEAD_SIZE:
        raise Malformed("shorter than any block")
    stamp, length, piece, pieces = _BLOCK_HEAD.unpack_from(padded)
    end = BLOCK_HEAD_SIZE + length
    if end > len(padded) or padded.count(0, end) != len(padded) - end:
        raise Malformed("a block of the wrong length")
    if not piece < pieces <= MAX_PIECES or length > headers.MAX_BLOCK_SIZE:
        raise Malformed("no such piece")
    return padded[:end], _unwrap(stamp, near), piece, pieces


def join(blocks: Sequence[bytes]) -> bytes:
    if len(blocks) == 1:
        return blocks[0][BLOCK_HEAD_SIZE:]
    born = blocks[0][:STAMP_SIZE]
    for at, block in enumerate(blocks):
        if not block.startswith(born) or _BLOCK_HEAD.unpack_from(block)[2:] != (at, len(blocks)):
            raise Malformed("pieces of different messages")
    message = b"".join(block[BLOCK_HEAD_SIZE:] for block in blocks)
    if len(message) > MAX_MESSAGE:
        raise Malformed("too long a message")
    return message


def xor_padded(blocks: Sequence[bytes]) -> bytes:
    size = max(map(len, blocks))
    return xor_blocks([block.ljust(size, b"\0") for block in blocks])


def unpack_data(body: Buffer) -> tuple[int, bytes]:
    """This and the next two take what follows the stamp."""
    return int.from_bytes(body[:NUMBER_SIZE]), bytes(body[NUMBER_SIZE:])


def unpack_xor(body: Buffer) -> tuple[list[int], bytes]:
    blocks = headers.unpack_names(body[: headers.NAMES_SIZE])
    names = headers.pack_names(blocks)
    if body[: len(names)] != names:
        raise Malformed("names that are longer than they need be")
    return blocks, bytes(body[len(names) :])


def pack_row(first: int, width: int, seed: int, row: bytes) -> bytes:
    return _ROW_HEAD.pack(first.to_bytes(NUMBER_SIZE), width, seed) + row


def unpack_row(body: Buffer) -> tuple[int, int, int, bytes]:
    if len(body) < _ROW_HEAD.size + BLOCK_HEAD_SIZE:
        raise Malformed("shorter than any row")
    number, width, seed = _ROW_HEAD.unpack_from(body)
    first = int.from_bytes(number)
    if first % GROUP or not 0 < width <= GROUP:
        raise Malformed("no such group")
    return first, width, seed, bytes(body[_ROW_HEAD.size :])


def pack_feed_beacon(beacon: FeedBeacon) -> bytes:
    message: dict[str, object] = {
        "t": list(
            map(to_micros, (beacon.clock, beacon.newest_born, beacon.latency, beacon.period))
        ),
        "b": [*beacon.oldest, *beacon.head],
    }
    if beacon.name:
        message["name"] = cut_text(beacon.name, MAX_NAME)
    if beacon.welcome:
        message["welcome"] = [(who, to_micros(round_trip)) for who, round_trip in beacon.welcome]
    if beacon.direct:
        message["direct"] = True
    if beacon.bye is not None:
        message["bye"] = cut_text(beacon.bye, MAX_NAME)
    return bytes(msgpack.packb(message))


def _seconds(micros: object) -> float:
    return as_number(micros) / 1e6


def _numbers(items: object, count: int) -> list[int]:
    return [as_number(item, 0, NUMBER_LIMIT - 1) for item in as_items(items, count)]


def unpack_feed_beacon(body: Buffer) -> FeedBeacon:
    message = as_map(body)
    clock, newest_born, latency, period = map(_seconds, as_items(message.get("t"), 4))
    numbers = _numbers(message.get("b"), 4)
    oldest, head = Position(*numbers[:2]), Position(*numbers[2:])
    if oldest.block > head.block or not MIN_LATENCY <= latency <= MAX_LATENCY:
        raise Malformed("an impossible feed")
    welcome = (as_items(item, 2) for item in as_type(message.get("welcome", []), list))
    return FeedBeacon(
        clock,
        oldest,
        head,
        newest_born,
        latency,
        min(max(period, MIN_REPORT_PERIOD), MAX_LATENCY),
        as_text(message.get("name", ""), MAX_NAME),
        tuple((as_bytes(who, headers.RECEIVER_ID_SIZE), _seconds(trip)) for who, trip in welcome),
        as_type(message.get("direct", False), bool),
        as_text(message["bye"], MAX_NAME) if "bye" in message else None,
    )


def _runs(start: int, end: int, holes: Iterable[int]) -> tuple[int, list[int]]:
    """Alternate counts of blocks held and of holes, and where the part that they cover ends."""
    runs: list[int] = []
    at = start
    for count, hole in enumerate(holes):
        joins = bool(runs) and hole == at
        if count == MAX_HOLES or (not joins and len(runs) == 2 * MAX_RUNS):
            return hole, runs
        if joins:
            runs[-1] += 1
        else:
            runs += hole - at, 1
        at = hole + 1
    return end, runs


def pack_feed_report(report: FeedReport) -> bytes:
    end, runs = _runs(report.start, report.end, report.holes)
    stamp = round(report.as_of * 1e6) % _WRAP
    message: dict[str, object] = {"r": [stamp, report.start, end - report.start, runs]}
    if figures := report.figures:
        delays = figures.delays and list(map(to_micros, figures.delays))
        message["f"] = [cut_text(figures.name, MAX_NAME), figures.messages, figures.blocks, delays]
    if report.hello:
        message["hello"] = True
    if report.bye:
        message["bye"] = True
    return bytes(msgpack.packb(message))


def _unpack_figures(value: object) -> Figures:
    name, messages, blocks, delays = as_items(value, 4)
    median, worst = (0, 0) if delays is None else as_items(delays, 2)
    return Figures(
        as_text(name, MAX_NAME),
        Counts(*_numbers(messages, 4)),
        BlockCounts(*_numbers(blocks, 3)),
        None if delays is None else (_seconds(median), _seconds(worst)),
    )


def unpack_feed_report(body: Buffer, near: float) -> FeedReport:
    message = as_map(body)
    stamp, start, length, runs = as_items(message.get("r"), 4)
    at = as_number(start, 0, NUMBER_LIMIT)
    end = start + as_number(length, 0, MAX_BLOCKS)
    holes: list[int] = []
    for held, lacking in zip(as_type(runs, list)[::2], runs[1::2], strict=False):
        first = at + as_number(held, 0, end - at)
        at = first + as_number(lacking, 1, min(end - first, MAX_HOLES - len(holes)))
        holes += range(first, at)
    return FeedReport(
        _unwrap(as_number(stamp, 0, _WRAP - 1), near),
        start,
        end,
        holes,
        _unpack_figures(message["f"]) if "f" in message else None,
        as_type(message.get("hello", False), bool),
        as_type(message.get("bye", False), bool),
    )
