"""Receivers that ask their sender directly."""

from dataclasses import replace
from random import Random

import pytest

from idnc_net.events import Completed, Failed, Notice
from idnc_net.protocol.sender import sessions
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import Request, pack_request, unpack_reply
from idnc_net.sim.network import Link
from tests.virtual import CLEAN, MemoryContent, World, air, marks, notices, of_kind


def asking(world, content, down=CLEAN, up=CLEAN, networks=(), **options):
    own = marks(f"b{len(world.hosts)}", f"m{len(world.hosts)}")
    return world.receiver(
        content.store, down, up, asks=True, networks=networks, marks=own, **options
    )


def outcome(host):
    return len(of_kind(host.events, Completed)), of_kind(host.events, Failed)


@pytest.mark.parametrize("seed", range(20))
def test_rough_paths(seed):
    random, world, content = Random(seed), World(seed), MemoryContent(100_000)
    key = random.choice([None, b"k" * 32])

    def link():
        loss, delay = random.choice([0, 0.05, 0.3]), random.choice([0.001, 0.1])
        mtu = random.choice([700, 1280, 1420, 1500, 9000])
        return Link(loss, None, delay, random.choice([0, 0.02]), random.choice([0, 0.2]), mtu=mtu)

    hosts = [asking(world, content, (each := link()), each, key=key) for _ in range(3)]
    hosts.append(world.receiver(content.store, key=key))
    summary = world.send(content, unicast=True, key=key)
    assert summary.ok
    assert sorted(each.unicast for each in summary.receivers) == [False, True, True, True]
    assert [outcome(host) for host in hosts] == [(1, [])] * 4


def test_each_path_has_its_own_rate_and_mtu():
    world, content, sizes = World(), MemoryContent(2_000_000), {}
    for name, link in {"vpn": Link(rate=4e6, mtu=1380), "lan": Link(rate=80e6, mtu=1500)}.items():
        host = asking(world, content, link, name=name)
        host.tamper = lambda data, name=name: sizes.setdefault(name, []).append(len(data)) or data
    summary = world.send(content, unicast=True, groups=())
    seconds = {each.name: each.seconds - summary.wait_seconds for each in summary.receivers}
    assert (summary.ok, seconds["lan"] < 0.6, seconds["vpn"] < 5.5) == (True, True, True)
    commonest = {name: max(set(each), key=each.count) for name, each in sizes.items()}
    assert commonest == {"vpn": 1304, "lan": 1424}
    assert air(summary) < 2.3


def test_without_a_head_count_the_sender_waits_for_those_who_ask():
    world, content = World(), MemoryContent(100)
    world.receiver(content.store)
    far = asking(world, content, Link(delay=0.1), Link(delay=0.1))
    world.run(3.01)
    assert world.send(content, unicast=True, receivers=None).ok
    assert outcome(far) == (1, [])


def test_one_that_hears_the_group_gets_no_second_copy():
    world, content = World(), MemoryContent(2_000_000)
    asking(world, content, networks=(0,))
    summary = world.send(content, unicast=True, rate=4e6)
    assert (summary.ok, summary.receivers[0].unicast, air(summary) < 1.07) == (True, False, True)


def test_one_that_stops_hearing_the_group_moves():
    world, content = World(), MemoryContent(1_000_000)
    host = asking(world, content, networks=(0,), once=True)
    world.at(0.5, lambda: setattr(host, "networks", ()))
    summary = world.send(content, unicast=True, rate=8e6)
    assert (summary.ok, [each.unicast for each in summary.receivers]) == (True, [True])
    assert (outcome(host), host.machine.finished, summary.seconds < 6) == ((1, []), True, True)


def test_a_pipe_that_stops_hearing_the_group_gets_the_same_session_copied():
    world, content, stores = World(), MemoryContent(1_000_000), []
    content.store = lambda offer: stores.append(MemoryContent.store(content, offer)) or stores[-1]
    host = asking(world, content, networks=(0,), rewinds=False)
    world.at(0.5, lambda: setattr(host, "networks", ()))
    assert world.send(content, unicast=True, rate=8e6).ok
    assert (outcome(host), len(stores)) == ((1, []), 1)


