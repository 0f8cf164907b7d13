"""The layout of a feed's packets."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.protocol.live import packets
from idnc_net.protocol.live.packets import (
    MAX_BLOCKS,
    MAX_XOR,
    BlockCounts,
    Counts,
    FeedBeacon,
    FeedReport,
    Figures,
    Position,
)
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import NUMBER_LIMIT, Malformed

TOP = NUMBER_LIMIT - 1
YEARS = 3e8


def test_a_block_is_laid_out_as_specified():
    assert packets.split(b"abc", 1.0, 512) == [bytes.fromhex("000f4240 0003 00 01") + b"abc"]


@given(st.integers(0, packets.MAX_MESSAGE), st.integers(512, 8900), st.floats(0, YEARS))
def test_any_message_comes_back_from_its_padded_blocks(size, block_size, born):
    message = (bytes(range(251)) * 262)[:size]
    blocks = packets.split(message, born, block_size)
    for at, block in enumerate(blocks):
        assert len(block) <= block_size + packets.BLOCK_HEAD_SIZE
        found = packets.unpack_block(block + bytes(9), born + 2000)
        assert found == (block, pytest.approx(born, abs=1e-6), at, len(blocks))
    assert packets.join(blocks) == message


def test_a_wrong_xor_does_not_pass_for_a_block():
    (block,) = packets.split(b"abc", 1.0, 512)
    for damaged in block[:-1], block + b"\0\1":
        with pytest.raises(Malformed):
            packets.unpack_block(damaged, 1.0)


@given(st.sets(st.integers(0, MAX_BLOCKS - 1), max_size=300), st.integers(0, 900))
def test_a_report_is_true_as_far_as_it_goes(scattered, run):
    start = TOP - MAX_BLOCKS
    holes = [start + each for each in sorted(scattered | set(range(50, run)))]
    body = packets.pack_feed_report(FeedReport(YEARS, start, TOP, holes))
    report = packets.unpack_feed_report(body, YEARS + 1)
    assert (report.as_of, report.start) == (YEARS, start)
    assert report.holes == [each for each in holes if each < report.end]
    assert len(report.holes) >= min(len(holes), packets.MAX_RUNS)


def test_the_largest_packets_fit_the_smallest_block():
    room = headers.MIN_BLOCK_SIZE + headers.NAMES_SIZE
    figures = Figures("n" * 300, Counts(*[TOP] * 4), BlockCounts(*[TOP] * 3), (10.0, 10.0))
    holes = range(TOP - MAX_BLOCKS + 150, TOP, 150)
    report = FeedReport(YEARS, TOP - MAX_BLOCKS, TOP, holes, figures, True, True)
    assert headers.RECEIVER_ID_SIZE + len(packets.pack_feed_report(report)) <= room
    far, welcome = Position(TOP, TOP), ((bytes(8), 10.0),) * 12
    beacon = FeedBeacon(YEARS, far, far, YEARS, 10, 1, "n" * 100, welcome, True, "w" * 100)
    assert len(packets.pack_feed_beacon(beacon)) <= room
    assert packets.unpack_feed_beacon(packets.pack_feed_beacon(beacon)) == beacon
    names = headers.pack_names(range(TOP - MAX_BLOCKS, TOP, MAX_BLOCKS // MAX_XOR + 1))
    assert names[0] == MAX_XOR
    assert packets.STAMP_SIZE + len(names) + packets.BLOCK_HEAD_SIZE <= headers.NAMES_SIZE
