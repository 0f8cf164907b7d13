"""Hosts in network namespaces, joined by a switch that has a namespace of its own.

    sender ─── front ═══ trunk ═══ back ─── r1, r2, ...
    tcpsource ─┘                     └───── tcpsink

The trunk carries the shared rate and delay. Without either, there is just one bridge.
"""

import contextlib
import fcntl
import ipaddress
import shutil
import socket
import struct
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self

from idnc_net.testbed import loss as rules
from idnc_net.testbed import wiring
from idnc_net.testbed.lease import DEFAULT_SCRATCH, Lease
from idnc_net.testbed.process import Process
from idnc_net.testbed.scenario import SENDER, Link, Network, Receiver, receiver_names
from idnc_net.testbed.system import (
    HarnessError,
    entered,
    require,
    require_root,
    run_tool,
    set_sysctl,
    uninterrupted,
)

INTERFACE = "eth0"
SWITCH = "switch"
TCP_SOURCE = "tcpsource"
TCP_SINK = "tcpsink"
# Ranges reserved for benchmarks (RFC 2544, RFC 5180).
_IPV4 = ipaddress.ip_network("198.18.0.0/16")
_IPV6 = ipaddress.ip_network("2001:2::/64")
# Setting a host up is mostly waiting for the kernel, so this pays even on few cores.
_SETUP_THREADS = 8
# The kernel reports carriers in batches, about a hundred a second.
_CARRIER_SECONDS = 60
_SIOCGIFFLAGS = 0x8913
_IFF_RUNNING = 0x40


