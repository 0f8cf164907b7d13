from dataclasses import replace

import msgpack
import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.protocol.wire import headers, sealing
from idnc_net.protocol.wire.headers import Burst, Malformed
from idnc_net.protocol.wire.messages import (
    Ack,
    Beacon,
    BlockStatus,
    Offer,
    Phase,
    Reply,
    Request,
    pack_ack,
    pack_beacon,
    pack_reply,
    pack_request,
    unpack_ack,
    unpack_beacon,
    unpack_reply,
    unpack_request,
)
from idnc_net.protocol.wire.sealing import Sealer

SESSION = b"ABCDEFGH"
OFFER = Offer("a.bin", bytes(range(16)), 1400, 1, 2, 10, 11000)
ACK = Ack(
    Phase.RECEIVING, 9, 1.5, 0.25, 8, 1, 0, 138, BlockStatus(7, b"r", 0, 1400, 11000, 5, 1424)
)
numbers = st.integers(0, headers.NUMBER_LIMIT - 100)


def test_released_layout_of_data_packets():
    data = headers.pack_data(SESSION, 0x010203040506, np.array([0x0A0B0C0D0E0F]), b"xy")
    assert bytes(data.data) == bytes.fromhex(
        "1d4e0101 4142434445464748 010203040506 0a0b0c0d0e0f 7879"
    )
    coded = headers.pack_coded(SESSION, 1, [(headers.pack_names([5, 305]), b"z")])
    assert bytes(coded.data) == bytes.fromhex("1d4e0102 4142434445464748 000000000001 0205ac02 7a")


def test_layout_of_requests_and_replies():
    request, reply = Request(b"c" * 16, 1352, SESSION), Reply(b"11111111", SESSION, b"c" * 16)
    fields = msgpack.unpackb(pack_request(request))
    assert not any(fields.pop("pad"))
    assert fields == {"cookie": b"c" * 16, "largest": 1352, "copy": SESSION}
    assert msgpack.unpackb(pack_reply(reply)) == {"reply": [b"11111111", SESSION, b"c" * 16]}
    assert unpack_request(pack_request(request)) == request
    assert unpack_reply(pack_reply(reply, 1352)) == reply


def test_the_longest_words_fit_the_smallest_block():
    top, words = headers.NUMBER_LIMIT - 1, "é" * 500
    offer = Offer(words, bytes(16), headers.MIN_BLOCK_SIZE, top, top, top, 1 << 60, 2)
    beacon = Beacon(offer, 2.0, bye=words, transfer=SESSION, fallback=True, dry_run=True)
    hello = replace(ACK, status=None, name=words, place=SESSION, marks=(SESSION,) * 2, dry_run=True)
    done = replace(ACK, phase=Phase.DONE, hook_error=words, changed=False)
    for body in (pack_beacon(beacon), pack_ack(hello), pack_ack(done)):
        assert len(body) <= offer.control_size


def test_released_layout_of_control_messages():
    beacon = Beacon(
        OFFER, 0.004, True, (b"11111111",), (b"22222222",), ((b"33333333", 3, 900),), ""
    )
    assert msgpack.unpackb(pack_beacon(beacon)) == {
        "offer": ["a.bin", bytes(range(16)), 1400, 1, 2, 10, 11000],
        "gap": 4000,
        "poll": True,
        "welcome": [b"11111111"],
        "release": [b"22222222"],
        "refuse": [[b"33333333", 3, 900]],
        "bye": "",
    }
    assert msgpack.unpackb(pack_ack(ACK)) == {
        "p": 2,
        "c": [9, 1500000, 250000, 8, 1, 0, 138],
        "s": [7, b"r", 0, 1400, 11000, 5, 1424],
    }
    assert unpack_beacon(pack_beacon(beacon)) == beacon
    assert unpack_ack(pack_ack(ACK)) == ACK


@given(st.sets(numbers, min_size=1, max_size=40))
def test_names_round_trip(blocks):
    assert headers.unpack_names(headers.pack_names(sorted(blocks)) + bytes(3)) == sorted(blocks)


@pytest.mark.parametrize(
    "names", [b"", b"\0", b"\x02\x05", b"\x02\x05\x00", b"\x01" + b"\xff" * 8 + b"\x01"]
)
def test_bad_names_are_malformed(names):
    with pytest.raises(Malformed):
        headers.unpack_names(names)


