"""Both ends finish and agree, whatever the network does to their packets."""

from dataclasses import replace
from math import inf
from random import Random

import pytest

from idnc_net.coding.schedulers import NAMES
from idnc_net.errors import TransferError
from idnc_net.events import Completed, Failed
from idnc_net.protocol.sender import peer_table
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import Phase, unpack_ack
from idnc_net.sim.memory import MemoryStore
from idnc_net.sim.network import Link
from tests.storage.transfers import content
from tests.virtual import World, air, memory, of_kind, random_bytes


def rough_link(random):
    loss = random.choice([0, 0.02, 0.2, 0.5])
    return Link(
        loss=loss,
        burst=random.choice([None, 4]) if loss else None,
        delay=random.choice([0.0001, 0.005, 0.08]),
        jitter=random.choice([0, 0.002, 0.03]),
        duplication=random.choice([0, 0.2]),
    )


@pytest.mark.parametrize("content_format", [1, 2])
@pytest.mark.parametrize("seed", range(300))
def test_rough_networks(seed, content_format, tmp_path):
    random, world = Random(seed), World(seed)
    data = random_bytes(random.choice([0, 1, 1399, 1400, 1401, 30_000, 150_000, 600_000]), seed)
    (tmp_path / "f").write_bytes(data)
    key = random.choice([None, b"k" * 32])
    hosts = [
        world.on_disk(tmp_path / f"r{index}", rough_link(random), rough_link(random), key=key)
        for index in range(random.randint(1, 4))
    ]
    block_size = random.choice([512, 1400, 1400, 8900])
    source = content(tmp_path / "f", block_size=block_size, format=content_format)
    # Transmission numbers start just short of where narrower counters would wrap.
    summary = world.send(source, key=key, first_seq=random.choice([0, 2**16 - 9, 2**32 - 30]))
    assert summary.ok
    assert len(summary.receivers) == len(hosts)
    for index, host in enumerate(hosts):
        assert (tmp_path / f"r{index}/f").read_bytes() == data
        assert (len(of_kind(host.events, Completed)), of_kind(host.events, Failed)) == (1, [])


@pytest.mark.parametrize("scheduler", NAMES)
def test_every_scheduler_delivers(scheduler):
    world, source = World(), memory(300_000)
    for _ in range(4):
        world.in_memory(source, Link(0.2))
    summary = world.send(source, scheduler=scheduler)
    assert summary.ok
    assert bool(summary.coded_packets) == (scheduler != "uncoded")


def test_coding_nears_the_floor_and_its_saving_is_told_truly():
    def run(scheduler):
        world, source = World(), memory(10_000_000)
        for _ in range(16):
            world.in_memory(source, Link(0.1), Link(0.1))
        return world.send(source, rate=100e6, scheduler=scheduler), world.ack_bytes

    (coded, feedback), (plain, _) = run("mwvs"), run("uncoded")
    assert air(coded) <= 1.22 < 2 < air(plain)
    assert feedback <= 0.02 * coded.size
    assert coded.plain_repairs == pytest.approx(plain.repair_packets, rel=0.1)


@pytest.mark.parametrize("seed", range(2))
def test_the_last_repairs_are_not_spent_on_stale_reports(seed):
    world, source = World(seed), memory(20_000_000)
    for _ in range(16):
        world.in_memory(source, Link(0.1), Link(0.1), nap=0.02)
    # The floor is 1.166. Draining the pile before fresh reports come makes it 1.2 or more.
    assert air(world.send(source, rate=100e6)) <= 1.195


def test_a_clean_link_needs_no_repairs_even_with_reordering_and_delay():
    world, source = World(), memory(5_000_000)
    for _ in range(3):
        world.in_memory(source, Link(delay=0.03, jitter=0.003), Link(0.2, delay=0.03))
    assert world.send(source, rate=50e6).repair_packets <= 5


def test_shared_loss_costs_no_more_than_plain_retransmission():
    world, source = World(), memory(10_000_000)
    world.shared.change(Link(0.1))
    for _ in range(8):
        world.in_memory(source)
    assert air(world.send(source, rate=100e6)) <= 1.18


def test_no_datagram_outgrows_the_mtu():
    world, source, sizes = World(), memory(2_000_000), []
    world.tap = lambda datagram: sizes.append(len(datagram))
    for _ in range(120):
        world.in_memory(source, Link(0.01), key=b"k" * 32)
    assert world.send(source, key=b"k" * 32).ok
    assert 1440 < max(sizes) <= 1500 - 28


