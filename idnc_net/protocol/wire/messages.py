"""The control messages, as msgpack maps. Unknown keys are ignored; known ones are checked."""

import enum
from dataclasses import dataclass
from typing import Any

import msgpack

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
from idnc_net.protocol.wire.headers import Buffer

# Names and reasons are cut to these many bytes, so that a message fits the smallest block.
MAX_NAME = 100
MAX_REASON = 200
KEY_SIZE = 16
# The slowest feedback that a sender may ask for, in seconds: twice what the largest group needs.
MAX_GAP = 2.0
# Solving a group takes time in proportion to the cube of its size.
_MAX_GROUP = 1024
# Fits the smallest IPv6 MTU with room to spare.
_MAX_CONTROL = 1100
# A stalled disk is named beside a report, so it gets little room.
MAX_DISK_NAME = 60
MARK_SIZE, _MAX_MARKS = 8, 4
COOKIE_SIZE = 16
# A request is padded to be longer than its reply, so that a forged one gains nothing.
REQUEST_SIZE = 64


class Phase(enum.IntEnum):
    JOINING = 0
    PREPARING = 1  # fetching the manifest, or looking at what is already on disk
    RECEIVING = 2
    FINISHING = 3  # has every block; syncing and renaming
    DONE = 4
    FAILED = 5


class Refusal(enum.IntEnum):
    LATE = 1
    FULL = 2
    MTU = 3
    DEAF = 4
    UNKNOWN = 5
    UNLISTED = 6
    SUPERSEDED = 7  # a newer version is on offer, and the receiver is to take that


# A unicast session may succeed where these were given.
CURABLE = (Refusal.MTU, Refusal.DEAF)


@dataclass(frozen=True)
class Offer:
    """A transfer's shape: blocks below `data_start` hold its manifest, then its digests."""

    name: str
    key: bytes  # the same for every transfer that lands under the same names
    block_size: int
    manifest_blocks: int
    data_start: int
    end: int | None  # None for a stream, like `size`
    size: int | None
    format: int = 1  # what the blocks mean: see docs/protocol.md
    image: bool = False  # it is a disk image, sent with --image

    @property
    def control_size(self) -> int:
        """The longest control message: where blocks get through, these do too."""
        return min(self.block_size, _MAX_CONTROL)


@dataclass(frozen=True)
class Beacon:
    offer: Offer
    gap: float = 0.0  # the least time between two ACKs of one receiver
    poll: bool = False
    welcome: tuple[bytes, ...] = ()
    release: tuple[bytes, ...] = ()
    refuse: tuple[tuple[bytes, int, int], ...] = ()  # receiver, Refusal, detail
    bye: str | None = None  # the sender's last word: why it stops, or "" if all went well
    ask: tuple[bytes, ...] = ()  # a poll of these receivers only
    transfer: bytes = b""  # the id of the transfer's first session, if this is another
    fallback: bool = False  # only for receivers that know no later format
    dry_run: bool = False
    period: float = 0.0  # the time between unprompted ACKs, if they are to be rare
    group: int = 0  # blocks in a group of linear repair; 0 for XOR repair
    group_end: int = 0  # where the last group ends, once that is known
    age: float | None = None  # seconds since the transfer began; older releases do not say
    serial: tuple[bytes, int] | None = None  # the sender's id, and how many transfers it has begun
    superseded: bool = False  # with `bye`: a newer version follows
    awaits_hooks: bool = False  # the sender stays until it has heard how each hook ended
    roster: int = 0  # counts changes of the sender's list of hosts: the unlisted may ask again


@dataclass(slots=True)
class BlockStatus:
    """The part of an ACK that describes blocks. It is large, so not every ACK has it."""

    settled: int  # every transmission up to this one has arrived or is lost
    report: bytes
    floor: int  # no data block below this one will be asked for again
    done_bytes: int
    total_bytes: int
    data_packets: int
    largest: int  # the largest datagram heard
    needs: bytes = b""


@dataclass(slots=True)
class Ack:
    phase: Phase
    seq: int  # the highest transmission processed
    arrived: float  # when it arrived, on the receiver's clock
    held: float  # how long ago that was
    heard: int
    gaps: int  # runs of lost transmissions
    drops: int  # datagrams that the receiver's own socket dropped
    room: int  # datagrams that the receiver's socket can hold
    status: BlockStatus | None = None
    name: str = ""
    place: bytes = b""  # the same for a receiver that has restarted
    reason: str = ""
    wanted: bool = True  # False if it is DONE because it wanted nothing
    marks: tuple[bytes, ...] = ()  # tell machines apart: this boot's, then the hardware's
    dry_run: bool = False  # it has understood that it must write nothing
    stalled: str = ""  # the disk that it is waiting for
    hook_running: bool = False  # once DONE, as is the next field
    hook_error: str = ""
    changed: bool | None = None  # once DONE; the first release does not say
    superseded: bool = False  # it is FAILED because it has a transfer that began later
    would_delete: int = 0  # entries, once DONE in a dry run
    would_change: int = 0  # entries that would change without data
    done_bytes: int | None = None  # without a `status`, where those are rare
    can_skip: bool = True  # said in the hello: it can leave a transfer for a newer version
    checked_bytes: int = 0  # while it compares old data, or once FINISHING, reads a disk back
    written_only: bool = False  # once DONE: a disk was written, and not read back


