"""Live feeds between hosts in network namespaces."""

import signal
import socket
import time

import pytest

from idnc_net.testbed.lan import Lan
from idnc_net.testbed.scenario import Network, Receiver
from tests.net.hosts import ip, plug_in, start

pytestmark = pytest.mark.netns


class Ends:
    """An encoder beside the sender, and a player beside r1."""

    def __init__(self, lan, host="127.0.0.1"):
        self._host, self._count = host, 0
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with lan.inside("sender"):
            self._encoder = socket.socket(family, socket.SOCK_DGRAM)
        with lan.inside("r1"):
            self._player = socket.socket(family, socket.SOCK_DGRAM)
        self._player.bind((host, 5000))
        self._player.settimeout(0.05)

    def flows(self):
        """Whether a message that is sent from now on comes out."""
        first, deadline = self._count, time.monotonic() + 30
        while time.monotonic() < deadline:
            self._encoder.sendto(self._count.to_bytes(4) + bytes(1312), (self._host, 5000))
            self._count += 1
            try:
                if int.from_bytes(self._player.recv(2000)[:4]) >= first:
                    return True
            except TimeoutError:
                pass
        return False

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._encoder.close(), self._player.close()


def test_both_ends_outlive_their_interfaces_and_a_restart():
    with Lan(1) as lan, Ends(lan) as ends:
        flags = "--live", "udp://127.0.0.1:5000"
        start(lan, "r1", "recv", *flags)
        sender = start(lan, "sender", "send", *flags)
        assert ends.flows()
        for host in "sender", "r1":
            ip(lan, host, "link delete eth0")
            plug_in(lan, host, lan.address(host))
        assert ends.flows()
        sender.signal(signal.SIGKILL)
        sender.wait(10)
        start(lan, "sender", "send", *flags)
        assert ends.flows()


def test_ipv6():
    with Lan([Receiver(loss=0.1)], Network(ipv6=True)) as lan, Ends(lan, "::1") as ends:
        flags = "--live", "udp://[::1]:5000", "--group", "ff15::1d"
        start(lan, "r1", "recv", *flags), start(lan, "sender", "send", *flags)
        assert ends.flows()


def test_unicast_where_the_group_does_not_reach():
    with Lan([Receiver(loss=0.1)]) as lan, Ends(lan) as ends:
        flags = "--live", "udp://127.0.0.1:5000"
        start(lan, "r1", "recv", *flags, "--sender", lan.address("sender"))
        start(lan, "sender", "send", *flags, "--unicast", "--group", "239.9.9.9")
        assert ends.flows()
