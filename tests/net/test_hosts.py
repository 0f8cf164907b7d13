"""The commands with their default interfaces, on hosts in network namespaces."""

import json
import socket
import struct
import time
from contextlib import suppress
from ipaddress import ip_address

import pytest

from idnc_net.net.hardware import neighbour
from idnc_net.net.interfaces import Interface, all_interfaces
from idnc_net.testbed.lan import Lan
from idnc_net.testbed.scenario import Network, Receiver
from tests.net.hosts import DATA, add_dead_end, has_copy, ip, plug_in, recv, send, start

pytestmark = pytest.mark.netns


def sniff(lan, host):
    with lan.inside(host):
        sock = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(3))
    sock.setsockopt(socket.SOL_SOCKET, 33, 16 << 20)  # SO_RCVBUFFORCE
    sock.bind(("eth0", 3))
    sock.setblocking(False)
    return sock


def sniffed(sock):
    packets = []
    with sock, suppress(BlockingIOError):
        while True:
            packets.append(sock.recv(65536))
    return packets


def test_no_flags_and_no_default_route():
    with Lan([Receiver(loss=0.1)] * 3) as lan:
        for host in lan.receivers:
            recv(lan, host)
        sender = send(lan, "--group", "239.1.1.1")
        assert sender.wait(60) == 0
        assert all(has_copy(lan, host) for host in lan.receivers)


@pytest.mark.parametrize("mtu", [1280, 1500, 9000])
def test_blocks_fit_the_mtu_and_every_packet_is_marked(mtu):
    with Lan([Receiver(loss=0.1)] * 2, Network(mtu=mtu)) as lan:
        recv(lan, "r1"), recv(lan, "r2")
        tap = sniff(lan, "r1")
        assert send(lan, "--ttl", "5", "--dscp", "10", "--receivers", "2").wait(60) == 0
        ours = [p for p in sniffed(tap) if p[9] == 17 and p[16:20] == bytes([239, 1, 1, 1])]
        assert has_copy(lan, "r1")
    assert {(packet[1] >> 2, packet[8]) for packet in ours} == {(10, 5)}
    assert {struct.unpack("!H", packet[6:8])[0] for packet in ours} == {0x4000}  # never fragmented
    assert mtu - 48 <= max(map(len, ours)) <= mtu


@pytest.mark.parametrize("group", ["ff15::1d", "ff02::1d"])
def test_ipv6(group):
    with Lan([Receiver(loss=0.1)] * 2, Network(ipv6=True, mtu=1280)) as lan:
        for host in ("sender", *lan.receivers) if group.startswith("ff02") else ():
            ip(lan, host, "address flush dev eth0 scope global")
        recv(lan, "r1", "--group", group), recv(lan, "r2", "--group", group)
        tap = sniff(lan, "r1")
        sender = send(lan, "--group", group, "--receivers", "2", "--ttl", "3", "--dscp", "8")
        assert sender.wait(60) == 0
        assert sender.last("joined")["address"].startswith("fe80") == group.startswith("ff02")
        assert has_copy(lan, "r1")
        assert has_copy(lan, "r2")
        ours = [packet for packet in sniffed(tap) if packet[6] == 17 and packet[24] == 0xFF]
    assert {(int.from_bytes(packet[:2]) >> 6 & 63, packet[7]) for packet in ours} == {(8, 3)}


@pytest.mark.parametrize(("ipv6", "group"), [(False, "232.1.1.1"), (True, "ff35::8000:1")])
def test_source_specific_multicast_hears_only_its_source(ipv6, group):
    with Lan(2, Network(ipv6=ipv6)) as lan:
        recv(lan, "r1", "--group", group, "--source", lan.address("sender"))
        assert send(lan, "--group", group, "--wait", "1", host="r2", name="other").wait(60) == 1
        assert send(lan, "--group", group).wait(60) == 0
        assert (has_copy(lan, "r1"), has_copy(lan, "r1", "other")) == (True, False)


