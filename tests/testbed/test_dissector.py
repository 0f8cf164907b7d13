"""The Wireshark dissector, as tshark runs it, on packets that the real code has built."""

import os
import shutil
import struct
import subprocess
from random import Random

import msgpack
import pytest

from idnc_net.protocol.live import packets as feed
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Burst
from idnc_net.protocol.wire.sealing import Sealer
from idnc_net.sim.network import Link
from idnc_net.testbed.capture import DISSECTOR
from tests.protocol.one_way.diode import record
from tests.virtual import MemoryContent, World, files, random_bytes

needs_tshark = pytest.mark.skipif(
    not shutil.which("tshark") and not os.environ.get("IDNC_REQUIRE_NETNS"), reason="needs tshark"
)
FIELDS = ["type", "sealed", "seq", "block", "first", "count", "phase", "key", "run", "damaged"]
SESSION = b"session1"
RAW_IP = 101


def write_capture(path, datagrams):
    """In turns on the default port, and on one where only the magic number tells."""
    parts = [struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, RAW_IP)]
    for number, datagram in enumerate(datagrams):
        size, hosts = len(datagram) + 28, bytes([192, 0, 2, 1, 239, 1, 1, 1])
        parts += [
            struct.pack("<IIII", number, 0, size, size),
            struct.pack(">BBHIBBH8s", 0x45, 0, size, 0, 1, 17, 0, hosts),
            struct.pack(">HHHH", 41234, (7650, 41235)[number % 2], size - 20, 0),
            datagram,
        ]
    path.write_bytes(b"".join(parts))


def dissect(path):
    names = [*(f"idnc.{name}" for name in FIELDS), "_ws.malformed", "_ws.lua.error"]
    command = ["tshark", "-X", f"lua_script:{DISSECTOR}", "-r", path, "-T", "fields"]
    done = subprocess.run(
        [*command, *(f"-e{name}" for name in names)], capture_output=True, text=True
    )
    assert done.returncode == 0 and "Lua" not in done.stderr, done.stderr
    rows = [line.split("\t") for line in done.stdout.splitlines()]
    return [dict(zip([*FIELDS, "malformed", "error"], row, strict=True)) for row in rows]


def two_way(scheduler):
    world, content, seen = World(), MemoryContent(60_000), []
    world.tap = lambda datagram: seen.append(bytes(datagram))
    for options in ({}, {}, {"old": True}, {"asks": True, "networks": ()}):
        world.receiver(content.store, Link(loss=0.2), **options)
    assert world.send(content, scheduler=scheduler, unicast=True).ok
    return seen


def of_a_feed():
    stamp, (block,) = feed.pack_stamp(1), feed.split(b"message", 1, 512)
    beacon = feed.FeedBeacon(1, feed.Position(0, 0), feed.Position(9, 9), 1, 0.1, 0.1, "name")
    bodies = {
        headers.FEED_BEACON: feed.pack_feed_beacon(beacon),
        headers.FEED_DATA: stamp + (7).to_bytes(6) + block,
        headers.FEED_XOR: stamp + headers.pack_names([3, 2**40]) + block,
        headers.FEED_ROW: stamp + feed.pack_row(32, 16, 5, block),
        headers.FEED_REPORT: bytes(8) + feed.pack_feed_report(feed.FeedReport(1, 0, 9, [3])),
    }
    return [headers.header(kind, SESSION, 1) + body for kind, body in bodies.items()]


def expected(datagram):
    kind, _, seq, body = headers.parse(datagram)
    fields = {
        "type": kind & ~headers.SEALED,
        "seq": seq,
        "damaged": "",
        "malformed": "",
        "error": "",
    }
    if kind == headers.DATA:
        fields["block"] = int.from_bytes(body[:6])
    elif kind == headers.CODED:
        fields["block"] = ",".join(map(str, headers.unpack_names(body)))
    elif kind in (headers.LINEAR, headers.STRIPE):
        fields |= {"first": int.from_bytes(body[:6]), "count": int.from_bytes(body[6:8])}
    elif kind == headers.ACK:
        fields["phase"] = msgpack.unpackb(body[8:])["p"]
    elif kind in (headers.BEACON, headers.LATER_BEACON, headers.REPLY, headers.FEED_BEACON):
        fields["key"] = ",".join(msgpack.unpackb(body))
    return {name: str(value) for name, value in fields.items()}


@needs_tshark
def test_every_type_of_packet_is_read_as_it_was_built_and_damage_is_no_crash(tmp_path):
    (tmp_path / "file").write_bytes(random_bytes(5000))
    one_way = [bytes(datagram) for datagram in record(files(tmp_path / "file")).datagrams]
    sound = [*of_a_feed(), *two_way("mwvs"), *two_way("rnc"), *one_way]
    sound += [bytes(Sealer(bytes(32)).seal(Burst(each, len(each))).data) for each in sound[:40]]
    random = Random(1)
    damaged = [each[: random.randrange(18, 40)] + random.randbytes(3) for each in sound[::4]]
    write_capture(tmp_path / "capture", sound + damaged)
    rows = dissect(tmp_path / "capture")
    for datagram, row in zip(sound, rows, strict=False):
        assert row | expected(datagram) == row
    assert {int(row["type"]) for row in rows} == set(range(1, 17)) - {9}
    assert [rows[1]["block"], rows[2]["block"], rows[3]["first"]] == ["7", f"3,{2**40}", "32"]
    assert any(row["run"] == "0-0 wanted,1-43 wanted" for row in rows)
    assert len(rows) == len(sound + damaged) and not any(row["error"] for row in rows)
    assert any(row["damaged"] for row in rows[len(sound) :])
