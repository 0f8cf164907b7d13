"""Messages that are well formed enough to be read, with contents that no honest peer sends."""

import stat
import struct
import zlib
from collections.abc import Mapping, Sequence

import msgpack
import numpy as np

from fuzzing.choices import EDGES, TEXTS, Choices
from idnc_net.protocol.blocks.blockmap import HAS, LACKS, WANTS
from idnc_net.protocol.contracts.source import NEEDS_ALL
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import COOKIE_SIZE, MARK_SIZE, REQUEST_SIZE, Offer, Phase
from idnc_net.protocol.wire.report import MAX_RUNS
from idnc_net.storage.format.manifest import MAX_SIZE, STAGING_NAME, Entry, Kind

# No forged name or link climbs more folders than this, so that a test can catch one that escapes.
MAX_CLIMB = 3
# Above this, a file is only announced: the forger has no content for it.
MAX_CONTENT = 600_000
# Empty, around one block, a few blocks, and two chunks.
_SIZES = (3000, 0, 1, 512, 1400, 1401, 20_000, MAX_CONTENT)
_HUGE_SIZES = (1 << 32, 1 << 40, MAX_SIZE, MAX_SIZE + 1)
_NAMES = (b"a", b"b", b"c", b"\x1b[2J\n", b"\xff\x9b", b"-", b"x" * 255)
_BAD_NAMES = (b"..", b".", b"a\0", b"x" * 256, STAGING_NAME)
_NET_RAW = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)
_ATTRIBUTES = (
    (b"user.a", b"value"),
    (b"security.capability", _NET_RAW),
    (b"system.posix_acl_access", b"not an ACL"),
    (b"unknown", b""),
)
# Few enough that names often collide, and that a manifest is often sound.
_MAX_ENTRIES = 6
# Enough for XORs of several blocks; the stripes cover the whole of a fuzzed sender's file.
RECEIVERS, _STRIPES = 4, 64


def _wild_path(choices: Choices, outside: bytes) -> bytes:
    parts = [choices.pick((b"..", b"a", b"b", b".")) for _ in range(1 + choices.below(MAX_CLIMB))]
    return outside + b"/a" if choices.rarely() else b"/".join(parts)


def entries(choices: Choices, outside: bytes) -> list[Entry]:
    """Absolute names lie in the folder `outside`."""
    if choices.below(6) == 5:
        return [Entry(Kind.STREAM, choices.pick(_NAMES), 0o644, None)]
    made, folders = [], [b""]
    for _ in range(1 + choices.below(_MAX_ENTRIES)):
        kind = choices.pick((Kind.FILE, Kind.FOLDER, Kind.FILE, Kind.SYMLINK))
        kind = Kind.FILE if kind == Kind.SYMLINK and len(folders) == 1 else kind
        path = choices.pick(folders) + choices.pick(_NAMES)
        if choices.rarely():
            named = choices.pick(folders) + choices.pick(_BAD_NAMES)
            path = named if choices.flag() else _wild_path(choices, outside)
        if kind == Kind.FOLDER or (kind == Kind.SYMLINK and choices.rarely()):
            folders.append(path + b"/")
        sizes = _HUGE_SIZES if choices.rarely() else _SIZES
        size = choices.pick(sizes) if kind == Kind.FILE else 0
        mode = choices.pick((0o755, 0, 0o444, 0o7777))
        mtime = choices.pick((10**18, None, 0, -1, (1 << 63) - 1, 1 - (1 << 63)))
        target = _wild_path(choices, outside) if kind == Kind.SYMLINK else b""
        made.append(Entry(kind, path, mode, mtime, size, target))
    return made


def annex(choices: Choices, listed: Sequence[Entry], outside: bytes) -> bytes:
    """Owners, attributes and special files, as the protocol's five kinds of rows."""
    rows: list[object] = []
    folders = [entry.path for entry in listed if entry.kind == Kind.FOLDER]
    for entry in listed:
        owner = [choices.number(choices.pick((0, 1000))) for _ in range(2)]
        bits, link = choices.pick((0, 0o7000, 0o1000)), choices.pick((0, 0, 1))
        rows.append([0, entry.path, *owner, bits, link, not choices.rarely()])
        if choices.below(4) == 3:
            rows.append([1, *choices.pick(_ATTRIBUTES)])
    for _ in range(choices.below(3) if folders else 0):
        kind = choices.pick((stat.S_IFLNK, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFCHR, stat.S_IFSOCK))
        target = choices.pick((outside, outside + b"/a", _wild_path(choices, outside)))
        path = choices.pick(folders) + b"/" + choices.pick(_NAMES)
        # 1, 3 is the null device, which is harmless if it is ever made.
        rows.append([2, path, kind | 0o4666, 10**18, target * (kind == stat.S_IFLNK), 1, 3])
    if choices.flag():
        rows.append([choices.pick((3, 4)), choices.pick((b"a", b"*", b"a/b", b"[", b"..", b""))])
    return b"".join(choices.message(msgpack.packb(row)) for row in rows)


def _striped_runs(offer: Offer, receiver: int) -> list[int]:
    """Each receiver wants what the others hold. Random wants overlap, and are repaired uncoded."""
    stripe = [1 << 2 | WANTS, (RECEIVERS - 1) << 2 | HAS]
    # Every other one still wants the catalog.
    meta = [
        offer.manifest_blocks << 2 | HAS,
        (offer.data_start - offer.manifest_blocks) << 2 | (HAS, WANTS)[receiver % 2],
    ]
    return [*(run for run in [*meta, receiver << 2 | HAS] if run >> 2), *stripe * _STRIPES]


