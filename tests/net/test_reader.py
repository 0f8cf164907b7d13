"""Real sockets, on loopback only. There a UDP_SEGMENT send arrives merged, as with GRO."""

import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.net import reader
from idnc_net.net.sockets import SO_TIMESTAMPNS
from idnc_net.net.writer import Writer
from idnc_net.protocol.wire.headers import Burst
from tests.virtual import random_bytes

lengths = st.integers(1, 30_000) | st.integers(1, 1500)
bursts = st.tuples(lengths, st.sampled_from([500, 1424, 8972]), st.booleans())


def loopback():
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.bind(("127.0.0.1", 0))
    sock.setblocking(False)
    return sock


def read_all(reading, sock):
    found, reads = [], 0
    while len((batch := reading.read(sock, 0)).datagrams):
        found += [(bytes(d), batch.arrival(at).origin) for at, d in enumerate(batch.datagrams)]
        reads += 1
    return found, reads


@pytest.mark.parametrize("kind", [reader.Reader, reader.BatchReader])
@given(st.lists(bursts, max_size=3), st.booleans())
def test_each_datagram_comes_apart_with_its_own_origin(kind, sent, stamped):
    with loopback() as sock, loopback() as one, loopback() as other:
        reading, expected = kind(), []
        reading.prepare(sock)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, stamped)
        for length, size, from_one in sent:
            source, burst = one if from_one else other, Burst(random_bytes(length), size)
            writer = Writer(source, sock.getsockname())
            writer.add([burst])
            assert writer.flush()
            source.sendto(b"", sock.getsockname())
            expected += [(bytes(d), source.getsockname()) for d in (*burst.datagrams(), b"")]
        assert read_all(reading, sock)[0] == expected


def test_merged_datagrams_are_read_about_a_batch_at_a_time():
    with loopback() as sock, loopback() as source:
        reading, writer = reader.BatchReader(), Writer(source, sock.getsockname())
        reading.prepare(sock)
        for count, reads in ((1, 1), (12, 3)):
            writer.add([Burst(bytes(64 * 100), 100)] * count)
            assert writer.flush()
            expected = [(bytes(100), source.getsockname())] * 64 * count
            assert read_all(reading, sock) == (expected, reads)