def test_feedback_is_bounded_whatever_the_size_of_the_group():
    world, source = World(), memory(500_000)
    for _ in range(1000):
        world.in_memory(source, Link(0.01), nap=0.02)
    assert world.send(source, rate=20e6).ok
    times = world.ack_times
    assert len(times) > 5000
    assert all(later - earlier > 1 for earlier, later in zip(times, times[5000:], strict=False))


def test_losing_the_last_messages_changes_nothing():
    world, source = World(), memory(10_000)
    host, last_words = world.in_memory(source, once=True, timeout=3), []

    def lose_last_words(datagram):
        if datagram[3] == headers.ACK and unpack_ack(datagram[26:]).phase == Phase.DONE:
            last_words.append(datagram)
            host.up.change(Link(1.0 if len(last_words) < 6 else 0))
            host.down.change(Link(0 if len(last_words) < 6 else 1.0))

    world.tap = lose_last_words
    assert world.send(source).ok
    assert not host.machine.finished
    world.run(world.now + 3)
    assert host.machine.finished
    assert (len(last_words), len(of_kind(host.events, Completed))) == (6, 1)


def test_nobody_joins():
    summary = World().send(memory(1000), wait=2)
    assert (summary.ok, summary.reason) == (False, "nobody joined within 2 s")
    assert summary.seconds == pytest.approx(2, abs=0.1)


def test_too_few_join():
    world, source = World(), memory(1000)
    world.in_memory(source)
    summary = world.send(source, receivers=2, wait=1)
    assert (summary.ok, summary.reason) == (False, "only 1 of 2 receivers joined")
    assert summary.receivers[0].verified


@pytest.mark.parametrize("dying", [1, 3])
def test_dead_receivers_are_named_and_do_not_hold_the_rest(dying):
    world, source = World(), memory(3_000_000)
    hosts = [world.in_memory(source, Link(0.05)) for _ in range(4)]
    world.at(0.5, lambda: [world.kill(host) for host in hosts[:dying]])
    summary = world.send(source, rate=20e6, timeout=10)
    assert not summary.ok
    outcome = {each.name: each.reason for each in summary.receivers}
    assert outcome == {f"r{at}": "silent for 10 s" if at < dying else None for at in range(4)}
    assert max(each.seconds for each in summary.receivers if each.verified) < 3


def test_a_dead_sender_is_noticed():
    world, source = World(), memory(3_000_000)
    host = world.in_memory(source, once=True, timeout=5)
    world.offer(source, rate=10e6)
    world.at(0.5, world.stop)
    world.run(6)
    assert host.machine.finished
    assert [each.reason for each in of_kind(host.events, Failed)] == [
        "the sender was silent for 5 s"
    ]
    assert not of_kind(host.events, Completed)


def test_a_receiver_cut_off_past_both_timeouts_rejoins():
    world, source = World(), memory(2_000_000)
    _, away = world.in_memory(source, Link(rate=2e6)), world.in_memory(source, timeout=2)
    world.at(0.1, lambda: away.down.change(Link(1.0)))
    world.at(4, lambda: away.down.change(Link()))
    summary = world.send(source, timeout=2)
    assert summary.ok
    assert len(summary.receivers) == 2


def test_twins_behind_one_address_are_not_merged():
    world, source = World(), memory(3_000_000)
    first = world.in_memory(source, name="twin")
    world.at(0.2, lambda: world.in_memory(source, name="twin"))
    world.at(0.6, lambda: setattr(first, "paused_until", inf))
    summary = world.send(source, rate=10e6, timeout=3)
    assert [each.verified for each in summary.receivers] == [False, True]


def test_a_late_joiner_rides_on_the_repairs_of_the_others():
    world, source = World(), memory(8_000_000)
    for _ in range(4):
        world.in_memory(source, Link(0.15))
    world.at(0.25, lambda: world.in_memory(source))
    summary = world.send(source, rate=50e6)
    assert summary.ok
    assert len(summary.receivers) == 5
    missed = 0.25 * 50e6 / 8 / summary.size
    assert air(summary) < 1.05 / 0.85 + missed / 2


def test_garbage_is_counted_and_ignored():
    world, source, random = World(), memory(500_000), Random(1)
    host = world.in_memory(source)
    head = headers.header(headers.BEACON, bytes(8), 1)
    garbage = [b"", b"x", head, head + b"\xc1", *(random.randbytes(size) for size in range(1, 97))]

    def pester():
        world.multicast(garbage)
        for datagram in garbage:
            world.endpoint.handle_datagram(datagram, ("stranger", 1), world.now)

    world.at(0.05, pester)
    summary = world.send(source, rate=20e6)
    assert summary.ok
    assert summary.ignored_datagrams == host.machine.ignored == len(garbage)