@dataclass(frozen=True)
class Request:
    """A receiver asks a sender directly. Without a cookie, it only asks what is on offer."""

    cookie: bytes = b""
    largest: int = 0  # the largest reply that has arrived, or 0 to ask for probes
    copy: bytes = b""  # the group's session to copy to it, in place of a session of its own


@dataclass(frozen=True)
class Reply:
    asker: bytes
    transfer: bytes
    cookie: bytes  # whoever repeats it has proved that it listens at its address


def _ids(value: object) -> tuple[bytes, ...]:
    return tuple(as_bytes(item, headers.RECEIVER_ID_SIZE) for item in as_type(value, list))


def _padded(message: dict[str, Any], size: int) -> bytes:
    if size:
        message["pad"] = bytes(max(0, size - len(msgpack.packb(message)) - 7))
    return bytes(msgpack.packb(message))


def pack_beacon(beacon: Beacon, size: int = 0) -> bytes:
    """With `size`, the message is padded to within two bytes of it, to probe a path."""
    offer = beacon.offer
    shape = [offer.block_size, offer.manifest_blocks, offer.data_start, offer.end, offer.size]
    optional = {
        "poll": beacon.poll,
        "ask": beacon.ask,
        "welcome": beacon.welcome,
        "release": beacon.release,
        "refuse": beacon.refuse,
        "format": offer.format if offer.format > 1 else None,
        "image": offer.image,
        "transfer": beacon.transfer,
        "fallback": beacon.fallback,
        "dry": beacon.dry_run,
        "period": to_micros(beacon.period),
        "group": beacon.group,
        "group_end": beacon.group_end,
        "serial": beacon.serial,
        "superseded": beacon.superseded,
        "hooks": beacon.awaits_hooks,
        "roster": beacon.roster,
    }
    message = {
        "offer": [cut_text(offer.name, MAX_NAME), offer.key, *shape],
        "gap": to_micros(beacon.gap),
        **{key: value for key, value in optional.items() if value},
    }
    if beacon.age is not None:
        message["age"] = to_micros(beacon.age)
    if beacon.bye is not None:
        message["bye"] = cut_text(beacon.bye, MAX_REASON)
    return _padded(message, size)


def _unpack_offer(value: object, content_format: object, image: object) -> Offer:
    name, key, block_size, manifest_blocks, data_start, end, size = as_items(value, 7)
    top = headers.NUMBER_LIMIT - 1
    return Offer(
        as_text(name, MAX_NAME),
        as_bytes(key, KEY_SIZE),
        as_number(block_size, headers.MIN_BLOCK_SIZE, headers.MAX_BLOCK_SIZE),
        as_number(manifest_blocks, 1, top),
        as_number(data_start, manifest_blocks, top),
        None if end is None else as_number(end, data_start, top),
        None if end is None else as_number(size),
        as_number(content_format, 1),
        as_type(image, bool),
    )


def _unpack_serial(value: object) -> tuple[bytes, int]:
    sender, number = as_items(value, 2)
    return as_bytes(sender, headers.SESSION_SIZE), as_number(number)


def unpack_beacon(body: Buffer) -> Beacon:
    message = as_map(body)
    refusals = (as_items(item, 3) for item in as_type(message.get("refuse", []), list))
    return Beacon(
        _unpack_offer(message.get("offer"), message.get("format", 1), message.get("image", False)),
        min(as_number(message.get("gap")) / 1e6, MAX_GAP),
        as_type(message.get("poll", False), bool),
        _ids(message.get("welcome", [])),
        _ids(message.get("release", [])),
        tuple(
            (as_bytes(receiver, headers.RECEIVER_ID_SIZE), as_number(code), as_number(detail))
            for receiver, code, detail in refusals
        ),
        as_text(message["bye"], MAX_REASON) if "bye" in message else None,
        _ids(message.get("ask", [])),
        as_bytes(message["transfer"], headers.SESSION_SIZE) if "transfer" in message else b"",
        as_type(message.get("fallback", False), bool),
        as_type(message.get("dry", False), bool),
        min(as_number(message.get("period", 0)) / 1e6, MAX_GAP),
        as_number(message.get("group", 0), 0, _MAX_GROUP),
        as_number(message.get("group_end", 0)),
        age=as_number(message["age"]) / 1e6 if "age" in message else None,
        serial=_unpack_serial(message["serial"]) if "serial" in message else None,
        superseded=as_type(message.get("superseded", False), bool),
        awaits_hooks=as_type(message.get("hooks", False), bool),
        roster=as_number(message.get("roster", 0)),
    )


