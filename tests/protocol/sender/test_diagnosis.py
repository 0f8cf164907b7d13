"""Diagnoses, keys and limits."""

import os

import pytest

from idnc_net.events import Completed, Failed, Notice, Started
from idnc_net.protocol.receiver import machine
from idnc_net.protocol.sender import peer_table
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import Beacon, pack_beacon
from idnc_net.sim.network import Link
from tests.virtual import World, files, memory, notices, of_kind

KEY, OTHER_KEY = b"k" * 32, b"j" * 32


def test_blocked_feedback_names_the_port():
    world, source = World(), memory(1000)
    host = world.in_memory(source, up=Link(1.0))
    assert not world.send(source, wait=12).ok
    at, message = notices(host.events)["feedback_blocked"]
    assert at < 10
    assert "UDP port 7651" in message
    assert notices(world.sender_events)["no_receivers"][0] < 10


@pytest.mark.parametrize("loss", [0, 0.2])
def test_an_mtu_black_hole_names_a_block_size_that_fits(loss):
    def run(block_size):
        world, source = World(), memory(300_000, block_size)
        world.in_memory(source, Link(0.1))
        host = world.in_memory(source, Link(loss, mtu=1300))
        return world.send(source), world, host

    summary, world, host = run(1400)
    assert {each.name: each.verified for each in summary.receivers} == {"r0": True, "r1": False}
    at, message = notices(world.sender_events)["mtu"]
    assert at < 10
    assert message.endswith("--block-size 1200")
    assert of_kind(host.events, Failed)[0].reason.endswith("--block-size 1200")
    assert run(1200)[0].ok


def test_a_filter_on_data_packets_ends_in_bounded_time():
    world, source = World(), memory(100_000)
    host = world.in_memory(source)
    host.tamper = lambda datagram: datagram if datagram[3] == headers.BEACON else b""
    assert "no data packets" in world.send(source).receivers[0].reason


def test_socket_drops_are_told_apart_from_network_loss():
    world, source = World(), memory(20_000_000)
    world.in_memory(source, Link(0.1))
    slow = world.in_memory(source, buffer_size=200_000, nap=0.15)
    world.send(source, rate=100e6)
    assert "r1" in notices(world.sender_events)["socket_drops"][1]
    assert "rmem_max" in notices(slow.events)["socket_drops"][1]
    assert "socket_drops" not in notices(world.hosts[0].events)


@pytest.mark.parametrize(
    ("sender_key", "receiver_key", "words"),
    [(KEY, OTHER_KEY, "another key"), (KEY, None, "uses a key"), (None, KEY, "without a key")],
)
def test_a_wrong_key_is_named_once_and_nothing_is_accepted(sender_key, receiver_key, words):
    world, source = World(), memory(1000)
    host = world.in_memory(source, key=receiver_key)
    assert not world.send(source, key=sender_key, wait=10).ok
    ((at, notice),) = host.events
    assert (at < 1, notice.code) == (True, "wrong_key")
    assert words in notice.message
    assert not world.ack_times


def test_another_version_is_named():
    world = World()
    host = world.in_memory(memory(1))
    world.multicast([headers.MAGIC + b"\x07" + bytes(20)] * 50)
    world.run(1)
    (notice,) = of_kind(host.events, Notice)
    assert (notice.code, "version 7" in notice.message) == ("wrong_version", True)


def test_a_keyed_session_shows_nothing_and_its_replay_changes_nothing(tmp_path):
    (tmp_path / "secret-name").write_bytes(b"secret content " * 1000)
    world, recording = World(), []
    world.tap = lambda datagram: recording.append(bytes(datagram))
    world.on_disk(tmp_path / "out", key=KEY, name="secret")
    assert world.send(files(tmp_path / "secret-name"), key=KEY).ok
    assert {datagram[3] for datagram in recording} == {0x81, 0x83, 0x84}
    assert not any(b"secret" in datagram for datagram in recording)
    heads = [datagram[: 26 if datagram[3] == 0x84 else 18] for datagram in recording]
    assert len(set(heads)) == len(heads)

    (tmp_path / "out/secret-name").write_text("newer")
    world.tap = None
    restarted = world.on_disk(tmp_path / "out", key=KEY, name="secret", once=True)
    for index, datagram in enumerate(recording * 3):
        world.at(world.now + index * 0.01, lambda datagram=datagram: world.multicast([datagram]))
    world.run(world.now + 60)
    assert os.listdir(tmp_path / "out") == ["secret-name"]
    assert (tmp_path / "out/secret-name").read_text() == "newer"
    assert (restarted.events, restarted.machine.finished) == ([], False)


def test_a_flood_of_announcements_is_bounded_and_passes():
    world, source, replies = World(), memory(100_000), []
    host = world.in_memory(source)
    world.tap = replies.append
    body = pack_beacon(Beacon(source.offer, poll=True))
    for step in range(100):
        flood = [headers.header(headers.BEACON, bytes([step, n]) * 4, 1) + body for n in range(200)]
        world.at(step * 0.01, lambda flood=flood: world.multicast(flood))
    world.run(1.1)
    assert len(host.machine._sessions) == machine.MAX_SESSIONS
    assert len(replies) <= 300
    assert not host.events
    assert world.send(source).ok


def test_receivers_past_the_limit_are_told(monkeypatch):
    monkeypatch.setattr(peer_table, "MAX_RECEIVERS", 2)
    world, source = World(), memory(500_000)
    hosts = [world.in_memory(source) for _ in range(3)]
    assert "turned away" in world.send(source, receivers=2, rate=10e6).reason
    assert [len(of_kind(host.events, Completed)) for host in hosts] == [1, 1, 0]
    assert "limit of 2 receivers" in of_kind(hosts[2].events, Failed)[0].reason
    assert not of_kind(hosts[2].events, Started)
