"""The two datagrams of a one-way transfer. docs/protocol.md is the specification."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

from idnc_net.protocol.wire.headers import HEADER_SIZE, NUMBER_SIZE, Buffer, Malformed
from idnc_net.protocol.wire.messages import Beacon, Offer, pack_beacon, unpack_beacon

# Wider groups need less parity, but more arithmetic for each byte.
GROUP_BLOCKS = 512
# A receiver holds a whole stripe in memory. The more groups, the less a burst takes from each.
MAX_STRIPE_BLOCKS, MAX_STRIPE_BYTES = 12288, 18 << 20
DIGEST_SIZE = 8
NAME_SIZE = NUMBER_SIZE + 2 + DIGEST_SIZE
INDEX_SIZE = 4
INDEX_LIMIT = 1 << 8 * INDEX_SIZE
INDEX_AT = HEADER_SIZE + NAME_SIZE
PAYLOAD_AT = INDEX_AT + INDEX_SIZE

_STATUS = struct.Struct("!BHQQQQ")
_LAST_ROUND, _WHOLE = 1, 2
_LOSS_UNIT = 10_000


def largest_stripe(block_size: int) -> int:
    return min(MAX_STRIPE_BLOCKS, MAX_STRIPE_BYTES // block_size)


def groups_for(count: int) -> int:
    """A stripe's packet number `index`, block or parity, belongs to group `index % groups`."""
    return -(-count // GROUP_BLOCKS)


class StripeName(NamedTuple):
    """Consecutive blocks, named by their content: parity from any round or run fits them."""

    first: int
    blocks: int
    digest: bytes

    @property
    def end(self) -> int:
        return self.first + self.blocks

    def pack(self) -> bytes:
        return self.first.to_bytes(NUMBER_SIZE) + self.blocks.to_bytes(2) + self.digest


def unpack_name(data: bytes, offer: Offer) -> StripeName:
    first, count = int.from_bytes(data[:NUMBER_SIZE]), int.from_bytes(data[NUMBER_SIZE:8])
    name = StripeName(first, count, data[8:])
    lane_end = offer.data_start if first < offer.data_start else offer.end or name.end
    if len(data) != NAME_SIZE or not 0 < count <= largest_stripe(offer.block_size):
        raise Malformed("a stripe of a bad size")
    if name.end > lane_end:
        raise Malformed("a stripe outside its transfer")
    return name


@dataclass(frozen=True)
class Announcement:
    """A one-way beacon. It says what has been sent, so that a receiver can tell what it missed."""

    offer: Offer
    expected_loss: float
    passes: int  # how many have ended
    meta_end: int  # blocks from 0 up to this one have been sent
    data_end: int  # and so have those from `data_start` up to this one
    position: int  # like `data_end`, for the present round alone
    last_round: bool = False
    whole: bool = False  # a round has ended, so the two ends are final
    bye: str | None = None  # the sender's last word: why it stops, or "" if all was sent
    age: float | None = None  # seconds since the transfer began; release 7421f97 does not say

    @property
    def beacon(self) -> Beacon:
        return Beacon(self.offer, bye=self.bye, age=self.age)


def pack_announcement(announcement: Announcement) -> bytes:
    status = _STATUS.pack(
        announcement.last_round * _LAST_ROUND | announcement.whole * _WHOLE,
        round(announcement.expected_loss * _LOSS_UNIT),
        announcement.passes,
        announcement.meta_end,
        announcement.data_end,
        announcement.position,
    )
    return status + pack_beacon(announcement.beacon)


def unpack_announcement(body: Buffer) -> Announcement:
    beacon = unpack_beacon(body[_STATUS.size :])
    flags, loss, passes, meta_end, data_end, position = _STATUS.unpack_from(body)
    offer = beacon.offer
    in_order = meta_end <= offer.data_start <= position <= data_end <= (offer.end or 1 << 48)
    # Format 1 names no time of sending, so a recording of it could not be told from a new one.
    if not in_order or loss >= _LOSS_UNIT or offer.format == 1:
        raise Malformed("a bad one-way status")
    ends = meta_end, data_end, position
    marks = bool(flags & _LAST_ROUND), bool(flags & _WHOLE)
    return Announcement(offer, loss / _LOSS_UNIT, passes, *ends, *marks, beacon.bye, beacon.age)