def test_hosts_with_two_interfaces():
    with Lan(1) as lan:
        for host in ("sender", "r1"):
            add_dead_end(lan, host)
        ip(lan, "r1", "route add default dev wan0")
        recv(lan, "r1")
        unsure = send(lan)
        assert unsure.wait(60) == 2
        assert "--interface: eth0 (198.18.0.1), wan0 (198.19.0.1)" in unsure.last_words()
        ip(lan, "sender", "route add default dev wan0")
        misled = send(lan, "--wait", "0.3")
        assert (misled.wait(60), misled.last("offered")["interface"]) == (1, "wan0")
        assert "wan0" in misled.last_words()
        assert send(lan, "--interface", lan.address("sender")).wait(60) == 0
        ip(lan, "sender", "route add 239.0.0.0/8 dev eth0")
        assert send(lan, name="routed").wait(60) == 0
        assert has_copy(lan, "r1")
        assert has_copy(lan, "r1", "routed")


def test_interfaces_that_vanish_return_and_change_address():
    with Lan(1) as lan:
        daemon = recv(lan, "r1")
        sender = send(lan, "--rate", "2M")
        daemon.wait_for("started", 60)
        ip(lan, "r1", "link del eth0")
        plug_in(lan, "r1", "198.18.7.7")
        assert sender.wait(60) == 0
        ip(lan, "r1", "address flush dev eth1", "address add 198.18.8.8/16 dev eth1")
        sender = send(lan, name="second")
        assert (sender.wait(60), sender.last("joined")["address"]) == (0, "198.18.8.8")
        assert has_copy(lan, "r1")
        assert has_copy(lan, "r1", "second")


def test_a_senders_interface_that_changes_address():
    with Lan(1) as lan:
        daemon = recv(lan, "r1")
        sender = send(lan, "--rate", "4M", "--timeout", "10")
        daemon.wait_for("started", 60)
        ip(lan, "sender", "address flush dev eth0", "address add 198.18.9.9/16 dev eth0")
        assert sender.wait(60) == 0
        assert has_copy(lan, "r1")


def test_a_snooping_bridge_that_forgets_a_member():
    def members():
        return lan.run("switch", "bridge", "mdb", "show").count("239.1.1.1")

    with Lan(1) as lan:
        ip(
            lan,
            "switch",
            "link set front type bridge mcast_snooping 1 mcast_query_response_interval 10",
            "link set front type bridge mcast_querier 1 mcast_startup_query_count 1",
            "link set r1 type bridge_slave mcast_flood off",
        )
        daemon = recv(lan, "r1")
        sender = send(lan, "--rate", "2M", "--timeout", "20")
        daemon.wait_for("started", 60)
        time.sleep(1.5)  # until the kernel has stopped repeating its first report
        assert members() == 1
        lan.run("switch", "bridge", "mdb", "del", "dev", "front", "port", "r1", "grp", "239.1.1.1")
        assert members() == 0
        assert sender.wait(60) == 0
        assert has_copy(lan, "r1")


def test_each_side_says_what_is_wrong():
    ports = [Receiver(), Receiver(feedback_loss=1), Receiver(path_mtu=1300), Receiver(loss=1)]
    with Lan(ports) as lan:
        _, mute, narrow, deaf = (recv(lan, host) for host in lan.receivers)
        sender = send(lan, "--receivers", "3", "--wait", "7")
        assert "UDP port 7651" in mute.wait_for("notice", 30)["message"]
        assert "no sender heard yet on lo, eth0" in deaf.wait_for("notice", 30)["message"]
        assert sender.wait(60) == 1
        assert narrow.wait_for("failed", 30)["reason"].endswith("--block-size 1200")
        assert [has_copy(lan, host) for host in lan.receivers] == [True, False, False, False]


def test_a_sender_daemon_outlives_its_interface():
    with Lan(1) as lan:
        (lan.folder / "box").mkdir()
        (lan.folder / "box/image").write_bytes(DATA)
        sender = start(lan, "sender", "send", "--watch", lan.folder / "box")
        sender.wait_for("offered", 60)
        ip(lan, "sender", "link del eth0")
        assert sender.wait_for("summary", 60)["reason"] == "the interface was removed"
        plug_in(lan, "sender", "198.18.7.7")
        recv(lan, "r1").wait_for("completed", 60)
        assert has_copy(lan, "r1", "box/image")


