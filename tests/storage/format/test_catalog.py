"""Chunks are cut by content, and nothing unpacks to more than it may."""

import os
import tracemalloc
from itertools import pairwise
from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.errors import TransferError
from idnc_net.sim.memory import Inline
from idnc_net.storage.format import catalog, chunk_loops, chunking, compression, needs, pieces
from idnc_net.storage.format.catalog import Catalog, Packing
from idnc_net.storage.format.digest_index import MISSING, DigestIndex
from idnc_net.storage.format.manifest import Entry, Kind
from idnc_net.storage.format.outline import Outline
from idnc_net.storage.source import compressor
from tests.storage.transfers import content, receiver, text
from tests.virtual import World, random_bytes

SIZE = chunking.MIN_CHUNK_SIZE
BOMB = compression.compress(bytes(200 << 20), 1)


def chunks_of(data, share):
    descriptor = os.memfd_create("data")
    os.write(descriptor, data)
    chunker, offset, chunks = chunking.Chunker(SIZE), 0, []
    while offset < len(data):
        cut = chunker.cut(descriptor, offset, len(data), share)
        rest, offset = (cut.data[at : at + size] for at, size in cut.spans), cut.end
        chunks += [bytes(next(rest) if length > 0 else -length) for length in cut.lengths]
    os.close(descriptor)
    return chunks


@pytest.mark.parametrize("seed", range(5))
def test_chunks_cover_the_data_and_survive_a_shift(seed):
    random = Random(seed)
    data = b"".join(
        random.randbytes(random.randrange(200_000)) + bytes(random.choice([100, 9000, 30_000]))
        for _ in range(20)
    )
    chunks, shifted = chunks_of(data, 1 << 20), chunks_of(b"shift" + data, 700_000)
    assert (b"".join(chunks), b"".join(shifted)) == (data, b"shift" + data)
    assert len(chunks) <= chunking.most_chunks(len(data), 1, SIZE)
    assert sum(len(chunk) for chunk in set(shifted) - set(chunks) if any(chunk)) < 100_000


@pytest.mark.skipif(not chunk_loops.COMPILED, reason="built without a compiler")
def test_the_compiled_loops_agree_with_their_twins():
    data = random_bytes(1_500_000) + text(500_000) + b"\xa5" * 200_000
    for size in (0, 1, 64, 65, 5001, len(data)):
        settings = data[:size], 64, 4000, chunk_loops.GEAR, 2**32 // 20
        assert chunk_loops.cut(*settings) == chunk_loops.portable_cut(*settings)
    lengths = [*range(1, 200), *(n * 1024 + d for n in range(1, 70) for d in (-1, 0, 1)), 1 << 20]
    lengths = Random(0).sample([*lengths, -1, -5000], len(lengths) + 2)
    data = random_bytes(sum(map(abs, lengths)))
    edges = sorted([0, 7, 7, 9, *Random(1).sample(range(len(data)), 300), len(data)])
    parts = [data[start:end] for start, end in pairwise(edges)]
    for lanes in (4, 8, 16)[: chunk_loops._chunks.LANES.bit_length() - 2]:
        found = chunk_loops.digests(parts, lengths, 32, lanes)
        assert found == chunk_loops.portable_digests([data], lengths, 32)
    for beyond in (1, -1, -(2**63)):
        with pytest.raises(ValueError, match="outside the data"):
            chunk_loops.digests(parts, [*lengths, beyond], 32)


def listed():
    entries = [Entry(Kind.FILE, name, 0o644, 0, 2_000_000) for name in (b"a", b"b")]
    outline = Outline(entries, SIZE, 0, b"", None, 0)
    table = Catalog(outline, outline.offer(1400, 1))
    table.add_chunks([*[60_000] * 30, -100_000], bytes(20 * 30))
    table.add_frame(Packing([0, 1], 0, 60_000, b""))
    return table


@pytest.mark.parametrize(
    ("lengths", "digests", "cause"),
    [
        ([70_000], 1, "claims more than 65,536"),
        ([0], 0, "is empty"),
        ([-100_001], 0, "past the end of its file"),
        ([-100_000, -2_000_001], 0, "past the end of its file"),
        ([5, 5], 1, "digests do not go"),
        ([-1] * 5000, 0, "too many chunks"),
    ],
)
def test_impossible_chunks_are_refused(lengths, digests, cause):
    with pytest.raises(TransferError, match=cause):
        listed().add_chunks(lengths, bytes(20 * digests))


