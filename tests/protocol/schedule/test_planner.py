"""Who is served first, and how much feedback that takes. Times are virtual."""

import pytest

from idnc_net.events import Completed
from idnc_net.protocol.wire import headers
from idnc_net.sim.memory import MemorySource, MemoryStore
from idnc_net.sim.network import Link
from tests.virtual import World, air, memory, of_kind, random_bytes


@pytest.mark.parametrize(
    ("count", "loss", "size", "rate", "most_feedback", "most_air"),
    [
        (64, 0.1, 10_000_000, 4e6, 0.035, 1.24),
        (64, 0.1, 10_000_000, 20e6, 0.03, 1.24),
        (200, 0.01, 2_000_000, 5e6, 0.2, 1.09),
    ],
)
def test_a_large_group_says_little_and_ends_soon(count, loss, size, rate, most_feedback, most_air):
    world, source = World(), memory(size)
    for _ in range(count):
        world.in_memory(source, Link(loss), nap=count / 3500)
    summary = world.send(source, rate=rate)
    assert summary.ok
    assert world.ack_bytes <= most_feedback * size
    assert air(summary) <= most_air
    assert summary.seconds <= 1.12 * summary.wire_bytes * 8 / rate


def watch_start(count, delay):
    """When each block was sent, to a group that loses nothing."""
    world, source, sent = World(), memory(400_000), []

    def tap(datagram):
        if datagram[3] == headers.DATA:
            sent.append((world.now, int.from_bytes(datagram[18:24])))

    world.tap = tap
    for _ in range(count):
        world.in_memory(source, up=Link(delay=delay))
    summary = world.send(source, rate=20e6)
    assert (summary.ok, summary.repair_packets) == (True, 0)
    return sent


@pytest.mark.parametrize("count", [7, 64])
def test_without_loss_each_block_is_sent_once(count):
    assert [block for _, block in watch_start(count, 0.001)] == list(range(287))


@pytest.mark.parametrize(("count", "least", "most"), [(4, 32, 128), (64, 32 + 192, 280)])
def test_a_large_group_gets_a_longer_first_window(count, least, most):
    sent = watch_start(count, 0.3)
    assert least <= sum(at < sent[0][0] + 0.29 for at, _ in sent) <= most


def test_lost_acks_do_not_stall_a_large_group():
    world, source = World(1), memory(3_000_000)
    for _ in range(64):
        world.in_memory(source, Link(0.01), Link(0.2), nap=0.03)
    summary = world.send(source, rate=20e6)
    assert summary.ok
    assert summary.seconds - summary.wait_seconds <= summary.wire_bytes * 8 / 20e6 + 0.7


def test_early_receivers_do_not_wait_for_a_late_joiner():
    def run(joins_at):
        world, source = World(), memory(6_000_000)
        for _ in range(16):
            world.in_memory(source, Link(0.1))
        world.at(joins_at, lambda: world.in_memory(source, Link(0.1)))
        summary = world.send(source, rate=50e6)
        assert summary.ok
        return [each.seconds for each in summary.receivers]

    (*early, late), alone = run(0.8), run(99)
    assert max(early) < 1.15 * max(alone) < late - 0.4


@pytest.mark.parametrize("others", [0, 1])
def test_an_mtu_black_hole_is_sent_little(others):
    world, source = World(), memory(2_000_000)
    world.in_memory(source, Link(mtu=1300))
    for _ in range(others):
        world.in_memory(source)
    summary = world.send(source)
    assert "--block-size" in summary.receivers[0].reason
    assert air(summary) < 1.05 * others + 0.5


class Slow(MemorySource):
    """Makes fewer blocks than the link could carry, a few at a time."""

    def __init__(self, data):
        super().__init__(data)
        self.data_ready, self.growing = 1, True

    def advance(self, now, demand):
        self.data_ready = min(self.offer.end, 1 + int(now * 20) * 50)
        self.growing = self.data_ready < self.offer.end


def test_a_slow_source_causes_neither_thin_repairs_nor_polls():
    def run(source, seed):
        world, whole = World(seed), memory(4_000_000)
        for _ in range(16):
            world.in_memory(whole, Link(0.1))
        summary = world.send(source, rate=50e6)
        assert summary.ok
        return air(summary), len(world.ack_times) / summary.seconds

    # One run's air varies by about 1% with its losses.
    slow_air, slow_acks = zip(
        *(run(Slow(random_bytes(4_000_000)), s) for s in range(4)), strict=True
    )
    quick_air = [run(memory(4_000_000), seed)[0] for seed in range(4)]
    assert sum(slow_air) < 1.01 * sum(quick_air)
    assert max(slow_acks) < 16 * 20


class Lagging(MemoryStore):
    """A disk behind a queue of 200 blocks."""

    def __init__(self, source, blocks_a_second):
        super().__init__(source)
        self.room, self.worked_at, self.speed = 200, 0, blocks_a_second

    def write(self, first, data):
        count = min(self.room, len(data) // 1400)
        self.room -= count
        super().write(first, data[: count * 1400])

    def work(self, now):
        speed = self.speed(now)
        self.stalled = "" if speed else "/slow"
        self.room = min(200, self.room + int(now * speed) - int(self.worked_at * speed))
        self.worked_at = now
        return super().work(now)


@pytest.mark.parametrize(
    "speed", [lambda now: 1000, lambda now: 0 if 0.2 < now < 8 else 1e6], ids=["slow", "stalled"]
)
def test_a_slow_disk_does_not_hold_up_the_group(speed):
    world, source = World(), memory(8_000_000)
    for _ in range(3):
        world.in_memory(source)
    world.receiver(lambda _: Lagging(source, speed))
    summary = world.send(source, rate=100e6)
    assert summary.ok
    *quick, slow = (each.seconds for each in summary.receivers)
    assert max(quick) < 2 < 5 < slow < 10
    assert air(summary) < 2.2


def test_the_wait_for_repairs_is_measured():
    def waits(loss):
        world, source = World(), memory(2_000_000)
        host = world.in_memory(source, Link(loss))
        summary = world.send(source, rate=5e6)
        return of_kind(host.events, Completed)[0].repair_wait, summary.seconds

    assert waits(0)[0] is None
    wait, seconds = waits(0.05)  # too few losses for any repair before the end
    assert wait == pytest.approx(seconds / 2, rel=0.15)