@pytest.mark.parametrize("rewinds", [True, False])
def test_a_pulled_cable_is_no_reason_for_unicast(rewinds):
    world, content = World(), MemoryContent(1_000_000)
    host = asking(world, content, networks=(0,), rewinds=rewinds)
    world.at(0.5, lambda: host.down.change(Link(1.0)))
    world.at(3.5, lambda: host.down.change(CLEAN))
    summary = world.send(content, unicast=True, rate=4e6)
    assert (summary.ok, summary.receivers[0].unicast, air(summary) < 1.35) == (True, False, True)


@pytest.mark.parametrize("networks", [(0,), ()])
def test_a_path_that_is_or_becomes_too_narrow_is_measured_again(networks):
    world, content = World(), MemoryContent(1_000_000)
    host = asking(world, content, Link(mtu=1500), networks=networks, once=True)
    world.at(1, lambda: host.down.change(Link(mtu=1300)))
    assert world.send(content, unicast=True, rate=4e6).ok
    assert outcome(host) == (1, [])


def test_a_path_too_narrow_for_any_block_fails_on_both_sides():
    world, content = World(), MemoryContent(100_000)
    host = asking(world, content, Link(mtu=500), once=True)
    summary = world.send(content, unicast=True)
    assert "check the path's MTU" in summary.receivers[0].reason
    assert (len(of_kind(host.events, Failed)), host.machine.finished) == (1, True)


def test_a_nat_that_changes_the_address():
    world, content = World(), MemoryContent(1_000_000)
    host = asking(world, content)
    world.at(1.5, lambda: setattr(host, "address", "elsewhere"))
    summary = world.send(content, unicast=True, rate=4e6)
    assert (summary.ok, [each.address for each in summary.receivers]) == (True, ["elsewhere"])


def test_more_askers_than_paths_take_turns(monkeypatch):
    monkeypatch.setattr(sessions, "MAX_PATHS", 2)
    world, content = World(), MemoryContent(10_000)
    for _ in range(5):
        asking(world, content)
    summary = world.send(content, unicast=True)
    assert (summary.ok, len(summary.receivers), summary.seconds < 15) == (True, 5, True)


@pytest.mark.parametrize(
    ("options", "code"),
    [({}, "unicast_asked"), ({"unicast": True, "key": b"k" * 32}, "wrong_key")],
)
def test_one_that_is_not_served_is_named_once_and_gets_nothing(options, code):
    world, content, heard = World(), MemoryContent(1000), []
    asking(world, content).tamper = heard.append
    assert not world.send(content, wait=3, **options).ok
    assert ([each.code for each in of_kind(world.sender_events, Notice)], heard) == ([code], [])
    assert "r0 asks for unicast" in notices(world.sender_events)[code][1]


def test_an_unproved_address_gets_no_more_than_it_sent():
    world = World()
    world.offer(MemoryContent(1000), unicast=True, groups=())

    def ask(request, address, cut=None):
        datagram = headers.header(headers.REQUEST, bytes(8), 1) + bytes(8) + pack_request(request)
        world.endpoint.handle_datagram(datagram[:cut], (address, 1), 0)
        replies = world.endpoint.poll_transmit(0) + world.endpoint.poll_transmit(0.5)
        return len(datagram), [bytes(each.data) for each in replies]

    sent, (reply,) = ask(Request(), "192.0.2.7")
    assert len(reply) <= sent
    proof = Request(unpack_reply(reply[headers.HEADER_SIZE :]).cookie)
    for request in (proof, replace(proof, largest=1472), replace(proof, copy=bytes(8))):
        sent, replies = ask(request, "192.0.2.8")
        assert sum(map(len, replies)) <= sent
    assert ask(Request(), "192.0.2.8", cut=27)[1] == []
    assert len(ask(proof, "192.0.2.7")[1]) > 10
