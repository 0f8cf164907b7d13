"""Which interfaces are used, and what a receiver's sockets hear, in network namespaces."""

import resource
import select
import socket
import time
from contextlib import ExitStack, closing, contextmanager
from ipaddress import ip_address

import pytest

from idnc_net import Notice, UsageError
from idnc_net.net import netlink, reader
from idnc_net.net.interfaces import all_interfaces, sending_interfaces
from idnc_net.net.listeners import Listeners
from idnc_net.testbed.lan import Lan
from idnc_net.testbed.scenario import Network
from tests.net.hosts import add_dead_end, has_copy, ip, plug_in, recv, send

pytestmark = pytest.mark.netns
PORT = 7650
V4, V6, LINK_V6 = map(ip_address, ("239.1.1.1", "ff15::1d", "ff02::1d"))


@contextmanager
def listening(lan, group, interface=None, **options):
    events = []
    with lan.inside("r1"):
        listeners = Listeners(group, PORT, interface, None, 1 << 20, events.append, **options)
        with closing(listeners):
            listeners.tend(None, 1.0)
            yield listeners, events


def copies_heard(lan, listeners, group, wait=10):
    """Of one datagram from the sender's eth0."""
    family = socket.AF_INET if group.version == 4 else socket.AF_INET6
    with lan.inside("sender"), socket.socket(family, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth0")
        sock.sendto(b"hello", (str(group), PORT))
    ready = select.select(listeners.sockets(), [], [], wait)[0]
    return [each.recv(100) for each in ready].count(b"hello")


def batch(lan, host, commands):
    (lan.folder / "batch").write_text("".join(f"{each}\n" for each in commands))
    lan.run(host, "ip", "-batch", str(lan.folder / "batch"))


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("group", [V4, V6, LINK_V6])
def test_more_interfaces_than_descriptors(group, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (40, 40))
    address = "10.9.{}.1/24" if group == V4 else "fd09:{}::1/64 nodad"
    with Lan(1, Network(ipv6=group != V4)) as lan:
        lan.run("r1", "sh", "-c", "echo 1500 > /proc/sys/net/core/optmem_max || true")
        pairs = (f"link add a{n} up type veth peer name b{n}" for n in range(70))
        addresses = (f"address add {address.format(n)} dev a{n}" for n in range(70))
        batch(lan, "r1", [*pairs, *addresses])
        with listening(lan, group) as (listeners, events):
            assert len(listeners.sockets()) <= 10
            assert copies_heard(lan, listeners, group) == 1
            if group == LINK_V6:  # it takes a socket on each interface
                assert [events[1].code, len(events)] == ["not_listening", 2]
                assert "a8, a9" in events[1].message and "--interface" in events[1].message
                return
            assert [len(each.interfaces) for each in events] == [72]
            assert lan.run("r1", "ip", "maddress").count(f" {group}\n") == 72
            ip(lan, "r1", "link set eth0 down", "link set lo down")
            listeners.tend(None, 2.0)
            ip(lan, "r1", "link set eth0 up")
            if group == V6:
                ip(lan, "r1", "address add fd00::7/64 dev eth0 nodad")
            listeners.tend(None, 4.0)
            assert [len(each.interfaces) for each in events] == [72, 70, 71]
            until(lambda: copies_heard(lan, listeners, group, 0.1) == 1)


@pytest.mark.parametrize("group", [V4, V6])
def test_a_named_interface_is_the_only_one_heard(group):
    with Lan(1, Network(ipv6=group == V6)) as lan:
        add_dead_end(lan, "r1")
        ip(lan, "r1", "address add fd00::1/64 dev wan0 nodad")
        with listening(lan, group) as (all_of_them, _), listening(lan, group, "wan0") as (one, _):
            assert copies_heard(lan, all_of_them, group) == 1
            assert one.sockets() and not select.select(one.sockets(), [], [], 0)[0]


def test_links_are_listed_only_after_a_change_and_never_for_a_named_one(monkeypatch):
    asked, ask = [], netlink._ask
    monkeypatch.setattr(netlink, "_ask", lambda *args: asked.append(args) or ask(*args))
    monkeypatch.setattr(netlink, "links", None)
    with Lan(1) as lan, listening(lan, V4, "eth0") as (listeners, events):
        sending_interfaces(V4, ["eth0"]), sending_interfaces(V4, [])
        asked.clear()
        for now in (2.0, 4.0):
            listeners.tend(None, now)
        assert not asked
        ip(lan, "r1", "address flush dev eth0")
        listeners.tend(None, 9.0)
    assert [each.interfaces for each in events[:2]] == [("eth0",), ()]
    assert "eth0 has no IPv4 address" in events[2].message


@pytest.mark.parametrize("interruptions", [2, 1000])
def test_an_interrupted_list_loses_nothing(monkeypatch, interruptions):
    class Interrupted(socket.socket):
        def recv(self, *arguments):
            nonlocal interruptions
            messages = list(netlink._parts(super().recv(*arguments), netlink._MESSAGE))
            if len(messages) > 1 and (interruptions := interruptions - 1) >= 0:
                del messages[interruptions % 2]
                messages = [((head[0], head[1] | 0x10, 0, 0), body) for head, body in messages]
            pack = netlink._MESSAGE.pack
            return b"".join(pack(16 + len(body), *head) + body for head, body in messages)

    with Lan(1) as lan, lan.inside("r1"):
        expected = all_interfaces(V4)
        monkeypatch.setattr(netlink, "_open", lambda: Interrupted(socket.AF_NETLINK, 3))
        assert all_interfaces(V4) == expected


@pytest.mark.parametrize(
    ("interface", "other_port", "heard"), [("eth0", True, 1), (None, False, 1), (None, True, 0)]
)
def test_a_one_way_port_needs_no_address(interface, other_port, heard):
    with Lan(1) as lan:
        ip(lan, "r1", "address flush dev eth0")
        if other_port:
            add_dead_end(lan, "r1")
        with listening(lan, V4, interface, one_way=True) as (listeners, events):
            assert copies_heard(lan, listeners, V4, 10 if heard else 0.1) == heard
            listeners.tend(None, 9.0)
    assert isinstance(events[-1], Notice)
    assert ("eth0 has no IPv4 address" in events[-1].message) == (not heard)


@pytest.mark.parametrize("group", [V4, V6])
def test_two_receivers_on_one_host_remind_the_switch(group):
    def remembered():
        return f" {group} " in lan.run("switch", "bridge", "mdb", "show")

    with Lan(1, Network(ipv6=group == V6)) as lan, ExitStack() as stack:
        ip(lan, "switch", "link set front type bridge mcast_snooping 1")
        # No repeats of the first report, which would hide a missing one.
        settings = "ipv4/igmp_qrv", "ipv4/conf/eth0/igmpv3_unsolicited_report_interval"
        for each in (*settings, "ipv6/conf/eth0/mldv2_unsolicited_report_interval"):
            lan.run("r1", "sh", "-c", f"echo 1 > /proc/sys/net/{each}")
        both = [stack.enter_context(listening(lan, group))[0] for _ in range(2)]
        until(remembered)
        time.sleep(0.2)
        lan.run("switch", "bridge", "mdb", "del", "dev", "front", "port", "r1", "grp", str(group))
        assert not remembered()
        for listeners, heard_at in zip(both, (3.0, 3.5), strict=True):
            listeners.tend(heard_at, 6.0)
        for listeners in both:
            if listeners.deadline < 7:
                listeners.tend(3.0, listeners.deadline)
        until(remembered)
        assert [copies_heard(lan, each, group) for each in both] == [1, 1]


def test_an_ipv6_sender_returns_to_its_interface_after_a_flap():
    def chosen():
        with lan.inside("sender"):
            return [each.name for each in sending_interfaces(V6, [])]

    with Lan(1, Network(ipv6=True)) as lan:
        add_dead_end(lan, "sender")
        ip(lan, "sender", "address add fd00::1/64 dev wan0 nodad", "link set eth0 down")
        until(lambda: chosen() != ["eth0"])
        ip(lan, "sender", "link set eth0 up")
        until(lambda: chosen() == ["eth0"])
        ip(lan, "sender", "route add default dev wan0")
        assert chosen() == ["wan0"]
        ip(lan, "sender", "-6 route add default dev eth0")
        assert chosen() == ["eth0"]
        ip(lan, "sender", "-6 route add multicast ff15::/16 dev wan0 table local")
        assert chosen() == ["wan0"]


def test_two_addresses_of_one_port_are_refused():
    with Lan(1) as lan, lan.inside("sender"):
        ip(lan, "sender", "address add 10.9.0.1/24 dev eth0 label eth0:1")
        first = lan.address("sender")
        for names in ([first, "10.9.0.1"], ["eth0:1", "eth0"]):
            with pytest.raises(UsageError, match="are both on eth0"):
                sending_interfaces(V4, names)
        for names in ([first, "eth0"], ["eth0:1", "10.9.0.1"]):
            assert len(sending_interfaces(V4, names)) == 1


def test_an_ipv6_origin_is_whole_after_a_read_of_ipv4():
    reading = reader.make_reader()
    for family, host in ((socket.AF_INET, "127.0.0.1"), (socket.AF_INET6, "::1")):
        with socket.socket(family, socket.SOCK_DGRAM) as sock:
            sock.bind((host, 0))
            sock.setblocking(False)
            sock.sendto(b"x", sock.getsockname())
            assert reading.read(sock, 0).arrival(0).origin == sock.getsockname()


def test_endless_rounds_outlive_their_interface():
    with Lan(1) as lan:
        sender = send(lan, "--one-way", "--rate", "20M", "--rounds", "0")
        sender.wait_for("started", 60)
        ip(lan, "sender", "link del eth0")
        assert sender.wait_for("notice", 60)["message"] == "cannot send: the interface was removed"
        plug_in(lan, "sender", "198.18.7.7")
        assert recv(lan, "r1", "--one-way", "--once").wait(60) == 0
        assert has_copy(lan, "r1")
        assert sender.poll() and sender.last("notice")["message"].endswith("on eth1")
