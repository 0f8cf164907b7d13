import zlib
from random import Random

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.protocol.blocks import runs
from idnc_net.protocol.blocks.blockmap import CLOSED, HAS, LACKS, WANTS, BlockMap
from idnc_net.protocol.wire.headers import Malformed
from idnc_net.protocol.wire.messages import Offer
from idnc_net.protocol.wire.report import MAX_COUNTS, Count, Report, pack_report

END = 70_000
places = st.integers(0, END) | st.sampled_from([0, 16383, 16384, 16385, 32768, 49152, END])
fills = st.lists(st.tuples(places, places, st.integers(0, 3)), max_size=12)


def both(steps):
    blocks, model = BlockMap(), np.full(END, CLOSED, np.uint8)
    for start, end, state in steps:
        blocks.fill(start, end, state)
        model[start:end] = state
    return blocks, model


def offer(end=END):
    return Offer("x", bytes(16), 1400, 1, 3, end, 0)


@given(fills, places, places)
def test_block_map_agrees_with_a_plain_array(steps, start, end):
    blocks, model = both(steps)
    start, end = sorted((start, end))
    for state in range(4):
        found = np.flatnonzero(model[start:end] == state)
        assert blocks.find(state, start, end) == (start + found[0] if len(found) else end)
    ends, packed = blocks.runs(start, end, 1000)
    states = np.frombuffer(packed, np.uint8)
    assert np.array_equal(np.repeat(states, np.diff([start, *ends]).astype(int)), model[start:end])
    assert (states[1:] != states[:-1]).all()
    count = min(300, end - start)
    assert blocks.states(start, count) == model[start : start + count].tobytes()


@given(fills, st.floats(0, 0.5), st.sampled_from([362, 950]), st.integers(0, 99))
def test_a_report_fits_and_never_says_what_is_not_so(steps, noise, size, seed):
    blocks, model = both(steps)
    random = Random(seed)
    for block in random.sample(range(20_000), int(noise * 4000)):
        model[block] = random.choice([HAS, WANTS, LACKS])
        blocks.fill(block, block + 1, model[block])
    packed = pack_report(blocks, offer(), size)
    assert len(packed) <= size
    told = Report(packed).states_at(np.arange(END))
    assert (model[told == HAS] == HAS).all()
    assert (model[told == WANTS] == WANTS).all()
    assert np.isin(model[told == LACKS], (HAS, LACKS)).all()
    still_open = 3 + np.flatnonzero(np.isin(model[3:], (WANTS, CLOSED)))
    assert (told[still_open[:1]] == model[still_open[:1]]).all()
    wants, count, _ = Report(packed).wants(100, 50_000, 200)
    expected = 100 + np.flatnonzero(told[100:50_000] == WANTS)
    assert (wants.tolist(), count) == (expected[:200].tolist(), len(expected))


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 100)), min_size=1), places, places)
def test_the_compiled_loops_for_runs_agree_with_their_twins(pieces, skip, base):
    page = bytearray(b"".join(bytes([state]) * length for state, length in pieces))
    arguments = page, skip % len(page), len(page), base << 20
    ends, states = runs.find_runs(*arguments)
    assert (ends, states) == runs.portable_find_runs(*arguments)
    with_empty_runs = [0, *ends, ends[-1]], b"\1" + states + b"\3"
    assert runs.pack_runs(*with_empty_runs) == runs.portable_pack_runs(ends, states)
    planes, longest = runs.pack_runs(ends, states), int(np.diff(ends, prepend=0).max())
    for unpack in (runs.unpack_runs, runs.portable_unpack_runs):
        assert unpack(planes, longest) == (np.array(ends, np.int64).tobytes(), states)
        assert unpack(b"", 1) == (b"", b"")
        for bad, limit in ((planes, longest - 1), (b"\3" + bytes(7), 9), (planes[1:], longest)):
            with pytest.raises(ValueError):
                unpack(bad, limit)


def test_block_numbers_beyond_32_bits():
    blocks, end = BlockMap(), 2**33
    blocks.fill(0, end, HAS)
    blocks.fill(2**32 - 1, 2**32 + 1, WANTS)
    report = Report(pack_report(blocks, offer(end), 950))
    assert report.wants(0, end, 10)[0].tolist() == [2**32 - 1, 2**32]
    assert report.run_at(0) == (HAS, 3)


def test_released_layout_of_a_report():
    blocks, _ = both([(0, 100, HAS), (70, 72, WANTS)])
    planes = zlib.decompress(pack_report(blocks, offer(100), 950), -15)
    assert planes == bytes([3 << 2, 67 << 2 & 255, 2 << 2 | 1, 28 << 2, 0, 1, 0, 0]) + bytes(24)


@pytest.mark.parametrize("planes", [b"x", bytes(8), b"\xff" * 8, b"\4" * 10**6])
def test_bad_reports_are_malformed(planes):
    with pytest.raises(Malformed):
        Report(zlib.compress(planes, wbits=-15))


@given(st.integers(0, 2**32), st.sampled_from([0.02, 0.5, 1.0]), st.sampled_from([200, 950]))
def test_counts_stand_in_for_their_groups_and_for_no_other_want(seed, share, size):
    random, (blocks, model) = Random(seed), both([(0, END, HAS)])
    for block in random.sample(range(3, END), 150):
        blocks.fill(block, block + 1, WANTS)
        model[block] = WANTS
    damaged = sorted({(block - 3) // 384 for block in np.flatnonzero(model == WANTS).tolist()})
    counts = [
        Count(group, 3 + group * 384, min(384, END - 3 - group * 384), random.randint(1, 384))
        for group in damaged
        if random.random() < share
    ]
    packed = pack_report(blocks, offer(), size, counts)
    report = Report(packed)
    assert len(packed) <= size
    assert bool(report.counts) == bool(counts)
    assert report.counts == [(each.group, each.lacking) for each in counts[: len(report.counts)]]
    for each in counts[: len(report.counts)]:
        model[each.first : each.first + each.width] = LACKS
    states = report.states_at(np.arange(END))
    assert set(model[states == HAS]) <= {HAS}
    assert np.array_equal(states == WANTS, (model == WANTS) & (states != CLOSED))


@pytest.mark.parametrize(
    "tail",
    [b"\xc1", b"\x92\x01", b"\x90\x90"]
    + [msgpack.packb(bad) for bad in (7, [1], [1, -1], [1, "2"], [1, 2.0], [1] * 4 * MAX_COUNTS)],
)
def test_bad_counts_are_refused(tail):
    with pytest.raises(Malformed):
        Report(pack_report(BlockMap(), offer(), 900) + tail)
