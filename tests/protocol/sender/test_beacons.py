"""What a sender's beacons ask and answer, and how often. Times are virtual."""

from itertools import pairwise

import pytest

from idnc_net.protocol.schedule.repair import Repairer
from idnc_net.protocol.sender.endpoint import Endpoint
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import unpack_beacon
from idnc_net.sim.network import Link
from tests.virtual import World, memory


def watched():
    world, beacons = World(), []

    def tap(datagram):
        if datagram[3] == headers.BEACON:
            beacons.append((world.now, unpack_beacon(bytes(headers.parse(datagram).body))))

    world.tap = tap
    return world, beacons


def test_a_group_too_large_for_one_beacon_is_welcomed_at_once():
    (world, beacons), source = watched(), memory(10_000)
    for _ in range(200):
        world.in_memory(source)
    assert world.send(source).ok
    first = next(at for at, beacon in beacons if beacon.welcome)
    welcomes = [beacon.welcome for at, beacon in beacons if at == first]
    assert len(welcomes) > 1
    assert len({each for welcome in welcomes for each in welcome}) == 200


def test_receivers_that_end_one_by_one_are_released_together():
    (world, beacons), source = watched(), memory(10_000)
    for number in range(30):
        world.in_memory(source, up=Link(delay=0.001 + number * 0.002))
    world.in_memory(source, Link(rate=200e3, queue=2))
    assert world.send(source).ok
    releases = [beacon.release for _, beacon in beacons if beacon.release]
    assert len({each for release in releases for each in release}) >= 30
    assert len(releases) <= 8


def test_hosts_that_answer_late_are_not_asked_again_meanwhile():
    (world, beacons), source = watched(), memory(200_000)
    for _ in range(8):
        world.in_memory(source, Link(0.2), nap=0.06)
    summary = world.send(source, rate=20e6)
    assert summary.ok
    polls = sum(bool(beacon.poll or beacon.ask) for _, beacon in beacons)
    assert polls <= 2 * summary.seconds / 0.06


@pytest.mark.parametrize(("count", "period"), [(4, 0.1), (32, 0.25)])
def test_a_large_group_gets_fewer_beacons_while_data_flows_under_a_cap(count, period):
    (world, beacons), source = watched(), memory(3_000_000)
    for _ in range(count):
        world.in_memory(source)
    assert world.send(source, rate=5e6).ok
    assert sum(1.5 < at - beacons[0][0] <= 4.5 for at, _ in beacons) == pytest.approx(
        3 / period, abs=2
    )


def test_the_wait_for_answers_starts_when_a_poll_has_left(monkeypatch):
    """Here each pass takes 50 ms to send, as after a long search on a busy host."""
    real = Endpoint.handle_sent
    monkeypatch.setattr(
        Endpoint, "handle_sent", lambda self, before, after: real(self, before, after + 0.05)
    )
    (world, beacons), source = watched(), memory(200_000)
    for _ in range(4):
        world.in_memory(source, Link(0.3), Link(0.3))
    assert world.send(source, rate=20e6).ok
    polls = [at for at, beacon in beacons if beacon.poll or beacon.ask]
    assert min(later - at for at, later in pairwise(polls)) >= 0.05


def test_the_xors_of_a_long_search_leave_before_the_next_search(monkeypatch):
    real_plan, real_sent, passes = Repairer.plan, Endpoint.handle_sent, [0]

    def plan(*args, **keywords):
        work = real_plan(*args, **keywords)
        passes[-1] += len(work.coded) > 16
        return work

    def handle_sent(*args):
        passes.append(0)
        real_sent(*args)

    monkeypatch.setattr(Repairer, "plan", plan)
    monkeypatch.setattr(Endpoint, "handle_sent", handle_sent)
    world, source = World(), memory(4_000_000)
    for _ in range(16):
        world.in_memory(source, Link(0.1), nap=0.03)
    assert world.send(source, rate=100e6).ok
    assert max(passes) == 1
