"""A network in virtual time, for the real sender and receiver machines. Runs repeat exactly."""

import heapq
from bisect import bisect_right, insort
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count
from math import inf
from operator import itemgetter
from random import Random

from idnc_net.events import Event
from idnc_net.protocol.contracts.datagrams import Arrival
from idnc_net.protocol.receiver.asker import ASK_PERIOD
from idnc_net.protocol.receiver.loss_model import LossModel
from idnc_net.protocol.receiver.machine import ReceiverMachine
from idnc_net.protocol.sender.content import Route
from idnc_net.protocol.sender.endpoint import Endpoint
from idnc_net.protocol.wire.headers import Address, Buffer

SENDER = ("192.0.2.1", 7651)
_HOST_PORT = 1
_FRAMING = 42
# What Linux charges a socket for a datagram of up to 1,500 bytes.
_CHARGE = 2304
# No machine runs twice within this time, as on a real event loop.
_TURN = 0.0002
_TIME = itemgetter(0)


@dataclass(frozen=True)
class Link:
    """One direction between the sender and a receiver."""

    loss: float = 0.0
    burst: float | None = None
    delay: float = 0.0002
    jitter: float = 0.0  # extra delay up to this, for each packet: it reorders them
    duplication: float = 0.0
    rate: float = inf  # bit/s
    queue: float = 0.05  # seconds of data that wait for the link, before more is dropped
    mtu: int = 65535


class _Channel:
    def __init__(self, link: Link, random: Random) -> None:
        self._random = random
        self._free_at = 0.0
        self.change(link)

    def change(self, link: Link) -> None:
        self.link = link
        self._loss = LossModel(self._random, link.loss, link.burst)

    def arrivals(self, size: int, now: float) -> list[float]:
        link = self.link
        if self._free_at - now > link.queue or size + 28 > link.mtu:
            return []
        self._free_at = max(self._free_at, now) + (size + _FRAMING) * 8 / link.rate
        if link.loss and self._loss.drops():
            return []
        at = self._free_at + link.delay
        if not (link.jitter or link.duplication):
            return [at]
        copies = 1 + (self._random.random() < link.duplication)
        return [at + self._random.random() * link.jitter for _ in range(copies)]


@dataclass
class _Batch:
    datagrams: list[Buffer]
    buffer_size: int
    times: list[float]
    origins: list[Address]
    drops: int

    def arrival(self, position: int) -> Arrival:
        return Arrival(self.origins[position], self.times[position], self.drops)


@dataclass(eq=False)
class Host:
    machine: ReceiverMachine
    address: str
    down: _Channel
    up: _Channel
    buffer_size: int
    nap: float  # how long packets gather before they are read
    paused_until: float = 0.0  # inf for a host that is dead
    tamper: Callable[[Buffer], Buffer] | None = None
    networks: tuple[int, ...] = (0,)  # the sender's sockets whose multicast reaches it

    def __post_init__(self) -> None:
        self.events: list[tuple[float, Event]] = []
        self.inbox: list[tuple[float, Buffer, Address]] = []
        self.drops = 0
        self.wake_at = inf


@dataclass(eq=False)
class _Sender:
    endpoint: Endpoint
    address: Address
    wake_at: float = inf


