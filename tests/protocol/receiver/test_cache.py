"""The compiled loop and its portable twin take the same packets in the same way."""

from random import Random

import numpy as np
import pytest

from idnc_net.coding.schedulers import COMPILED
from idnc_net.coding.xor import xor_blocks
from idnc_net.protocol.receiver import cache
from idnc_net.protocol.wire import headers
from idnc_net.sim.network import Link
from tests.virtual import World, memory

SIZE = 16


def content(block):
    return Random(block).randbytes(SIZE)


def traffic(random):
    base = random.choice([0, 2**32 - 20, headers.NUMBER_LIMIT - 60])
    seq, datagrams = random.choice([0, 2**32 - 20]), []
    for _ in range(80):
        seq += random.choice([1, 1, 1, 2])
        session = random.choices([b"AAAAAAAA", b"BBBBBBBB"], [30, 1])[0]
        if random.random() < 0.6:
            blocks = base + random.randrange(50) + np.arange(random.randint(1, 4))
            burst = headers.pack_data(session, seq, blocks, b"".join(map(content, blocks.tolist())))
        else:
            names = sorted(base + block for block in random.sample(range(50), random.randint(1, 4)))
            payload = xor_blocks([content(block) for block in names])
            burst = headers.pack_coded(session, seq, [(headers.pack_names(names) + b"\0", payload)])
        datagrams += burst.datagrams()
    return datagrams


def damaged(datagram, random):
    data = bytearray(datagram)
    data[random.randrange(len(data) - SIZE)] = random.choice([0, 1, 0x80, 0x82, 0xFF])
    return bytes(data[: random.choice([None, None, random.randrange(len(data))])])


def replay(absorb, datagrams, slots):
    memory, tags = memoryview(bytearray(slots * SIZE + 1)), memoryview(bytearray(8 * slots))
    at = 0
    while at < len(datagrams):
        result = absorb(datagrams, at, SIZE, memory, tags.cast("q"))
        yield result, bytes(memory), bytes(tags)
        at = max(at + 1, result[0])


@pytest.mark.parametrize("seed", range(20))
def test_what_is_absorbed_is_right(seed):
    datagrams, heard, gained = traffic(Random(seed)), [], 0
    for (_, _, transmissions, blocks, _), data, _ in replay(cache.portable_absorb, datagrams, 37):
        heard += [seq for first, count in transmissions for seq in range(first, first + count)]
        for first, count in blocks:
            expected = b"".join(map(content, range(first, first + count)))
            assert data[first % 37 * SIZE :][: count * SIZE] == expected
            gained += count
    assert heard == [headers.parse(datagram).seq for datagram in datagrams]
    assert gained > sum(datagram[3] == headers.DATA for datagram in datagrams)


@pytest.mark.skipif(not COMPILED, reason="built without a compiler")
@pytest.mark.parametrize("slots", [0, 1, 7, 64])
def test_the_twins_agree_even_on_damaged_packets(slots):
    assert cache.absorb is not cache.portable_absorb
    for seed in range(40):
        random = Random(seed)
        datagrams = [damaged(d, random) if random.random() < 0.3 else d for d in traffic(random)]
        compiled = list(replay(cache.absorb, datagrams, slots))
        assert compiled == list(replay(cache.portable_absorb, datagrams, slots))


def test_a_transfer_through_the_portable_loop(monkeypatch):
    monkeypatch.setattr(cache, "absorb", cache.portable_absorb)
    world, source = World(), memory(500_000)
    for _ in range(4):
        world.in_memory(source, Link(0.2, duplication=0.1))
    summary = world.send(source)
    assert (summary.ok, summary.coded_packets > 0) == (True, True)
