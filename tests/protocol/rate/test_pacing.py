"""Rate control and stragglers. Times here are virtual, so they are exact."""

from math import inf

import pytest

from idnc_net.sim.memory import MemoryStore
from idnc_net.sim.network import Link
from tests.protocol.rate.rival import Rival
from tests.virtual import World, air, memory, notices


def run(links, size, up=None, buffer_size=8 << 20, prepare=lambda world: None, **policy):
    world, source = World(), memory(size)
    for link in links:
        world.in_memory(source, link, up or Link(), buffer_size=buffer_size)
    prepare(world)
    summary = world.send(source, **policy)
    assert summary.ok
    return summary, world


def seconds(summary):
    return {each.name: each.seconds for each in summary.receivers}


@pytest.mark.parametrize(
    ("link", "size"),
    [
        (Link(0.1, rate=100e6), 15_000_000),
        (Link(0.1, rate=100e6, queue=0.003), 15_000_000),
        (Link(0.15, burst=8, rate=6e6, queue=0.1), 5_000_000),
        (Link(0.15, burst=8, rate=6e6, queue=0.01), 5_000_000),
        (Link(0.02, rate=5e6, queue=0.004), 4_000_000),
        (Link(0.05, rate=1e6), 1_500_000),
        (Link(0.02, rate=50e6, delay=0.005, jitter=0.02), 15_000_000),
        (Link(0.005, rate=50e6), 15_000_000),
        (Link(0.01, burst=5, rate=50e6, delay=0.003, jitter=0.01), 15_000_000),
    ],
    ids=[
        *("deep", "shallow", "bursty", "bursty-shallow", "policer", "slow", "jitter"),
        *("rare-loss", "rare-bursts-and-jitter"),
    ],
)
def test_the_bottleneck_is_found_and_not_flooded(link, size):
    summary, _ = run([link] * 3, size)
    floor = 1466 / 1400 / (1 - link.loss)
    assert size * 8 / summary.seconds >= 0.75 * link.rate / floor
    assert air(summary) <= 1.15 * floor


def test_a_long_path_is_filled_even_with_stock_socket_buffers():
    link = Link(rate=50e6, delay=0.05, queue=0.1)
    summary, _ = run([link], 40_000_000, Link(delay=0.05), buffer_size=200_000)
    assert summary.size * 8 / summary.seconds >= 0.75 * 50e6
    assert air(summary) <= 1.1


def test_the_rate_follows_a_link_down_and_up_again():
    def prepare(world):
        world.at(0.5, lambda: world.hosts[0].down.change(Link(rate=5e6)))
        world.at(2.5, lambda: world.hosts[0].down.change(Link(rate=50e6)))

    summary, _ = run([Link(rate=50e6)], 25_000_000, prepare=prepare)
    assert summary.seconds < 7.5  # 6.0 with foresight
    assert air(summary) < 1.12


@pytest.mark.parametrize("head_start", [2.0, 2.137, 2.274])  # TCP's queue is at another level
@pytest.mark.parametrize("queue", [0.005, 0.01, 0.02, 0.05])
@pytest.mark.parametrize("delay", [0.0005, 0.005])
def test_tcp_keeps_a_quarter_of_a_shared_link(delay, queue, head_start):
    world, source = World(), memory(12_000_000)
    world.shared.change(Link(rate=50e6, delay=delay, queue=queue))
    world.in_memory(source, up=Link(delay=delay))
    rival = Rival(world, way_back=delay)
    world.run(head_start)
    began, before = world.now, rival.delivered_bytes
    # Not `world.send`: it runs on for a second, in which TCP has the link to itself.
    world.offer(source)
    world.run(began + 60, lambda: world.machine.summary)
    assert world.machine.summary.ok
    assert (rival.delivered_bytes - before) * 8 / (world.now - began) >= 0.25 * 50e6