def pack_request(request: Request) -> bytes:
    message = {"cookie": request.cookie, "largest": request.largest, "copy": request.copy}
    return _padded({key: value for key, value in message.items() if value}, REQUEST_SIZE)


def unpack_request(body: Buffer) -> Request:
    message = as_map(body)
    return Request(
        as_bytes(message["cookie"], COOKIE_SIZE) if "cookie" in message else b"",
        as_number(message.get("largest", 0)),
        as_bytes(message["copy"], headers.SESSION_SIZE) if "copy" in message else b"",
    )


def pack_reply(reply: Reply, size: int = 0) -> bytes:
    return _padded({"reply": [reply.asker, reply.transfer, reply.cookie]}, size)


def unpack_reply(body: Buffer) -> Reply:
    asker, transfer, cookie = as_items(as_map(body).get("reply"), 3)
    return Reply(
        as_bytes(asker, headers.RECEIVER_ID_SIZE),
        as_bytes(transfer, headers.SESSION_SIZE),
        as_bytes(cookie, COOKIE_SIZE),
    )


def pack_ack(ack: Ack) -> bytes:
    times = to_micros(ack.arrived), to_micros(ack.held)
    message: dict[str, object] = {
        "p": int(ack.phase),
        "c": [ack.seq, *times, ack.heard, ack.gaps, ack.drops, ack.room],
    }
    if state := ack.status:
        progress = state.floor, state.done_bytes, state.total_bytes
        message["s"] = [state.settled, state.report, *progress, state.data_packets, state.largest]
        if state.needs:
            message["n"] = state.needs
    elif ack.done_bytes is not None:
        message["d"] = ack.done_bytes
    if ack.place:
        message["hello"] = [cut_text(ack.name, MAX_NAME), ack.place]
        if ack.can_skip:
            message["skips"] = True
        if ack.marks:
            message["marks"] = ack.marks
        if ack.dry_run:
            message["dry"] = True
    if ack.stalled:
        message["disk"] = cut_text(ack.stalled, MAX_DISK_NAME)
    if ack.hook_running or ack.hook_error:
        message["hook"] = cut_text(ack.hook_error, MAX_REASON)
    if ack.changed is not None:
        message["changed"] = ack.changed
    if ack.checked_bytes:
        message["r"] = ack.checked_bytes
    if ack.written_only:
        message["unread"] = True
    if ack.superseded:
        message["superseded"] = True
    if ack.would_delete or ack.would_change:
        message["would"] = [ack.would_delete, ack.would_change]
    if not ack.wanted:
        message["wanted"] = False
    if ack.reason:
        message["why"] = cut_text(ack.reason, MAX_REASON)
    return bytes(msgpack.packb(message))


def unpack_ack(body: Buffer) -> Ack:
    message = as_map(body)
    seq, arrived, held, *counts = map(as_number, as_items(message.get("c"), 7))
    heard, gaps, drops, room = counts
    status, name, place = None, "", b""
    if "s" in message:
        settled, report, *numbers = as_items(message["s"], 7)
        floor, done, total, packets, largest = map(as_number, numbers)
        report, needs = as_type(report, bytes), as_type(message.get("n", b""), bytes)
        settled = as_number(settled, 0, seq)
        status = BlockStatus(settled, report, floor, done, total, packets, largest, needs)
    if "hello" in message:
        hello = as_items(message["hello"], 2)
        name, place = as_text(hello[0], MAX_NAME), as_bytes(hello[1], headers.RECEIVER_ID_SIZE)
    phase = Phase(as_number(message.get("p"), 0, Phase.FAILED))
    reason = as_text(message.get("why", ""), MAX_REASON)
    marks = as_type(message.get("marks", []), list)[:_MAX_MARKS]
    hook_error = as_text(message["hook"], MAX_REASON) if "hook" in message else None
    would_delete, would_change = map(as_number, as_items(message.get("would", [0, 0]), 2))
    return Ack(
        phase,
        seq,
        arrived / 1e6,
        held / 1e6,
        heard,
        gaps,
        drops,
        room,
        status,
        name,
        place,
        reason,
        as_type(message.get("wanted", True), bool),
        marks=tuple(as_bytes(mark, MARK_SIZE) for mark in marks),
        dry_run=as_type(message.get("dry", False), bool),
        stalled=as_text(message["disk"], MAX_DISK_NAME) if "disk" in message else "",
        hook_running=hook_error == "",
        hook_error=hook_error or "",
        changed=as_type(message["changed"], bool) if "changed" in message else None,
        superseded=as_type(message.get("superseded", False), bool),
        would_delete=would_delete,
        would_change=would_change,
        done_bytes=as_number(message["d"]) if "d" in message else None,
        can_skip=as_type(message.get("skips", not place), bool),
        checked_bytes=as_number(message.get("r", 0)),
        written_only=as_type(message.get("unread", False), bool),
    )
