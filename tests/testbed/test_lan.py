"""The network does to real packets what it was asked to."""

import contextlib
import shutil
import socket
import time

import pytest

from idnc_net.testbed.lan import Lan
from idnc_net.testbed.scenario import Network, Receiver

pytestmark = pytest.mark.netns
PORT = 7650
GROUP = "239.1.1.1"
UDP_SEGMENT = 103


def udp(lan, host):
    with lan.inside(host):
        end = socket.socket(
            socket.AF_INET6 if lan.network.ipv6 else socket.AF_INET, socket.SOCK_DGRAM
        )
    end.bind(("", PORT))
    if not lan.network.ipv6:
        own = socket.inet_aton(lan.address(host))
        end.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(GROUP) + own)
        end.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, own)
    return end


def drain(end, into, patience):
    end.settimeout(patience)
    with contextlib.suppress(BlockingIOError, TimeoutError):
        while True:
            into.add(int.from_bytes(end.recv(2000)[:4]))


def lost(lan, source, targets, count=2000, size=1400):
    """The numbers of the packets that each target missed. They go out in batches of ten."""
    with contextlib.ExitStack() as stack:
        sender = stack.enter_context(udp(lan, source))
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, size)
        heard = {stack.enter_context(udp(lan, target)): set() for target in targets}
        for first in range(0, count, 10):
            batch = b"".join(n.to_bytes(4).ljust(size) for n in range(first, first + 10))
            sender.sendto(batch, (GROUP, PORT))
            for end, numbers in heard.items():
                drain(end, numbers, 0)
        for end, numbers in heard.items():
            drain(end, numbers, 0.1)
    return [set(range(count)) - numbers for numbers in heard.values()]


def mean_burst(numbers):
    return len(numbers) / sum(number - 1 not in numbers for number in numbers)


def test_loss_is_independent_per_packet_and_receiver_and_applies_both_ways():
    with Lan([Receiver(loss=0.2), Receiver(loss=0.2, feedback_loss=0), Receiver()]) as lan:
        first, second, third = lost(lan, "sender", lan.receivers)
        # Each bound is over five standard deviations away.
        assert 300 < len(first) < 500
        assert 300 < len(second) < 500
        assert 30 < len(first & second) < 130
        assert mean_burst(first) < 1.5
        assert not third
        assert 300 < len(*lost(lan, "r1", ["sender"])) < 500
        assert lost(lan, "r2", ["sender"]) == [set()]


def test_bursty_loss_has_its_rate_and_length():
    with Lan([Receiver(loss=0.15, loss_burst=5)]) as lan:
        (missing,) = lost(lan, "sender", ["r1"], count=20_000)
    assert len(missing) / 20_000 == pytest.approx(0.15, abs=0.03)
    assert mean_burst(missing) == pytest.approx(5, abs=0.7)


def test_shared_loss_hits_everyone_alike_and_still_counts_as_air():
    with Lan(2, Network(loss=0.2, full_size_only=True)) as lan:
        first, second = lost(lan, "sender", lan.receivers)
        assert first == second
        assert 300 < len(first) < 500
        assert lan.bytes_sent()["sender"] == pytest.approx(2000 * (1400 + 42), abs=1000)
        assert lost(lan, "sender", ["r1"], size=200) == [set()]


def test_a_black_hole_swallows_only_long_packets():
    with Lan([Receiver(path_mtu=1300)]) as lan:
        assert lost(lan, "sender", ["r1"], count=10, size=1300 - 28) == [set()]
        assert lost(lan, "sender", ["r1"], count=10, size=1300 - 27) == [set(range(10))]


def test_loss_rates_and_links_change_while_it_runs():
    with Lan(2) as lan:
        lan.set_loss("r1", 1)
        assert lost(lan, "sender", lan.receivers, count=10) == [set(range(10)), set()]
        lan.set_loss("r1", 0)
        lan.set_link("r2", up=False)
        assert lost(lan, "sender", lan.receivers, count=10) == [set(), set(range(10))]
        lan.set_rate("r1", 100e3, queue=0.001)
        assert len(*lost(lan, "sender", ["r1"])) >= lan.queue_drops() > 1000


@pytest.mark.skipif(not shutil.which("wirefilter"), reason="needs vde-wirefilter")
def test_a_delay_line_holds_packets_and_passes_them_on_whole():
    with (
        Lan([Receiver(delay=0.05)], Network(ipv6=True, delay=0.05)) as lan,
        udp(lan, "sender") as sender,
        udp(lan, "r1") as receiver,
    ):
        receiver.settimeout(30)
        for _ in range(2):  # the first packet also waits for neighbour discovery
            sent = time.monotonic()
            sender.sendto(b"x" * 1400, (lan.address("r1"), PORT))
            assert receiver.recv(2000) == b"x" * 1400
        # A lower bound, which a busy machine cannot break.
        assert time.monotonic() - sent > 0.09


def test_two_testbeds_do_not_hear_each_other_and_have_no_way_out():
    before = socket.if_nameindex()
    with Lan(1) as one, Lan(1) as other, udp(other, "r1") as stranger:
        assert lost(one, "sender", ["r1"], count=10) == [set()]
        drain(stranger, overheard := set(), 0)
        assert not overheard
        assert one.run("r1", "ip", "route", "show", "default") == ""
        assert socket.if_nameindex() == before
