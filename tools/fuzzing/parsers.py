"""Each parser by itself, on raw bytes and on forged or damaged encodings."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict

import msgpack
import numpy as np

from fuzzing import forgery
from fuzzing.checks import check_text, reached, require
from fuzzing.choices import EDGES, Choices
from idnc_net.errors import TransferError, UsageError
from idnc_net.protocol.blocks.blockmap import WANTS
from idnc_net.protocol.decoding import absorbing
from idnc_net.protocol.decoding.cache import Cache
from idnc_net.protocol.sender.host_list import parse_hosts
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Burst, Malformed
from idnc_net.protocol.wire.messages import (
    KEY_SIZE,
    Offer,
    Phase,
    unpack_ack,
    unpack_beacon,
    unpack_reply,
    unpack_request,
)
from idnc_net.protocol.wire.report import Report
from idnc_net.protocol.wire.sealing import Sealer
from idnc_net.storage.format import (
    annex,
    catalog,
    chunking,
    compression,
    journal,
    manifest,
    needs,
    outline,
    pieces,
    records,
)
from idnc_net.storage.format.excludes import Excludes

MILESTONES = {"datagrams", "names", "beacon", "ack", "report", "sealed", "manifest", "journal"}
MILESTONES |= {
    "row",
    "hosts",
    "request",
    "reply",
    "outline",
    "catalog",
    "needs",
    "piece",
    "annex",
    "excludes",
}
_OFFER = Offer("offer", bytes(KEY_SIZE), 1400, 1, 2, 1002, 1_400_000)
_SESSION = bytes(headers.SESSION_SIZE)


def _encoding(choices: Choices, sound: bytes) -> bytes:
    if choices.rarely():
        return choices.rest()
    return choices.damaged(sound) if choices.flag() else sound


@contextmanager
def _refusals() -> Iterator[None]:
    try:
        yield
    except TransferError as error:
        check_text(str(error))


def _datagrams(choices: Choices) -> None:
    seq, block = (choices.number(0) % (headers.NUMBER_LIMIT - 4) for _ in range(2))
    size = 2
    blocks = np.arange(block, block + 4)
    plain = headers.pack_data(_SESSION, seq, blocks[:2], bytes(range(2 * size)))
    coded = headers.pack_coded(
        _SESSION, seq + 2, [(headers.pack_names(blocks[1:3].tolist()), b"xy")]
    )
    datagrams = [_encoding(choices, bytes(each)) for each in plain.datagrams() + coded.datagrams()]
    slots, results = choices.below(5), []
    for absorb in (absorbing.absorb, absorbing.portable_absorb):
        tables = Cache(size, slots).tables
        results.append((absorb(datagrams, 0, tables, 1, 2), [bytes(t) for t in tables[2:-1]]))
    require(results[0] == results[1], "the compiled and the portable loop disagree")
    with suppress(Malformed):
        require(
            len(headers.parse(datagrams[0]).session) == headers.SESSION_SIZE, "a cut header passed"
        )
    reached.add("datagrams")


def _names(choices: Choices) -> None:
    sound = headers.pack_names(sorted(choices.pick(EDGES) for _ in range(choices.below(6))))
    with suppress(Malformed):
        names = headers.unpack_names(_encoding(choices, sound))
        require(
            names == sorted(set(names)) and names[-1] < headers.NUMBER_LIMIT, "bad names passed"
        )
        require(
            headers.unpack_names(headers.pack_names(names)) == names, "names change when packed"
        )
        reached.add("names")


def _beacon(choices: Choices) -> None:
    forged = forgery.beacon(choices, _OFFER, [bytes(headers.RECEIVER_ID_SIZE)], {"group": 64})
    with suppress(Malformed):
        check_text(asdict(unpack_beacon(_encoding(choices, forged))))
        reached.add("beacon")


def _ack(choices: Choices) -> None:
    forged = forgery.ack(choices, _OFFER, choices.pick(list(Phase)), 100, 1.0)
    with suppress(Malformed):
        check_text(asdict(unpack_ack(_encoding(choices, forged))))
        reached.add("ack")


def _report(choices: Choices) -> None:
    with suppress(Malformed):
        report = Report(_encoding(choices, forgery.report(choices, _OFFER)))
        start, end = (choices.number(each) % headers.NUMBER_LIMIT for each in (0, 5000))
        limit = 1 + choices.below(100)
        wants, total, _ = report.wants(start, end, limit)
        require(len(wants) == min(total, limit), "a report miscounts its wants")
        require((report.states_at(wants) == WANTS).all(), "a report lists what is not wanted")
        require(report.run_at(start)[1] > start, "a run ends before it starts")
        reached.add("report")


def _sealed(choices: Choices) -> None:
    clear = [
        headers.header(choices.pick((headers.BEACON, headers.DATA, headers.ACK)), _SESSION, seq)
        + bytes(20)
        for seq in range(3)
    ]
    sealed = [bytes(Sealer(b"key").seal(Burst(each, len(each))).data) for each in clear]
    heard = [_encoding(choices, each) for each in sealed]
    for datagram, opened in zip(heard, Sealer(b"key").open(heard), strict=True):
        if opened:
            require(datagram in sealed, "a forged datagram passed as authentic")
            reached.add("sealed")


def _manifest(choices: Choices) -> None:
    rows = (choices.message(msgpack.packb(each)) for each in forgery.entries(choices, b"/outside"))
    packed = zlib.compress(_encoding(choices, b"".join(rows)))
    entries = []
    with _refusals():
        entries = manifest.unpack(choices.damaged(packed) if choices.rarely() else packed)
    if not entries:
        return
    for entry in entries:
        require(not {b"", b".", b".."} & set(entry.path.split(b"/")), "a bad path passed")
    require(manifest.unpack(manifest.pack(entries)) == entries, "a manifest changes when packed")
    reached.add("manifest")


def _record(choices: Choices) -> None:
    position, body = choices.number(0), choices.take(choices.below(64))
    record = _encoding(choices, records.pack(position, body, headers.MIN_BLOCK_SIZE))
    block = record.ljust(headers.MIN_BLOCK_SIZE, b"\0")  # records are read from whole blocks
    require(records.unpack(position, block) in (body, None), "a damaged record passed")


def _journal(choices: Choices) -> None:
    fields = {"transfer": bytes(32), "name": "name", "block_size": 1400, "held": choices.take(32)}
    body = _encoding(choices, choices.message(msgpack.packb(fields)))
    header = journal._HEADER.pack(journal.MAGIC, journal.VERSION, len(body), zlib.crc32(body))
    if read := journal.unpack(_encoding(choices, header + body)):
        require(journal.unpack(journal.pack(read)) == read, "a journal changes when packed")
        reached.add("journal")


def _row(choices: Choices) -> None:
    with suppress(Malformed):
        body = _encoding(choices, choices.take(13) + b"xy")
        _, rows = headers.unpack_rows([headers.header(headers.LINEAR, bytes(8), 0) + body], 0, 2)
        sound = list(map(len, rows.payloads)) == [2] and rows.first < headers.NUMBER_LIMIT
        require(sound, "a bad row passed")
        reached.add("row")


def _hosts(choices: Choices) -> None:
    parts = "pc1", "PC1.lan", "192.0.2.1", "fe80::1", "\n", "\r\n", " ", "#", ",", "%", "\x1b", "é"
    text = "".join(choices.pick(parts) for _ in range(choices.below(9)))
    with suppress(UsageError):
        check_text(parse_hosts(text, "hosts"))
        reached.add("hosts")


def _request(choices: Choices) -> None:
    with suppress(Malformed):
        unpack_request(_encoding(choices, forgery.request(choices, b"", [_SESSION])))
        reached.add("request")


def _reply(choices: Choices) -> None:
    with suppress(Malformed):
        unpack_reply(_encoding(choices, forgery.reply(choices, _SESSION, _SESSION)))
        reached.add("reply")


def _outline(choices: Choices) -> None:
    size, entries = choices.number(chunking.MIN_CHUNK_SIZE), forgery.entries(choices, b"/outside")
    sound = outline.pack(outline.Outline(entries, size, 0, b"", None, choices.number(0)))
    with _refusals():
        read = outline.unpack(_encoding(choices, choices.message(sound)))
        require(outline.unpack(outline.pack(read)) == read, "an outline changes when packed")
        read.offer(headers.MIN_BLOCK_SIZE, 1)
        reached.add("outline")


def _catalog(choices: Choices) -> None:
    number, sizes = choices.number, (50_000, 100)
    files = [manifest.Entry(manifest.Kind.FILE, b"%d" % size, 0, 0, size) for size in sizes]
    described = outline.Outline(files, chunking.MIN_CHUNK_SIZE, 0, b"", None, 0)
    table = catalog.Catalog(described, described.offer(1400, 1))
    lengths = [number(20_000), -(number(10_000) % (1 << 63)), number(20_000), number(100)]
    digest = bytes(chunking.DIGEST_SIZE)
    frame = [list(map(number, (0, 1, 1, 2))), number(3), number(999), digest]
    sound = msgpack.packb(
        [lengths, bytes(3 * chunking.DIGEST_SIZE), [frame] * (1 + choices.rarely())]
    )
    with _refusals():
        listed, digests, packings, unused = catalog.unpack_record(
            _encoding(choices, choices.message(sound))
        )
        table.add_chunks(listed, digests, unused)
        for file, offset, length in map(table.extent, range(table.count)):
            require(0 <= offset < offset + length <= sizes[file], "a chunk lies outside its file")
        for packing in packings:
            require(table.add_frame(packing).chunks.max() < table.count, "an unlisted chunk passed")
            reached.add("catalog")


def _needs(choices: Choices) -> None:
    count = choices.number(100)
    if read := needs.unpack(_encoding(choices, forgery.needs(choices)), count % (1 << 40)):
        require(len(read.chunks) <= needs.SPAN, "a list of needs has no bound")
        require(all(0 <= chunk < count for chunk in read.chunks[-1:].tolist()), "no such chunk")
        reached.add("needs")


def _piece(choices: Choices) -> None:
    data = bytes(choices.pick((100, pieces.PIECE_BYTES, pieces.PIECE_BYTES + 1)))
    body = pieces.pack(choices.number(1) % 256, _encoding(choices, compression.compress(data, 1)))
    with _refusals():
        require(len(pieces.unpack(body)) <= pieces.PIECE_BYTES, "a piece unpacks to too much")
        reached.add("piece")


def _annex(choices: Choices) -> None:
    entries = forgery.entries(choices, b"/outside")
    packed = _encoding(choices, forgery.annex(choices, entries, b"/outside"))
    with _refusals():
        manifest.check(entries)
        for special in annex.unpack(packed, entries).specials:
            require(not {b"", b".", b".."} & set(special.path.split(b"/")), "a bad path passed")
            reached.add("annex")


def _excludes(choices: Choices) -> None:
    parts = b"*", b"**", b"/", b"a", b"?", b"[", b"]", b"[:alpha:]", b"-", b"!", b"\\", b"\x1b"
    pattern, path = (b"".join(choices.pick(parts) for _ in range(choices.below(9))) for _ in "ab")
    try:
        excludes = Excludes([_encoding(choices, pattern)])
    except ValueError as error:
        check_text(str(error))
        return
    if excludes.matches(path, choices.flag()):
        reached.add("excludes")


_PARSERS = (
    *(_datagrams, _names, _beacon, _ack, _report, _sealed, _row, _request, _reply, _hosts),
    *(_manifest, _record, _journal, _outline, _catalog, _needs, _piece, _annex, _excludes),
)


def run(choices: Choices) -> None:
    choices.pick(_PARSERS)(choices)
