"""Without a key, a header can be damaged on its way. That may cost a repair, and no more."""

from random import Random

import pytest

from idnc_net.protocol.receiver.arrivals import Arrivals
from idnc_net.protocol.wire import headers
from idnc_net.sim.memory import Inline
from idnc_net.storage.source.content import FileContent
from idnc_net.storage.source.scan import scan
from tests.protocol.one_way.diode import Listener, record
from tests.virtual import World, random_bytes

DATA = random_bytes(400_000)
SEQ, BLOCK = range(12, 18), range(18, 24)


@pytest.fixture
def source(tmp_path):
    (tmp_path / "a").write_bytes(DATA)
    return FileContent(scan([tmp_path / "a"]), Inline()).open(2, 1400)


def flipped(datagram, place, bit):
    damaged = bytearray(datagram)
    damaged[place] ^= 1 << bit
    return bytes(damaged)


@pytest.mark.parametrize(
    "damaged", [[1 << 40], [1 << 40, (1 << 40) + 1], [1 << 20, 1 << 40], [600]]
)
@pytest.mark.parametrize("before", [0, 50])
def test_damaged_numbers_are_taken_back(damaged, before):
    arrivals = Arrivals(0 if before else damaged[0])
    for number in [*range(before), *damaged]:
        arrivals.note(number, 1, 0.0)
    assert arrivals.note(before, 10, 0.2)
    assert (arrivals.highest, *arrivals.counts(0.2)) == (before + 9, before + 10, 0)


def test_a_recording_of_what_was_heard_takes_nothing_back():
    arrivals = Arrivals(0)
    arrivals.note(0, 50, 0.0)
    arrivals.note(5000, 1, 0.0)
    assert not arrivals.note(0, 50, 9.0) and arrivals.highest == 5000


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("data", "places"), [(True, SEQ), (False, SEQ), (True, BLOCK)], ids=["data", "beacon", "block"]
)
def test_a_transfer_survives_damaged_numbers(tmp_path, source, data, places, seed):
    world, random, harmed = World(seed), Random(seed), []
    host = world.on_disk(tmp_path / "out", timeout=8)

    def tamper(datagram):
        if headers.carries_data(datagram) != data or len(harmed) > 2:
            return datagram
        if random.random() > (0.02 if data else 0.5):
            return datagram
        harmed.append(flipped(datagram, random.choice(places), random.randrange(8)))
        return harmed[-1]

    host.tamper = tamper
    summary = world.send(source, rate=10e6, timeout=8)
    assert harmed and summary.ok and summary.seconds < 3
    assert (tmp_path / "out/a").read_bytes() == DATA


@pytest.mark.parametrize(
    ("at", "place"), [(0, 12), (3, 12), (40, 12), (2, 22), (0, 60), (0, 70)], ids=str
)
def test_a_one_way_transfer_survives_them_and_a_damaged_beacon(tmp_path, source, at, place):
    datagrams = record(source).datagrams
    datagrams[at] = flipped(datagrams[at], place, 6)
    beacon = next(each for each in datagrams[50:] if each[3] == headers.ONE_WAY_BEACON)
    listener = Listener(tmp_path / "out").hear(datagrams[:100])
    for seq in range(1000, 1003):  # beacons alone must go on proving that the sender lives
        listener.wait(20).hear([beacon[:12] + seq.to_bytes(6) + beacon[18:]])
    assert listener.hear(datagrams[100:]).completed
    assert (tmp_path / "out/a").read_bytes() == DATA
