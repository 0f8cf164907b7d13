"""A feed's real machines on a network in virtual time. Every host has a clock of its own."""

import heapq
from dataclasses import dataclass, field
from itertools import count
from math import inf
from random import Random

from idnc_net.coding.schedulers import make_scheduler
from idnc_net.events import Notice
from idnc_net.protocol.contracts.datagrams import Arrival
from idnc_net.protocol.live.publishing.machine import SEED_SIZE, FeedPolicy, FeedSender
from idnc_net.protocol.live.subscribing.machine import FeedReceiver, SubscriberPolicy
from idnc_net.protocol.sender.content import Route
from idnc_net.protocol.wire.sealing import Sealer

GROUP = Route(("239.1.1.1", 7650))
SENDER = ("192.0.2.1", 7651)
FRAMING = GROUP.framing


@dataclass
class Batch:
    datagrams: list
    origin: tuple
    time: float
    buffer_size: int = 1 << 23

    def arrival(self, position):
        return Arrival(self.origin, self.time, 0)


@dataclass
class Link:
    loss: float = 0.0
    delay: float = 0.0005
    jitter: float = 0.0
    duplicates: float = 0.0
    rate: float = inf
    queue: float = 0.02
    mtu: int = 9000
    burst: float = 0.0  # the mean length of a run of losses, if they are not independent
    free_at: float = 0.0
    dropping: bool = False

    def arrivals(self, size, now, random):
        if size + 28 > self.mtu or self.free_at - now > self.queue:
            return []
        self.free_at = max(self.free_at, now) + 8 * (size + FRAMING) / self.rate
        chance = self.loss
        if self.burst:
            chance = 1 - 1 / self.burst if self.dropping else chance / (1 - chance) / self.burst
        self.dropping = random.random() < chance
        copies = (not self.dropping) * (1 + (random.random() < self.duplicates))
        return [self.free_at + self.delay + self.jitter * random.random() for _ in range(copies)]


@dataclass(eq=False)
class Host:
    machine: object
    address: tuple
    offset: float
    drift: float = 0.0
    down: Link = None
    up: Link = None
    alive: bool = True
    reading: bool = True
    multicast: bool = True
    wake_at: float = inf
    events: list = field(default_factory=list)
    got: list = field(default_factory=list)  # (time, message)

    def clock(self, now):
        return now * (1 + self.drift) + self.offset

    @property
    def numbers(self):
        return [int.from_bytes(message[:4]) for _, message in self.got]

    def notices(self, code):
        return [e.message for e in self.events if isinstance(e, Notice) and e.code == code]

    def last(self, kind):
        return [event for event in self.events if event.kind == kind][-1]


class FeedNetwork:
    def __init__(self, seed=0, key=None):
        self.now = 0.0
        self.random = Random(seed)
        self.senders, self.receivers = [], []
        self.published = []  # (time, message), where each message starts with its place here
        self.air = []  # (time, datagram, destination) from the senders
        self.feedback = []
        self._key = key
        self._queue, self._order = [], count()

    def at(self, time, action, *arguments):
        heapq.heappush(self._queue, (time, next(self._order), action, arguments))

    def run(self, seconds):
        end = self.now + seconds
        while self._queue and self._queue[0][0] <= end:
            self.now, _, action, arguments = heapq.heappop(self._queue)
            action(*arguments)
        self.now = end

    def sender(self, latency=0.12, scheduler="mwvs", address=SENDER, tracer=None, **policy):
        host = Host(None, address, self.random.uniform(0, 1e6))
        host.machine = FeedSender(
            self.random.randbytes(SEED_SIZE),
            FeedPolicy(latency, **policy),
            make_scheduler(scheduler, realtime=True),
            host.clock(self.now),
            self._key and Sealer(self._key),
            tracer,
        )
        host.machine.groups, host.machine.block_size = [GROUP], 1400
        self.senders.append(host)
        self.at(self.now, self.turn, host)
        return host

    def receiver(self, loss=0.0, *, drift=0.0, key=None, policy=None, tracer=None, **link):
        number = len(self.receivers)
        host = Host(None, (f"192.0.2.{number + 10}", 5000), self.random.uniform(0, 1e6), drift)
        host.down, host.up = Link(loss, **link), Link(loss, link.get("delay", Link.delay))
        secret = self._key if key is None else key
        host.machine = FeedReceiver(
            SubscriberPolicy(f"r{number}", **policy or {}),
            Random(self.random.random()),
            host.clock(self.now),
            sealer=Sealer(secret) if secret else None,
            tracer=tracer,
        )
        self.receivers.append(host)
        return host

    def play(self, sender, seconds, rate=475, size=1316):
        """Publishes evenly, and lets that time pass. `size` may be a function of a Random."""
        for number in range(round(seconds * rate)):
            length = size(self.random) if callable(size) else size
            self.at(self.now + number / rate, self.publish, sender, length)
        self.run(seconds)

    def publish(self, sender, size=1316):
        message = len(self.published).to_bytes(4) + self.random.randbytes(size - 4)
        self.published.append((self.now, message))
        sender.machine.publish(message, sender.clock(self.now))
        self.turn(sender)

    def finish(self, sender, seconds=1.5):
        sender.machine.end()
        self.turn(sender)
        self.run(seconds)

    def turn(self, host):
        if not host.alive:
            return
        now = host.clock(self.now)
        for datagram, to in host.machine.poll_transmit(now):
            (self._from_receiver if host.down else self._from_sender)(host, bytes(datagram), to)
        while host.down and host.reading and (got := host.machine.delivery.take(now)) is not None:
            assert got == self.published[int.from_bytes(got[:4])][1]
            host.got.append((self.now, got))
        host.events += host.machine.poll_events()
        wake_at = max(self.now + 0.0002, (host.machine.deadline() - host.offset) / (1 + host.drift))
        if wake_at < host.wake_at:
            host.wake_at = wake_at
            self.at(wake_at, self._wake, host)

    def _wake(self, host):
        if host.wake_at == self.now:
            host.wake_at = inf
            self.turn(host)

    def _from_sender(self, sender, datagram, route):
        self.air.append((self.now, datagram, route))
        for host in self.receivers:
            if host.multicast if route == GROUP else route.address == host.address:
                for at in host.down.arrivals(len(datagram), self.now, self.random):
                    self.at(at, self.hear, host, datagram, sender.address)

    def _from_receiver(self, host, datagram, address):
        self.feedback.append((self.now, datagram))
        for at in host.up.arrivals(len(datagram), self.now, self.random):
            for sender in self.senders:
                if sender.address == address:
                    self.at(at, self.hear, sender, datagram, host.address)

    def hear(self, host, datagram, origin):
        now = host.clock(self.now)
        if host.alive and host.down:
            host.machine.handle_batch(Batch([datagram], origin, now), now)
        elif host.alive:
            host.machine.handle_datagram(datagram, Route(origin), now)
        self.turn(host)

    def delays(self, *hosts):
        return sorted(
            time - self.published[number][0]
            for host in hosts or self.receivers
            for (time, _), number in zip(host.got, host.numbers, strict=True)
        )

    def missing(self, *hosts):
        hosts = hosts or self.receivers
        return 1 - sum(len(host.got) for host in hosts) / len(hosts) / len(self.published)

    def share(self, datagrams):
        """Their bytes on the wire, over those of the messages."""
        wire = sum(len(each[1]) + FRAMING for each in datagrams)
        return wire / sum(len(message) for _, message in self.published)
