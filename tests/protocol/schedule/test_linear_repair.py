"""`--scheduler rnc`, from end to end in virtual time."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise
from random import Random

import pytest

from idnc_net.events import Completed, Notice
from idnc_net.protocol.contracts.store import HashFailed
from idnc_net.protocol.schedule.linear_repair import GROUP
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import pack_ack, unpack_ack
from idnc_net.sim.memory import Inline
from idnc_net.sim.network import Link
from idnc_net.storage.sink.store import DiskStore
from idnc_net.storage.source.content import StreamContent
from tests.storage.transfers import content, receiver, text
from tests.virtual import World, air, memory, of_kind, random_bytes

DATA = random_bytes(3_000_000)


def watched(seed=0):
    """A world that counts its packets by type."""
    world = World(seed)
    world.kinds = Counter()
    world.tap = lambda datagram: world.kinds.update([datagram[3] & ~headers.SEALED])
    return world


def group(count, loss, size, scheduler, content_format=2, **options):
    world, source = watched(), memory(size)
    source.offer = replace(source.offer, format=content_format)
    for _ in range(count):
        world.in_memory(source, Link(loss), nap=0.02, key=options.get("key"))
    summary = world.send(source, scheduler=scheduler, rate=20e6, **options)
    assert summary.ok
    return summary, world


@pytest.fixture
def image(tmp_path):
    (tmp_path / "image").write_bytes(DATA)
    return tmp_path / "image"


def test_a_crowd_costs_little_air_and_little_feedback():
    summary, world = group(64, 0.1, 10_000_000, "rnc")
    assert air(summary) <= 1.22
    assert world.ack_bytes <= 0.03 * summary.size
    assert world.kinds[headers.LINEAR] >= 0.98 * summary.repair_packets


def test_the_last_groups_mostly_need_one_round():
    def silences(seed):
        """How often the sender has to wait for reports between its rows."""
        world, source, times = World(seed), memory(600_000), []
        source.offer = replace(source.offer, format=2)
        world.tap = lambda datagram: datagram[3] == headers.LINEAR and times.append(world.now)
        for number in range(32):
            world.in_memory(source, Link(0.1, delay=0.05), Link(delay=0.05 + number / 2000))
        assert world.send(source, scheduler="rnc", rate=20e6).ok
        return sum(later - earlier > 0.08 for earlier, later in pairwise(times))

    assert sum(map(silences, range(6))) <= 2


def test_rows_are_sealed_like_other_packets():
    _, world = group(4, 0.2, 1_000_000, "rnc", key=b"k" * 32)
    assert world.kinds[headers.LINEAR] > 100


def test_the_first_format_keeps_xor_repair():
    _, world = group(4, 0.2, 1_000_000, "rnc", content_format=1)
    assert world.kinds[headers.CODED] > world.kinds[headers.LINEAR] == 0


@pytest.mark.parametrize(
    ("count", "loss", "content_format", "hints"),
    [(48, 0.3, 2, 1), (48, 0.3, 1, 0), (8, 0.05, 2, 0)],
)
def test_the_hint_comes_once_and_only_where_it_holds(count, loss, content_format, hints):
    summary, world = group(count, loss, 1_500_000, "mwvs", content_format)
    assert [each.code for each in of_kind(world.sender_events, Notice)].count("try_rnc") == hints
    assert not hints or air(group(count, loss, 1_500_000, "rnc")[0]) < 0.95 * air(summary)


@pytest.mark.parametrize("seed", range(20))
def test_rough_networks_and_old_copies(tmp_path, seed):
    random, world = Random(seed), World(seed)
    size = random.choice([0, 1, 30_000, GROUP * 1400, 1_500_000])
    data = random.choice([DATA, text(1_500_000)])[:size]
    (tmp_path / "f").write_bytes(data)
    outputs = [tmp_path / f"r{number}" for number in range(random.randint(1, 4))]
    for output in outputs:
        output.mkdir()
        if random.random() < 0.4:
            cut = random.randint(0, size)
            (output / "f").write_bytes(data[:cut] + b"old" + data[cut + size // 3 :])
        links = [
            Link(loss, random.choice([None, 4]), random.choice([0.0001, 0.05]), jitter, jitter)
            for loss, jitter in zip(
                random.choices([0.02, 0.2, 0.5], k=2), random.choices([0, 0.03], k=2), strict=True
            )
        ]
        receiver(world, output, *links)
    source = content(tmp_path / "f", block_size=random.choice([512, 1400, 8900]))
    assert world.send(source, scheduler="rnc").ok
    assert all((output / "f").read_bytes() == data for output in outputs)


def test_an_update_still_shares_packets_between_different_wants(tmp_path, image):
    world, size = watched(), len(DATA) // 3
    for part in range(3):
        (output := tmp_path / f"r{part}").mkdir()
        (output / "image").write_bytes(DATA[: part * size] + DATA[(part + 1) * size :])
        receiver(world, output, Link(0.1))
    summary = world.send(content(image), scheduler="rnc")
    assert summary.ok
    assert [path.read_bytes() for path in tmp_path.glob("r?/image")] == [DATA] * 3
    # One third in XORs and each third's own rows make 0.47. With rows alone it would be 1.16.
    assert air(summary) <= 0.5


@pytest.mark.parametrize("restart", [False, True], ids=["late join", "resume"])
def test_a_receiver_may_come_midway(tmp_path, image, restart):
    def run(scheduler):
        world, output = watched(), tmp_path / scheduler
        world.on_disk(tmp_path / f"steady-{scheduler}", Link(0.1))
        victim = restart and world.on_disk(output, Link(0.1), name="pc")
        world.offer(content(image), scheduler=scheduler, rate=10e6)
        world.run(1.95)  # before either kind has saved a frame that is not whole
        if victim:
            world.kill(victim)
        late = world.on_disk(output, Link(0.1), name="pc")
        summary = world.finish()
        assert summary.ok
        assert (output / "image").read_bytes() == DATA
        (completed,) = of_kind(late.events, Completed)
        return air(summary), world.kinds[headers.LINEAR], completed.received_bytes

    (rows_air, rows, fetched), (xor_air, *_) = run("rnc"), run("mwvs")
    assert rows > 150
    assert not restart or fetched < 0.7 * len(DATA)
    assert rows_air < 1.1 * xor_air


def test_a_stream_longer_than_the_rings(tmp_path):
    data, world = DATA * 12, watched()
    (tmp_path / "in").write_bytes(data)
    with (tmp_path / "in").open("rb") as stream:
        for number in range(2):
            receiver(world, tmp_path / f"r{number}", Link(0.1))
        source = StreamContent(stream.fileno(), "s", Inline(), compress=False).open(2, 8900)
        summary = world.send(source, scheduler="rnc", rate=1e9)
    assert summary.ok
    assert (tmp_path / "r0/s").read_bytes() == (tmp_path / "r1/s").read_bytes() == data
    assert world.kinds[headers.LINEAR] > 0.8 * summary.repair_packets


def test_a_damaged_row_fails_a_hash_and_is_made_good(tmp_path, image, monkeypatch):
    world, rows, told, poll_events = World(), [], [], DiskStore.poll_events

    def overhear(store):
        told.extend(events := poll_events(store))
        return events

    monkeypatch.setattr(DiskStore, "poll_events", overhear)

    def damage(datagram):
        if datagram[3] != headers.LINEAR:
            return datagram
        rows.append(datagram)
        return bytes(datagram[:-1]) + bytes([datagram[-1] ^ (len(rows) == 5)])

    host = receiver(world, tmp_path / "out", Link(0.1))
    host.tamper = damage
    assert world.send(content(image), scheduler="rnc").ok
    assert any(isinstance(event, HashFailed) for event in told)
    assert (tmp_path / "out/image").read_bytes() == DATA


def test_a_forged_count_costs_at_most_its_group():
    world, source = watched(), memory(2_000_000)
    source.offer = replace(source.offer, format=2)
    host = world.in_memory(source)
    poll, forged = host.machine.poll_transmit, []

    def forge(now):
        acks = poll(now)
        if acks and now > 0.6 and not forged and (ack := unpack_ack(acks[0][0][26:])).status:
            ack.status.report += b"\x94\x00\xcf" + b"\x7f" * 8 + b"\xcf" + b"\xff" * 8 + b"\x09"
            forged.append((bytes(acks[0][0][:26]) + pack_ack(ack), acks[0][1]))
            return forged
        return acks

    host.machine.poll_transmit = forge
    assert world.send(source, scheduler="rnc", rate=10e6).ok
    assert world.kinds[headers.LINEAR] == GROUP