class Network:
    def __init__(self, seed: int = 0) -> None:
        self.now = 0.0
        self.hosts: list[Host] = []
        self.sender_events: list[tuple[float, Event]] = []  # of all senders
        self.ack_times: list[float] = []
        self.ack_bytes = 0
        self.shared = _Channel(Link(delay=0), Random(seed))  # all senders' packets cross it
        self.tap: Callable[[Buffer], None] | None = None  # sees each datagram, in both directions
        self._random = Random(seed)
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = count()
        self._senders: dict[Address, _Sender] = {}

    def at(self, time: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (time, next(self._order), action))

    def add_host(
        self,
        machine: ReceiverMachine,
        down: Link,
        up: Link,
        *,
        address: str | None = None,
        buffer_size: int = 8 << 20,
        nap: float = 0.002,
    ) -> Host:
        address = address or f"2001:db8::{len(self.hosts) + 1:x}"
        channels = (_Channel(link, Random(self._random.random())) for link in (down, up))
        self.hosts.append(Host(machine, address, next(channels), next(channels), buffer_size, nap))
        return self.hosts[-1]

    def ask(self, host: Host) -> None:
        """As `--sender`."""
        host.machine.ask({SENDER: ASK_PERIOD})
        self.wake_host(host)

    def wake_host(self, host: Host) -> None:
        """As when one of its worker threads is done."""
        self._wake_host(host, self.now)

    def start(self, endpoint: Endpoint, address: Address = SENDER) -> None:
        """A sender that had this address is gone, as after kill -9."""
        self._senders[address] = _Sender(endpoint, address)
        self.wake_senders()

    def stop(self, address: Address = SENDER) -> None:
        """As kill -9."""
        del self._senders[address]

    def wake_senders(self) -> None:
        """After an endpoint was changed from outside, as by a new transfer."""
        for sender in self._senders.values():
            self._wake_sender(sender, self.now)

    def run(self, until: float, done: Callable[[], bool] = lambda: False) -> None:
        """Run until the time is up, nothing is left to happen, or `done` says so."""
        while self._agenda and self._agenda[0][0] <= until and not done():
            self.now, _, action = heapq.heappop(self._agenda)
            action()

    def multicast(self, datagrams: list[Buffer], network: int = 0) -> None:
        self._send(datagrams, Route(("", 0), network), SENDER)

    def _send(self, datagrams: list[Buffer], route: Route, origin: Address) -> None:
        if route.address[1] == _HOST_PORT:
            hosts = [host for host in self.hosts if host.address == route.address[0]]
        else:
            hosts = [host for host in self.hosts if route.socket in host.networks]
        passing = [(at, d) for d in datagrams for at in self.shared.arrivals(len(d), self.now)]
        for host in hosts:
            if host.paused_until == inf:
                continue
            inbox, arrivals = host.inbox, host.down.arrivals
            for sent, datagram in passing:
                for at in arrivals(len(datagram), sent):
                    if inbox and at < inbox[-1][0]:
                        insort(inbox, (at, datagram, origin), key=_TIME)
                    else:
                        inbox.append((at, datagram, origin))
            if inbox:
                self._wake_host(host, inbox[0][0] + host.nap)

    def _wake_sender(self, sender: _Sender, time: float) -> None:
        if time < sender.wake_at:
            sender.wake_at = time
            self.at(time, partial(self._run_sender, sender, time))

    def _run_sender(self, sender: _Sender, planned: float) -> None:
        if planned != sender.wake_at or self._senders.get(sender.address) is not sender:
            return
        sender.wake_at, endpoint = inf, sender.endpoint
        routed: dict[Route, list[Buffer]] = {}
        for burst in endpoint.poll_transmit(self.now):
            routed.setdefault(burst.route, []).extend(burst.datagrams())
        endpoint.handle_sent(self.now, self.now)
        for route, datagrams in routed.items():
            for datagram in datagrams if self.tap else ():
                self._show(datagram)
            self._send(datagrams, route, sender.address)
        self.sender_events += ((self.now, event) for event in endpoint.poll_events())
        self._wake_sender(sender, max(endpoint.deadline(), self.now + _TURN))

    def _show(self, datagram: Buffer) -> None:
        if self.tap:
            self.tap(datagram)

    def _deliver_ack(self, datagram: Buffer, host: Host, to: Address) -> None:
        if (sender := self._senders.get(to)) and sender.endpoint.transfers:
            self.ack_times.append(self.now)
            sender.endpoint.handle_datagram(datagram, (host.address, _HOST_PORT), self.now)
            self._wake_sender(sender, max(sender.endpoint.deadline(), self.now + _TURN))

    def _wake_host(self, host: Host, time: float) -> None:
        time = max(time, host.paused_until, self.now)
        if time < host.wake_at:
            host.wake_at = time
            self.at(time, partial(self._run_host, host, time))

    def _run_host(self, host: Host, planned: float) -> None:
        if planned != host.wake_at:
            return
        host.wake_at, now, machine = inf, self.now, host.machine
        if now >= host.paused_until:
            due = bisect_right(host.inbox, now, key=_TIME)
            kept = host.inbox[: min(due, host.buffer_size // _CHARGE)]
            del host.inbox[:due]
            if kept:
                datagrams = [host.tamper(data) if host.tamper else data for _, data, _ in kept]
                times, origins = [each[0] for each in kept], [each[2] for each in kept]
                batch = _Batch(datagrams, host.buffer_size, times, origins, host.drops)
                machine.handle_batch(batch, now)
            host.drops += due - len(kept)
            for datagram, to in machine.poll_transmit(now):
                self._show(datagram)
                self.ack_bytes += len(datagram) + _FRAMING
                for at in host.up.arrivals(len(datagram), now):
                    self.at(at, partial(self._deliver_ack, datagram, host, to))
            host.events += ((now, event) for event in machine.poll_events())
        if machine.finished:
            host.paused_until = inf
        arrival = host.inbox[0][0] + host.nap if host.inbox else inf
        self._wake_host(host, max(now + _TURN, min(arrival, machine.deadline(now))))
