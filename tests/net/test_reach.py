"""Hosts that the group does not reach: behind a router, NAT and a VPN's MTU, or on a second LAN."""

import pytest

from idnc_net.testbed.lan import Lan
from idnc_net.testbed.scenario import Network
from tests.net.hosts import DATA, has_copy, ip, recv, send, start

pytestmark = pytest.mark.netns
NETWORKS = {4: "10.{}.0.{}", 6: "fd00:{}::{}"}


def cable(lan, one, other, number, version=4, name="lan1"):
    """A second network of two hosts. `other` is taken off the first."""
    ip(lan, other, "link del eth0")
    ip(lan, one, f"link add {name} type veth peer name eth1 netns {lan.namespace(other)}")
    suffix = "/24" if version == 4 else "/64 nodad"
    for end, (host, device) in enumerate(((one, name), (other, "eth1")), 1):
        lan.run(host, "ethtool", "-K", device, "tx-udp-segmentation", "off")
        address = NETWORKS[version].format(number, end)
        ip(lan, host, f"address add {address}{suffix} dev {device}", f"link set {device} up")


def behind_nat(lan, router, host, version=4):
    """The router's tunnel drops what is over 1,380 bytes, and lets in only replies."""
    cable(lan, router, host, 8, version, "tunnel")
    ip(lan, router, "link set tunnel mtu 1380")
    ip(lan, host, f"route add default via {NETWORKS[version].format(8, 1)}")
    with lan.inside(router):
        for switch in ("ipv4/ip_forward", "ipv6/conf/all/forwarding"):
            with open(f"/proc/sys/net/{switch}", "w") as file:
                file.write("1")
    rules = "chain out { type nat hook postrouting priority 100; oifname eth0 masquerade random; }"
    lan.run(router, "nft", f"table inet nat {{ {rules}; }}")


def ways(sender):
    assert sender.wait(60) == 0, sender.last_words()
    return {each["name"]: each["unicast"] for each in sender.last("summary")["receivers"]}


@pytest.mark.parametrize("version", [4, 6])
def test_the_group_and_a_host_behind_nat_share_a_transfer(version):
    with Lan(3, Network(ipv6=version == 6)) as lan:
        behind_nat(lan, "r2", "r3", version)
        # NAT drops replies from any address but the one that was asked.
        asked = {4: "198.18.0.99", 6: "2001:2::99"}[version]
        extra = "/16" if version == 4 else "/64 nodad preferred_lft 0"
        ip(lan, "sender", f"address add {asked}{extra} dev eth0")
        (lan.folder / "key").write_text("k" * 40)
        (lan.folder / "hosts").write_bytes(b"\xef\xbb\xbfNEAR\r\n# VPN\r\nfar.example.org\r\n")
        key = "--key-file", lan.folder / "key"
        group = ("--group", "ff15::1d") if version == 6 else ()
        recv(lan, "r1", "--name", "near", "--sender", asked, *key, *group)
        recv(lan, "r3", "--name", "far", "--sender", asked, *key)
        sender = send(lan, "--unicast", "--hosts", lan.folder / "hosts", *key, *group)
        assert ways(sender) == {"near": False, "far": True}
        assert (has_copy(lan, "r1"), has_copy(lan, "r3")) == (True, True)
        assert sender.last("summary")["wire_bytes"] < 2.3 * len(DATA)


def test_no_multicast_interface_at_all():
    with Lan(1) as lan:
        for host in ("sender", "r1"):
            ip(lan, host, "link set eth0 multicast off")
        recv(lan, "r1", "--name", "r1", "--sender", f"{lan.address('sender')}:7650")
        assert ways(send(lan, "--unicast", "--receivers", "1")) == {"r1": True}
        assert has_copy(lan, "r1")


def test_a_receiver_moves_to_unicast_and_keeps_what_it_has():
    with Lan(1) as lan:
        drop = f"ip daddr 224.0.0.0/4 quota over {len(DATA) * 6 // 10} bytes drop"
        rule = f"chain in {{ type filter hook input priority 0; {drop}; }}"
        lan.run("r1", "nft", f"table ip deaf {{ {rule}; }}")
        daemon = recv(lan, "r1", "--name", "r1", "--sender", lan.address("sender"), "--once")
        sender = send(lan, "--unicast", "--receivers", "1", "--rate", "8M")
        assert ways(sender) == {"r1": True}
        assert (daemon.wait(60), has_copy(lan, "r1")) == (0, True)
        assert daemon.last("completed")["received_bytes"] < 0.7 * len(DATA)


def test_two_interfaces_in_one_transfer():
    with Lan(2) as lan:
        cable(lan, "sender", "r2", 7)
        ip(lan, "sender", "link set lan1 mtu 1300")
        recv(lan, "r1", "--name", "r1"), recv(lan, "r2", "--name", "r2")
        sender = send(lan, "--interface", "eth0", "--interface", "lan1", "--receivers", "2")
        assert ways(sender) == {"r1": False, "r2": False}
        assert (has_copy(lan, "r1"), has_copy(lan, "r2")) == (True, True)


def test_one_host_serves_a_remote_site():
    """The recipe of docs/reach.md."""
    with Lan(3) as lan:
        behind_nat(lan, "r1", "r2")
        cable(lan, "r2", "r3", 9)
        for folder in ("release", "r2/release"):
            (lan.folder / folder).mkdir(parents=True)
        (lan.folder / "release/image").write_bytes(DATA)
        recv(lan, "r2", "--sender", lan.address("sender"), "--interface", "lo")
        start(lan, "r2", "send", "--watch", lan.folder / "r2/release", "--interface", "lan1")
        site = recv(lan, "r3")
        origin = start(lan, "sender", "send", lan.folder / "release", "--unicast", "--receivers", 1)
        assert origin.wait(60) == 0
        for _ in range(600):
            if site.poll() and not has_copy(lan, "r3", "release/image"):
                site.sleep(0.1)
        assert has_copy(lan, "r3", "release/image")