@pytest.mark.parametrize("head_start", [2.0, 5.3, -0.5])  # or TCP comes second
@pytest.mark.parametrize("queue", [0.1, 0.25])
def test_a_deep_queue_is_shared_with_tcp(queue, head_start):
    world, source = World(), memory(12_000_000)
    world.shared.change(Link(rate=50e6, delay=0.005, queue=queue))
    store = MemoryStore(source)
    world.receiver(lambda _: store, up=Link(delay=0.005))
    rivals = []
    world.at(max(0, -head_start), lambda: rivals.append(Rival(world, way_back=0.005)))
    world.at(max(0, head_start), lambda: world.offer(source))
    world.run(abs(head_start))
    began, ours, theirs = world.now, store.done_bytes, rivals[0].delivered_bytes
    world.run(began + 60, lambda: world.machine.summary)
    quarter = (world.now - began) * 50e6 / 8 / 4
    assert store.done_bytes - ours >= quarter
    assert rivals[0].delivered_bytes - theirs >= quarter


@pytest.mark.parametrize("burst", [None, 4])
@pytest.mark.parametrize("seed", range(2))
def test_losing_half_of_the_packets_causes_no_slow_spell(burst, seed):
    world, source = World(seed), memory(4_000_000)
    for _ in range(3):
        world.in_memory(source, Link(0.5, burst=burst, rate=20e6))
    summary = world.send(source)
    assert summary.ok
    assert summary.wire_bytes * 8 / summary.seconds >= 0.7 * 20e6


def test_the_cap_holds():
    summary, _ = run([Link(0.1)] * 2, 5_000_000, rate=30e6)
    assert 0.9 * 30e6 <= summary.wire_bytes * 8 / summary.seconds <= 30.2e6


def test_pauses_with_small_buffers_cost_no_air():
    def prepare(world):
        for step in range(8):
            host, at = world.hosts[step % 4], 0.1 + 0.4 * step
            world.at(at, lambda host=host, at=at: setattr(host, "paused_until", at + 0.2))

    summary, world = run([Link()] * 4, 20_000_000, buffer_size=200_000, prepare=prepare, rate=100e6)
    assert air(summary) <= 1.06
    assert not notices(world.sender_events)


def test_sending_stops_when_feedback_does():
    world, source = World(), memory(20_000_000)
    host = world.in_memory(source)
    world.at(0.3, lambda: host.up.change(Link(1.0)))
    summary = world.send(source, rate=50e6, timeout=5)
    assert not summary.ok
    assert summary.wire_bytes < 0.6 * 50e6 / 8


@pytest.mark.parametrize("queue", [0.05, 0.004])
def test_a_slow_port_is_named_and_served_last(queue):
    fast = [Link(rate=100e6, queue=queue)] * 3
    alone, _ = run(fast, 10_000_000)
    summary, world = run([*fast, Link(rate=10e6, queue=queue)], 10_000_000)
    assert max(seconds(summary)[name] for name in ("r0", "r1", "r2")) <= 1.5 * alone.seconds
    assert [each.name for each in summary.receivers if each.straggler] == ["r3"]
    assert "r3" in notices(world.sender_events)["straggler"][1]


def test_in_step_waits_for_the_slow_port():
    summary, _ = run([Link(rate=100e6)] * 3 + [Link(rate=10e6)], 4_000_000, in_step=True)
    assert min(seconds(summary).values()) > 3
    assert air(summary) < 1.1


def test_a_somewhat_slower_port_keeps_its_say():
    summary, _ = run([Link(rate=100e6)] * 3 + [Link(rate=60e6)], 15_000_000)
    assert not any(each.straggler for each in summary.receivers)
    assert air(summary) < 1.1


def test_a_slow_reader_is_left_behind_too():
    def prepare(world):
        world.hosts[3].nap, world.hosts[3].buffer_size = 0.15, 200_000

    summary, _ = run([Link()] * 4, 10_000_000, prepare=prepare, rate=100e6)
    assert seconds(summary)["r0"] < 3 < seconds(summary)["r3"]


def test_a_receiver_stopped_for_twenty_seconds_catches_up():
    def prepare(world):
        world.at(0.3, lambda: setattr(world.hosts[0], "paused_until", 20.3))

    summary, _ = run([Link(rate=100e6)] * 3, 10_000_000, prepare=prepare)
    assert seconds(summary)["r1"] < 2.5
    assert 20.3 < seconds(summary)["r0"] < inf


def test_a_cap_far_above_the_link_does_not_flood_it():
    summary, _ = run([Link(0.02, rate=5e6, queue=0.01)] * 3, 4_000_000, rate=1e9)
    assert air(summary) <= 1.2
    assert summary.seconds <= 9