def test_unknown_fields_are_ignored():
    beacon, ack = msgpack.unpackb(pack_beacon(Beacon(OFFER))), msgpack.unpackb(pack_ack(ACK))
    beacon["offer"].append("later")
    ack["c"].append("later")
    assert unpack_beacon(msgpack.packb({**beacon, "later": {1: [2]}})) == Beacon(OFFER)
    assert unpack_ack(msgpack.packb({**ack, "later": None})) == ACK


@pytest.mark.parametrize("value", [None, -1, 2**63, "x", b"x", [], [[]], {}, 1.5, True])
@pytest.mark.parametrize("key", ["p", "c", "s", "hello"])
def test_a_field_of_the_wrong_type_is_malformed(key, value):
    with pytest.raises(Malformed):
        unpack_ack(msgpack.packb({**msgpack.unpackb(pack_ack(ACK)), key: value}))


def test_text_from_the_wire_has_no_control_characters():
    message = msgpack.unpackb(pack_beacon(Beacon(OFFER)))
    message["offer"][0] = message["bye"] = "a\x1b[2J\n\x9b\u202e"
    beacon = unpack_beacon(msgpack.packb(message))
    assert beacon.offer.name == beacon.bye == r"a\x1b[2J\n\x9b\u202e"


def test_the_longest_control_messages_fit_the_smallest_block():
    top = headers.NUMBER_LIMIT - 1
    offer = Offer("é" * 500, bytes(16), headers.MIN_BLOCK_SIZE, top, top, top, top)
    assert len(pack_beacon(Beacon(offer, 2.0, True, bye="é" * 500))) <= headers.MIN_BLOCK_SIZE


@pytest.fixture(params=["built", "portable"])
def either_loop(request, monkeypatch):
    if request.param == "portable":
        monkeypatch.setattr(sealing, "seal_all", sealing.portable_seal_all)
        monkeypatch.setattr(sealing, "open_alike", sealing.portable_open_alike)


def test_released_sealing_is_as_the_protocol_page_says(either_loop):
    clear = headers.pack_data(SESSION, 7, np.array([3, 4]), b"abcd")
    cipher = AESGCM(HKDF(SHA256(), 32, SESSION, b"idnc-net 1 sender").derive(b"k" * 32))
    expected = []
    for datagram in map(bytes, clear.datagrams()):
        head = datagram[:3] + b"\x81" + datagram[4:18]
        expected.append(head + cipher.encrypt(head[6:], datagram[18:], head))
    sealer = Sealer(b"k" * 32)
    assert sealer.seal(clear).datagrams() == expected
    assert [each[18:] for each in sealer.open(expected)] == [d[18:] for d in clear.datagrams()]


def test_sealed_datagrams_hide_their_content_and_detect_any_change(either_loop):
    clear = headers.pack_data(SESSION, 7, np.array([3]), b"secret payload")
    beacon = headers.header(headers.BEACON, SESSION, 6) + b"hello"
    sender, receiver = Sealer(b"k" * 32), Sealer(b"k" * 32)
    sealed = bytes(sender.seal(clear).data)
    assert b"secret" not in sealed
    opened = receiver.open([bytes(sender.seal(Burst(beacon, len(beacon))).data), sealed])
    assert [datagram[4:] for datagram in opened] == [beacon[4:], bytes(clear.data)[4:]]
    changed = [
        sealed[:at] + bytes([sealed[at] ^ 1]) + sealed[at + 1 :] for at in range(len(sealed))
    ]
    cut = [sealed[:at] for at in range(len(sealed))]
    for forged in (*changed, *cut, bytes(clear.data)):
        assert list(map(bool, receiver.open([sealed, forged, sealed]))) == [True, False, True]
    assert not any(Sealer(b"j" * 32).open([sealed]))


def test_each_session_and_party_has_its_own_key():
    def keystream(session, receiver=b""):
        head = headers.header(headers.ACK if receiver else headers.BEACON, session, 1) + receiver
        return bytes(Sealer(b"k" * 32).seal(Burst(head + bytes(16), len(head) + 16)).data)[-32:-16]

    streams = [keystream(SESSION), keystream(b"XX" + SESSION[2:])]
    streams += [keystream(SESSION, b"11111111"), keystream(SESSION, b"22222222")]
    assert len(set(streams)) == 4