@pytest.mark.parametrize("retire_at", [5, 50])
def test_a_standing_sender_short_of_receivers_serves_those_who_came(retire_at):
    world, source = World(), memory(10_000)
    host = world.in_memory(source)
    world.offer(source, receivers=2, wait=10, standing=True)
    world.run(retire_at)
    assert (world.machine.summary, len(of_kind(host.events, Completed))) == (None, retire_at > 10)
    world.machine.retire()
    assert world.finish(within=1).ok
    assert len(of_kind(host.events, Completed)) == 1


def test_live_twins_count_as_two():
    world, source = World(), memory(10_000)
    world.in_memory(source, name="twin")
    world.in_memory(source, Link(delay=0.01), name="twin")
    summary = world.send(source, receivers=2)
    assert (summary.ok, summary.seconds < 1) == (True, True)


def test_a_receiver_that_its_sender_has_forgotten_joins_again():
    world, source = World(), memory(5_000_000)
    sleeper = world.in_memory(source, name="twin", buffer_size=200_000)
    world.at(0.2, lambda: setattr(sleeper, "paused_until", 3))
    world.at(0.3, lambda: world.in_memory(source, name="twin"))
    assert world.send(source, rate=10e6).ok
    assert "given this receiver up" in of_kind(sleeper.events, Failed)[0].reason
    assert len(of_kind(sleeper.events, Completed)) == 1


def test_a_standing_sender_remembers_failures_and_they_are_tried_again():
    def open_store(_):
        if world.now < 100:
            raise TransferError("disk full")
        return MemoryStore(source)

    outcomes = []
    for retire_at in (90, 130):
        world, source = World(), memory(10_000)
        world.receiver(open_store)
        world.offer(source, standing=True)
        world.run(retire_at)
        world.machine.retire()
        outcomes.append([each.reason for each in world.finish().receivers])
    assert outcomes == [["disk full"], [None]]


def test_a_standing_sender_makes_room_for_new_receivers(monkeypatch):
    monkeypatch.setattr(peer_table, "MAX_RECEIVERS", 8)
    world, source = World(), memory(10_000)
    for second in range(20):
        world.at(second, lambda: world.in_memory(source))
    world.offer(source, standing=True)
    world.run(21)
    assert [len(of_kind(host.events, Completed)) for host in world.hosts] == [1] * 20


def test_one_that_wants_nothing_for_now_does_not_starve_a_straggler():
    class Blocked(MemoryStore):
        def work(self, now):
            return now > 40 and super().work(now)

    world, source = World(), memory(3_000_000)
    world.receiver(lambda _: Blocked(source), Link(rate=100e6))
    world.in_memory(source, Link(rate=3e6))
    summary = world.send(source)
    assert summary.ok
    assert {each.name: each.seconds < 15 for each in summary.receivers} == {"r0": False, "r1": True}


def test_a_receiver_that_is_still_syncing_is_not_taken_for_deaf():
    class Syncing(MemoryStore):
        def work(self, now):
            super().work(now)
            if self.phase == Phase.DONE and now < 20:
                self.phase = Phase.FINISHING
            return False

    world, source = World(), memory(3_000_000)
    world.receiver(lambda _: Syncing(source))
    world.offer(source)
    world.run(2)
    world.in_memory(source, Link(rate=1e6))
    assert world.send(source).ok


def test_an_unwanted_offer_does_not_make_a_once_receiver_refuse_the_wanted_one():
    class Unwanted(MemoryStore):
        def work(self, now):
            self.accepted, self.phase = False, Phase.DONE if now > 2 else Phase.PREPARING
            return False

    world, first, second = World(), memory(1000), memory(2000)
    second.offer = replace(second.offer, key=b"another transfer")
    stores = iter([Unwanted(first), MemoryStore(second)])
    host = world.receiver(lambda _: next(stores), once=True)
    world.offer(first)
    world.run(0.5)
    assert world.send(second).ok
    assert host.machine.finished


def test_a_large_group_does_not_wait_for_feedback_between_its_last_repairs():
    world, source = World(), memory(2_000_000)
    for _ in range(200):
        world.in_memory(source, Link(0.02), nap=0.02)
    summary = world.send(source, rate=20e6)
    assert summary.ok
    assert summary.seconds < summary.wire_bytes * 8 / 20e6 + 1


def test_rare_reports_from_a_large_group_are_not_taken_for_deafness():
    world, source = World(), memory(300_000)
    for _ in range(300):
        world.in_memory(source, nap=0.05)
    summary = world.send(source, rate=1e6)
    assert summary.ok
    # Headers, beacons and ids make 1.08. Probing the MTU adds as much again.
    assert air(summary) < 1.10