class Lan:
    """A context manager. The hosts are `sender`, `r1`, `r2`, ..., each with `eth0` and no
    default route. Leaving it ends their processes and removes them and `folder`.
    """

    def __init__(
        self,
        receivers: int | Sequence[Receiver],
        network: Network | None = None,
        *,
        seed: int = 1,
        scratch: Path = DEFAULT_SCRATCH,
        keep_logs: Path | None = None,
    ) -> None:
        ports = [Receiver()] * receivers if isinstance(receivers, int) else receivers
        self.network = network or Network()
        self.receivers = receiver_names(len(ports))
        self._ports = dict(zip(self.receivers, ports, strict=True))
        self._hosts = [SENDER, *self.receivers]
        if self.network.tcp:
            self._hosts += [TCP_SOURCE, TCP_SINK]
        self._seed = seed
        self._scratch = scratch
        self._keep_logs = keep_logs
        self._processes: list[Process] = []
        self._spawned: Counter[str] = Counter()
        self._queues: dict[str, str] = {}
        self._lease: Lease | None = None

    def __enter__(self) -> Self:
        require_root()
        require("ip", "tc", "nft", "ethtool")
        try:
            with uninterrupted():
                self._lease = Lease(self._scratch)
                self.name, self.folder = self._lease.name, self._lease.folder
                self.logs = self.folder / "logs"
                self.logs.mkdir()
                self._build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._lease is None:
            return
        with uninterrupted():
            try:
                for process in self._processes:
                    process.kill()
                if self._keep_logs:
                    shutil.copytree(self.logs, self._keep_logs, dirs_exist_ok=True)
            finally:
                self._lease.release()
                self._lease = None

    def namespace(self, host: str) -> str:
        return f"{self.name}-{host}"

    def address(self, host: str) -> str:
        return str(self._subnet(host)[self._hosts.index(host) + 1])

    def inside(self, host: str) -> contextlib.AbstractContextManager[None]:
        """Run a block on a host, or on `switch`. A socket made in it stays on that host."""
        return entered(self.namespace(host))

    def run(self, host: str, *command: str) -> str:
        """Run a short command, such as `ip`, to its end, and return its output."""
        with self.inside(host):
            return run_tool(*command)

    def spawn(self, host: str, command: Sequence[str], *, wrapped: bool = False) -> Process:
        """Start a program. Its logs are named HOST, then HOST.2 and so on."""
        self._spawned[host] += 1
        count = self._spawned[host]
        log = self.logs / (host if count == 1 else f"{host}.{count}")
        # Unlike a bare setns, `ip netns exec` also shows the host's own devices in /sys.
        command = ["ip", "netns", "exec", self.namespace(host), *command]
        with uninterrupted():
            self._processes.append(Process(command, log, wrapped=wrapped))
        return self._processes[-1]

    def set_loss(self, receiver: str, loss: float, burst: float = 1) -> None:
        """Drop UDP on its way to one receiver."""
        self._filter(receiver, self._loss_chain(receiver, INTERFACE, loss, burst))

    def set_loss_from(self, host: str, loss: float, burst: float = 1) -> None:
        """Drop UDP that a host sends: feedback, or from the sender a loss that all share."""
        self._filter(SWITCH, self._loss_chain(SWITCH, host, loss, burst))

    def set_rate(self, receiver: str, rate: float, queue: float = Link.queue) -> None:
        with self.inside(SWITCH):
            line = wiring.shaper(self._queues[receiver], rate, queue, self.network.mtu)
            run_tool("tc", "-batch", "-", script=[line])

    def set_link(self, host: str, *, up: bool) -> None:
        """Pull or plug a host's cable."""
        self.run(SWITCH, "ip", "link", "set", host, "up" if up else "down")

    def bytes_sent(self) -> dict[str, int]:
        """What each host has put on the wire, counted at the switch before any loss."""
        with self.inside(SWITCH):
            counters = wiring.traffic()
        return {host: counters[host][0] for host in self._hosts}

    def bytes_delivered(self, host: str) -> int:
        with self.inside(SWITCH):
            return wiring.traffic()[host][1]

    def queue_drops(self) -> int:
        with self.inside(SWITCH):
            return wiring.queue_drops()

    def socket_drops(self, host: str) -> int:
        """Datagrams that found a socket buffer full."""
        with self.inside(host):
            if self.network.ipv6:
                words = Path("/proc/thread-self/net/snmp6").read_text().split()
                return int(words[words.index("Udp6RcvbufErrors") + 1])
            lines = Path("/proc/thread-self/net/snmp").read_text().splitlines()
        names, counts = (line.split() for line in lines if line.startswith("Udp:"))
        return int(counts[names.index("RcvbufErrors")])

    def _subnet(self, host: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
        return _IPV6 if self.network.ipv6 and host not in (TCP_SOURCE, TCP_SINK) else _IPV4

    def _loss_chain(self, host: str, device: str, loss: float, burst: float) -> list[str]:
        seed = f"{self._seed} {host} {device}"
        drops = rules.drop_rules(loss, burst, self.network.full_size_only, seed)
        return rules.ingress_chain(device, "loss", drops)

    def _filter(self, host: str, script: list[str]) -> None:
        if script:
            with self.inside(host):
                run_tool("nft", "-f", "-", script=script)

    def _build(self) -> None:
        names = map(self.namespace, [SWITCH, *self._hosts])
        run_tool("ip", "-batch", "-", script=(f"netns add {name}" for name in names))
        with self.inside(SWITCH):
            self._build_switch()
        with ThreadPoolExecutor(_SETUP_THREADS) as pool:
            list(pool.map(self._build_host, self._hosts))
        script = []
        if self.network.loss:
            script += self._loss_chain(SWITCH, SENDER, self.network.loss, self.network.loss_burst)
        for name, port in self._ports.items():
            if back := port.loss if port.feedback_loss is None else port.feedback_loss:
                script += self._loss_chain(SWITCH, name, back, 1)
        self._filter(SWITCH, script)
        self._await_carriers()

    def _build_switch(self) -> None:
        network, mtu = self.network, self.network.mtu
        # The switch itself stays silent, and spends no time in the IP firewall.
        set_sysctl("ipv6/conf/default/disable_ipv6", 1)
        for family in ("ip", "ip6", "arp"):
            set_sysctl(f"bridge/bridge-nf-call-{family}tables", 0)
        script = wiring.bridge("front", mtu)
        script += [
            f"link add {host} mtu {mtu} type veth "
            f"peer name {INTERFACE} mtu {mtu} netns {self.namespace(host)}"
            for host in self._hosts
        ]
        ports: dict[str, Link] = {host: self._ports.get(host, Link()) for host in self._hosts}
        back, shapers = "front", []
        if network.rate or network.delay:
            back = "back"
            script += wiring.bridge(back, mtu)
            script.append(f"link add trunk mtu {mtu} type veth peer name trunkend mtu {mtu}")
            script.append("link set trunk master front up")
            ports["trunkend"] = Link(delay=network.delay, jitter=network.jitter)
            if network.rate:
                shapers.append(wiring.shaper("trunk", network.rate, network.queue, mtu))
        run_tool("ip", "-batch", "-", script=script)
        script = []
        for port, link in ports.items():
            device = port
            if link.delay:
                device = wiring.insert_delay(
                    port, link, mtu, self.folder, lambda command: self.spawn(SWITCH, command)
                )
            self._queues[port] = device
            bridge = "front" if port in (SENDER, TCP_SOURCE) else back
            script.append(f"link set {device} master {bridge} up")
            if port in (TCP_SOURCE, TCP_SINK):
                # Then the port's counter holds the TCP flow alone.
                script.append(f"link set {device} type bridge_slave mcast_flood off")
            if link.rate:
                shapers.append(wiring.shaper(device, link.rate, link.queue, mtu))
        run_tool("ip", "-batch", "-", script=script)
        if shapers:
            run_tool("tc", "-batch", "-", script=shapers)

    def _build_host(self, host: str) -> None:
        subnet = self._subnet(host)
        with self.inside(host):
            set_sysctl(f"ipv6/conf/{INTERFACE}/disable_ipv6", int(subnet.version == 4))
            set_sysctl(f"ipv6/conf/{INTERFACE}/accept_dad", 0)
            set_sysctl(f"ipv6/conf/{INTERFACE}/router_solicitations", 0)
            # A veth pair would pass a batch on as one packet: too fast, and lost all at once.
            run_tool("ethtool", "-K", INTERFACE, "tx-udp-segmentation", "off", "tso", "off")
            extra = "brd +" if subnet.version == 4 else "nodad"
            script = [
                "link set lo up",
                f"address add {self.address(host)}/{subnet.prefixlen} {extra} dev {INTERFACE}",
                f"link set {INTERFACE} up",
            ]
            run_tool("ip", "-batch", "-", script=script)
        if port := self._ports.get(host):
            if port.loss:
                self.set_loss(host, port.loss, port.loss_burst)
            if port.path_mtu:
                too_long = [f"meta length > {port.path_mtu} drop"]
                self._filter(host, rules.ingress_chain(INTERFACE, "mtu", too_long))

    def _await_carriers(self) -> None:
        """A bridge forwards on a port only once the kernel has told it of the carrier."""
        deadline = time.monotonic() + _CARRIER_SECONDS
        while True:
            links = self.run(SWITCH, "ip", "-d", "-o", "link", "show")
            if "bridge_slave state disabled" not in links and all(map(self._is_up, self._hosts)):
                return
            if time.monotonic() > deadline:
                raise HarnessError("the switch's ports did not come up")
            time.sleep(0.02)

    def _is_up(self, host: str) -> bool:
        with self.inside(host), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            reply = fcntl.ioctl(probe, _SIOCGIFFLAGS, struct.pack("40s", INTERFACE.encode()))
        return bool(struct.unpack_from("16xH", reply)[0] & _IFF_RUNNING)