def test_a_sender_daemon_waits_for_the_network_and_follows_the_route():
    with Lan(1) as lan:
        (lan.folder / "box").mkdir()
        (lan.folder / "box/image").write_bytes(DATA)
        ip(lan, "sender", "link set eth0 down")
        sender = start(lan, "sender", "send", "--watch", lan.folder / "box")
        assert "no interface can multicast" in sender.wait_for("notice", 60)["message"]
        add_dead_end(lan, "sender")
        assert sender.wait_for("offered", 60)["interface"] == "wan0"
        ip(lan, "sender", "link set eth0 up", "route add default dev eth0")
        recv(lan, "r1").wait_for("completed", 60)
        assert has_copy(lan, "r1", "box/image")


@pytest.mark.parametrize("label", ["", " label eth0:avahi", " label eth0vip"])
def test_link_local_and_labelled_addresses_beside_a_bridge(label):
    with Lan(1) as lan:
        for number, host in enumerate(("sender", "r1"), 1):
            address = f"address add 169.254.7.{number}/16 scope link dev eth0{label}"
            ip(lan, host, "address flush dev eth0", address)
            ip(
                lan,
                host,
                "link add docker0 up type bridge",
                "address add 172.17.0.1/16 dev docker0",
            )
        daemon = recv(lan, "r1")
        assert send(lan, "--interface", "eth0").wait(60) == 0
        assert daemon.wait_for("completed", 60)["sender"] == "169.254.7.1"


def test_a_restart_with_a_new_lease_is_one_machine_and_a_clone_is_another():
    def outcome(sender):
        sender.wait(60)
        return [(each["address"], each["verified"]) for each in sender.last("summary")["receivers"]]

    def restart(*changes):
        daemon = recv(lan, "r1")
        sender = send(lan, "--rate", "2M", "--timeout", "6", name=f"image{len(changes)}")
        daemon.wait_for("started", 60)
        daemon.kill()
        ip(lan, "r1", "address flush dev eth0", *changes)
        daemon = recv(lan, "r1")
        try:
            return outcome(sender)
        finally:
            daemon.kill()

    with Lan(1) as lan:
        assert restart("address add 198.18.7.7/16 dev eth0") == [("198.18.7.7", True)]
        clone = "address add 198.18.8.8/16 dev eth0", "link set eth0 address 02:00:00:00:00:01"
        assert restart(*clone) == [("198.18.7.7", False), ("198.18.8.8", True)]


@pytest.mark.parametrize("ipv6", [False, True])
def test_a_neighbours_hardware_address_is_found(ipv6):
    with Lan(1, Network(ipv6=ipv6)) as lan:
        known = lan.address("r1")
        ip(lan, "sender", f"neighbour add {known} lladdr 02:00:00:00:00:07 dev eth0")
        with lan.inside("sender"):
            index = socket.if_nametoindex("eth0")
            assert neighbour(known, index) == bytes([2, 0, 0, 0, 0, 7])
            assert neighbour(lan.address("sender"), index) == b""


@pytest.mark.parametrize(("group", "family"), [("239.1.1.1", "inet"), ("ff12::1dc", "inet6")])
def test_interfaces_are_listed_as_ip_lists_them(group, family):
    with Lan(1) as lan:
        add_dead_end(lan, "r1")
        ip(
            lan,
            "r1",
            "link set nowhere down",
            "link set wan0 mtu 1333 multicast off",
            "address add 198.19.1.1 peer 198.19.1.2 dev wan0",
            "address add 198.19.2.1/24 dev wan0 label wan0:1",
            "address add fd00::1 peer fd00::2 dev wan0 nodad",
            # More than one datagram of the kernel's answer holds.
            *(f"link add spare{number} type bridge" for number in range(40)),
        )
        listed = json.loads(lan.run("r1", "ip", "-json", "address"))
        with lan.inside("r1"):
            found = all_interfaces(ip_address(group))
    assert len(found) == 44
    for ours, theirs in zip(found, sorted(listed, key=lambda each: each["ifindex"]), strict=True):
        name, flags = theirs["ifname"], theirs["flags"]
        own = [each for each in theirs["addr_info"] if each["family"] == family]
        assert ours == Interface(
            name,
            theirs["ifindex"],
            theirs["mtu"],
            tuple(each["local"] for each in own),
            up="UP" in flags,
            carrier="UP" in flags and "NO-CARRIER" not in flags,
            loopback="LOOPBACK" in flags,
            multicast="MULTICAST" in flags,
            labels=tuple(each.get("label", name) for each in own),
        )
