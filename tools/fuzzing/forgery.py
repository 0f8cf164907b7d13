"""Messages that are well formed enough to be read, with contents that no honest peer sends."""

import zlib

import msgpack
import numpy as np

from fuzzing.choices import EDGES, TEXTS, Choices
from idnc_net.protocol.blockmap import HAS, LACKS, WANTS
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import Offer, Phase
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


def _striped_runs(offer: Offer, receiver: int) -> list[int]:
    """Each receiver wants what the others hold. Random wants overlap, and are repaired uncoded."""
    stripe = [1 << 2 | WANTS, (RECEIVERS - 1) << 2 | HAS]
    return [(offer.data_start + receiver) << 2 | HAS, *stripe * _STRIPES]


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
    return choices.damaged(packed) if choices.rarely() and choices.rarely() else packed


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
    if phase == Phase.FAILED:
        message["why"] = choices.pick(TEXTS)
    return choices.message(msgpack.packb(message))


def beacon(choices: Choices, offer: Offer, receivers: list[bytes]) -> bytes:
    shape = [offer.block_size, offer.manifest_blocks, offer.data_start, offer.end, offer.size]
    if choices.rarely():
        shape = [None if each is None else choices.number(each) for each in shape]
    message: dict[str, object] = {
        "offer": [choices.pick(TEXTS), offer.key, *shape],
        "gap": choices.number(0),
        "poll": choices.flag(),
        "welcome": receivers,
    }
    if choices.rarely():
        refusals = [[each, choices.below(6), choices.pick(EDGES)] for each in receivers]
        endings = ("release", receivers), ("refuse", refusals), ("bye", choices.pick(TEXTS))
        message.update([choices.pick(endings)])
    return choices.message(msgpack.packb(message))