@pytest.mark.parametrize(
    ("runs", "level", "size", "cause"),
    [
        ([1, 20], 3, 100, "claims more than 1,048,576"),
        ([1, 2**39], 3, 100, "not listed"),
        ([1, -1], 3, 100, "not listed"),
        ([], 3, 100, "not listed"),
        ([0, 2], 3, 100, "another frame"),
        ([30, 1], 3, 100, "has zeros"),
        ([1, 1], 0, 100, "impossible"),
        ([1, 1], 3, 60_001, "impossible"),
        ([1, 1], 22, 100, "impossible"),
    ],
)
def test_impossible_frames_are_refused(runs, level, size, cause):
    with pytest.raises(TransferError, match=cause):
        listed().add_frame(Packing(runs, level, size, bytes(20 * bool(level))))


@pytest.mark.parametrize(("level", "size", "digest"), [(3, 9, 0), (3, 9, 19), (0, 60_000, 20)])
def test_only_a_compressed_frame_has_a_digest(level, size, digest):
    with pytest.raises(TransferError, match="digest has the wrong length"):
        listed().add_frame(Packing([1, 1], level, size, bytes(digest)))


@pytest.mark.parametrize("runs", [b"\0\1\0\1", "01", None, [0.5, 1], [[0], 1]])
def test_a_record_of_the_wrong_form_is_refused(runs):
    with pytest.raises(TransferError, match="wrong form"):
        catalog.unpack_record(catalog.pack_record([], b"", [Packing(runs, 0, 1, b"")]))


def test_a_piece_that_yields_too_much_is_refused_in_bounded_memory():
    tracemalloc.start()
    with pytest.raises(TransferError, match="does not unpack"):
        pieces.unpack(pieces.pack(3, BOMB))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * pieces.PIECE_BYTES


def test_a_frame_that_yields_too_much_fails_the_transfer(tmp_path, monkeypatch):
    monkeypatch.setattr(compressor, "compress", lambda *_: BOMB)
    (tmp_path / "a").write_bytes(text(300_000))
    world = World()
    receiver(world, tmp_path / "out")
    assert "does not unpack to 300,000" in world.send(content(tmp_path / "a")).receivers[0].reason
    assert not (tmp_path / "out/a").exists()


@given(st.sets(st.integers(0, 200_000), min_size=1, max_size=600), st.integers(100, 300))
def test_needs_fit_and_list_the_first_chunks(numbers, size):
    chunks = np.array(sorted(numbers))
    packed = needs.pack(needs.Needs(chunks, 7, True), size)
    told = needs.unpack(packed, 10**6)
    assert len(packed) <= size
    assert (told.known_blocks, told.surveying) == (7, True)
    assert told.chunks.tolist() == chunks[: max(1, len(told.chunks))].tolist()
    assert catalog.chunks_in(catalog.runs_of(chunks)).tolist() == chunks.tolist()


@given(st.lists(st.lists(st.integers(0, 50), max_size=20), max_size=12))
def test_the_digest_index_keeps_each_keys_first_number(batches):
    index, first, count = DigestIndex(), {}, 0
    for keys in batches:
        index.add(np.array(keys, np.uint64), np.arange(count, count + len(keys)))
        for key in keys:
            first.setdefault(key, count)
            count += 1
    found = index.find(np.arange(52, dtype=np.uint64))
    assert found.tolist() == [first.get(key, MISSING) for key in range(52)]


def test_compression_backs_off_for_noise_and_for_a_link_that_outruns_it(monkeypatch):
    monkeypatch.setattr(compressor, "_FIRST_BYTES", 0)
    words, noise = text(500_000), random_bytes(500_000)
    packer = compressor.Compressor(True, Inline())
    cases = [(words, 1e6), (noise, 1e6), (noise, 1e6), (words, 1e6), (words, 1e12), (words, 1e6)]
    assert [packer.pack([data], rate)[0][0] for data, rate in cases] == [3, 0, 0, 3, 0, 3]