def _random_runs(choices: Choices, offer: Offer) -> list[int]:
    states = (WANTS, HAS, LACKS)
    runs = [
        choices.number(offer.data_start) << 2 | choices.number(choices.pick((HAS, HAS, WANTS))) & 3
    ]
    for _ in range(1 + choices.below(6)):
        length = choices.number(choices.pick((40, 1, 2, 7, 1000)))
        runs.append(length << 2 | choices.number(choices.pick(states)) & 3)
    if choices.flag():
        runs += runs[1:] * choices.pick((8, 64, MAX_RUNS // len(runs)))
    return runs


def report(choices: Choices, offer: Offer, receiver: int = 0) -> bytes:
    """Runs of block states, which need not agree with the transfer or with an earlier report."""
    runs = _random_runs(choices, offer) if choices.flag() else _striped_runs(offer, receiver)
    cells = np.array([run % (1 << 64) for run in runs], "<u8")
    packed = zlib.compress(cells.view(np.uint8).reshape(-1, 8).T.tobytes(), wbits=-15)
    if choices.below(4) == 3:  # what groups of linear repair lack
        counts = [choices.number(each) for each in choices.pick(((0, 3), (0, 385), (0, 3, 1, 2)))]
        packed += choices.message(msgpack.packb(counts))
    return choices.damaged(packed) if choices.rarely() and choices.rarely() else packed


def needs(choices: Choices) -> bytes:
    if choices.below(3) < 2:
        return NEEDS_ALL
    numbers = choices.pick((3, 2)), choices.pick((1 << 47, 0)), choices.number(0)
    bitmap = bytes([255]) * (1 << 20) if choices.rarely() else choices.take(2)
    return (struct.pack("!BQQ", *numbers) + zlib.compress(bitmap, wbits=-15))[:1100]


def _extras(choices: Choices, message: dict[str, object], extras: Mapping[str, object]) -> None:
    if choices.rarely():
        key = choices.pick(list(extras))
        message[key] = extras[key]


def request(choices: Choices, cookie: bytes, sessions: Sequence[bytes]) -> bytes:
    largest = choices.number(choices.pick((1472, 600, 0)))
    message: dict[str, object] = {
        "largest": largest,
        "pad": bytes(choices.number(REQUEST_SIZE) % 99),
    }
    if cookie or choices.rarely():
        message["cookie"] = cookie or bytes(COOKIE_SIZE)
    _extras(choices, message, {"copy": choices.pick(sessions)})
    return choices.message(msgpack.packb(message))


def reply(choices: Choices, asker: bytes, transfer: bytes) -> bytes:
    fields = [asker, transfer, bytes([choices.rarely()]) * COOKIE_SIZE]
    return choices.message(msgpack.packb({"reply": fields, "pad": bytes(choices.pick((0, 1300)))}))


def ack(
    choices: Choices, offer: Offer, phase: Phase, seq: int, now: float, receiver: int = 0
) -> bytes:
    """Packed here and not by the product, which would tidy the texts."""
    number = choices.number
    counts = seq, round(now * 1e6), 100, seq, 0, 0, 1000
    message: dict[str, object] = {"p": int(phase), "c": [number(each) for each in counts]}
    if phase == Phase.JOINING or choices.rarely():
        message["hello"] = [
            choices.pick(TEXTS),
            bytes([choices.below(8)]) * headers.RECEIVER_ID_SIZE,
        ]
    if (phase == Phase.JOINING) == choices.rarely():
        progress = offer.data_start, 0, offer.size or 0, seq, headers.MAX_DATAGRAM
        message["s"] = [number(seq), report(choices, offer, receiver), *map(number, progress)]
        if offer.format > 1:
            message["n"] = needs(choices)
    text, marks = choices.pick(TEXTS), [bytes([choices.below(2)]) * MARK_SIZE] * 2
    _extras(
        choices, message, {"marks": marks, "dry": True, "disk": text, "hook": text, "wanted": False}
    )
    if phase == Phase.FAILED:
        message["why"] = choices.pick(TEXTS)
    return choices.message(msgpack.packb(message))


def beacon(
    choices: Choices, offer: Offer, receivers: list[bytes], numbers: Mapping[str, int]
) -> bytes:
    shape = [offer.block_size, offer.manifest_blocks, offer.data_start, offer.end, offer.size]
    if choices.rarely():
        shape = [None if each is None else choices.number(each) for each in shape]
    message: dict[str, object] = {
        "offer": [choices.pick(TEXTS), offer.key, *shape],
        "gap": choices.number(0),
        "poll": choices.flag(),
        "welcome": receivers,
        **{key: choices.number(each) for key, each in {**numbers, "format": offer.format}.items()},
    }
    other = bytes(headers.SESSION_SIZE)
    extras = {"ask": receivers, "transfer": other, "fallback": True, "dry": True, "period": 1 << 40}
    _extras(choices, message, extras)
    if choices.rarely():
        refusals = [[each, choices.below(8), choices.pick(EDGES)] for each in receivers]
        endings = ("release", receivers), ("refuse", refusals), ("bye", choices.pick(TEXTS))
        message.update([choices.pick(endings)])
    return choices.message(msgpack.packb(message))
