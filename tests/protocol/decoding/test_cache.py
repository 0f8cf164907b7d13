"""The compiled loop and its portable twin take the same packets in the same way."""

from random import Random

import numpy as np
import pytest

from idnc_net.coding.schedulers import COMPILED
from idnc_net.coding.xor import xor_blocks
from idnc_net.protocol.blocks.blockmap import CLOSED, HAS, LACKS, WANTS
from idnc_net.protocol.contracts.datagrams import Datagrams
from idnc_net.protocol.decoding import absorbing
from idnc_net.protocol.decoding.cache import Cache, runs
from idnc_net.protocol.wire import headers
from idnc_net.sim.network import Link
from tests.virtual import World, memory

SIZE = 16


def content(block):
    return Random(block).randbytes(SIZE)


def traffic(random):
    base = random.choice([0, 2**32 - 20, headers.NUMBER_LIMIT - 2100])
    seq, datagrams = random.choice([0, 2**32 - 20]), []
    for _ in range(80):
        seq += random.choice([1, 1, 1, 2])
        session = random.choices([b"AAAAAAAA", b"BBBBBBBB"], [30, 1])[0]
        if random.random() < 0.6:
            blocks = (
                base + 40 * random.randrange(50) + np.arange(random.randint(1, 4), dtype=np.int64)
            )
            burst = headers.pack_data(session, seq, blocks, b"".join(map(content, blocks.tolist())))
        else:
            names = sorted(
                base + 40 * block for block in random.sample(range(50), random.randint(1, 4))
            )
            payload = xor_blocks([content(block) for block in names])
            burst = headers.pack_coded(session, seq, [(headers.pack_names(names) + b"\0", payload)])
        datagrams += burst.datagrams()
    return datagrams


def damaged(datagram, random):
    data = bytearray(datagram)
    data[random.randrange(len(data) - SIZE)] = random.choice([0, 1, 0x80, 0x82, 0xFF])
    return bytes(data[: random.choice([None, None, random.randrange(len(data))])])


def in_one_buffer(datagrams):
    memory = b"".join(bytes(datagram).ljust(100) for datagram in datagrams)
    starts = 100 * np.arange(len(datagrams), dtype=np.uint32)
    return Datagrams(memoryview(memory), starts, np.array(list(map(len, datagrams)), np.uint32))


def replay(absorb, datagrams, slots):
    """What each call returns, the blocks that it gained, and the tables after it."""
    cache, at = Cache(SIZE, slots), 0
    while at < len(datagrams):
        result = absorb(datagrams, at, cache.tables, at + 1, 3)
        gained = {}
        for first, flags in map(cache.take_new, result[3]):
            for low, high in runs(flags, 0, len(flags)):
                gained |= {b: bytes(cache.get(b, 1)) for b in range(first + low, first + high)}
            if at % 7 == 0:
                cache.pin(first // cache.page_blocks, low, high)
        yield result, gained, [bytes(table) for table in cache.tables[2:-1]]
        at = max(at + 1, result[0])


@pytest.mark.parametrize("seed", range(20))
def test_what_is_absorbed_is_right(seed):
    datagrams, heard, held = traffic(Random(seed)), [], set()
    for (_, _, transmissions, _, _), gained, _ in replay(absorbing.portable_absorb, datagrams, 9):
        heard += [seq for first, count in transmissions for seq in range(first, first + count)]
        assert gained == {block: content(block) for block in gained}
        held |= gained.keys()
    assert heard == [headers.parse(datagram).seq for datagram in datagrams]
    assert held >= {int.from_bytes(each[18:24]) for each in datagrams if each[3] == headers.DATA}


@pytest.mark.parametrize("absorb", [absorbing.absorb, absorbing.portable_absorb])
def test_a_pinned_block_never_changes_or_leaves(absorb):
    cache = Cache(SIZE, 1)
    cache.put(0, content(0))
    cache.pin(0, 0, 1)
    blocks = np.array([0, cache.page_blocks])
    forged = headers.pack_data(b"AAAAAAAA", 0, blocks, bytes(2 * SIZE)).datagrams()
    assert absorb(forged, 0, cache.tables, 9, 1)[0] == 2
    cache.clear()
    assert (cache.get(0, 1), cache.get(cache.page_blocks, 1)) == (content(0), None)


@pytest.mark.skipif(not COMPILED, reason="built without a compiler")
@pytest.mark.parametrize("slots", [0, 1, 2, 64])
def test_the_twins_agree_even_on_damaged_packets(slots):
    assert absorbing.absorb is not absorbing.portable_absorb
    for seed in range(40):
        random = Random(seed)
        datagrams = [damaged(d, random) if random.random() < 0.3 else d for d in traffic(random)]
        compiled = list(replay(absorbing.absorb, datagrams, slots))
        assert compiled == list(replay(absorbing.portable_absorb, datagrams, slots))
        assert compiled == list(replay(absorbing.absorb, in_one_buffer(datagrams), slots))


def test_both_twins_pin_exactly_the_new_blocks_that_are_wanted():
    for pin_wanted in (absorbing.pin_wanted, absorbing.portable_pin_wanted):
        new, pins = bytearray([1, 1, 1, 1, 1, 0, 0]), bytearray([0, 0, 0, 0, 0, 0, 1])
        states = bytearray([WANTS, WANTS, HAS, WANTS, LACKS, CLOSED, WANTS, HAS])
        assert pin_wanted(new, pins, slice(1, 7), states, 2) == (1, True)
        assert (list(new), list(pins)) == ([1, 0, 0, 1, 1, 0, 0], [0, 0, 1, 0, 0, 0, 1])
        assert list(states) == [WANTS, WANTS, HAS, HAS, LACKS, CLOSED, WANTS, HAS]


def test_a_transfer_through_the_portable_loop(monkeypatch):
    monkeypatch.setattr(absorbing, "absorb", absorbing.portable_absorb)
    world, source = World(), memory(500_000)
    for _ in range(4):
        world.in_memory(source, Link(0.2, duplication=0.1))
    summary = world.send(source)
    assert (summary.ok, summary.coded_packets > 0) == (True, True)
