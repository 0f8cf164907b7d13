"""A link that carries datagrams one way, in virtual time, to receivers with real disks."""

import os
from dataclasses import dataclass
from itertools import count
from random import Random

from idnc_net.events import Completed, Failed, Notice
from idnc_net.protocol.contracts.datagrams import Arrival
from idnc_net.protocol.one_way.receiver import OneWayReceiver
from idnc_net.protocol.one_way.sender import OneWayPolicy, OneWaySender
from idnc_net.protocol.wire.sealing import Sealer
from idnc_net.sim.memory import Inline
from idnc_net.storage.sink.destination import Destination
from idnc_net.storage.sink.store import DiskStore
from idnc_net.storage.sink.stripe_spool import StripeSpool

BATCH = 200
_runs = count()


@dataclass
class Batch:
    datagrams: list
    time: float = 0.0
    buffer_size: int = 1 << 23

    def arrival(self, position):
        return Arrival(("192.0.2.1", 40000), self.time, 0)


@dataclass
class Recording:
    datagrams: list
    times: list
    summary: object

    @property
    def air(self):
        return self.summary.wire_bytes / self.summary.size


def record(source, loss=0.1, rounds=1, *, rate=1e9, key=None, each_poll=None):
    """All that a sender transmits. It hears nothing, so that is the same for any receiver."""
    random, now, datagrams, times = Random(next(_runs)), 0.0, [], []
    policy = OneWayPolicy(rate, loss, rounds)
    sealer = key and Sealer(key)
    sender = OneWaySender(random.randbytes(8), source, policy, random, now, sealer=sealer)
    for _ in range(1_000_000):
        if each_poll:
            each_poll(sender, now)
        for burst in sender.poll_transmit(now):
            datagrams += map(bytes, burst.datagrams())
        times += [now] * (len(datagrams) - len(times))
        if sender.summary:
            source.close()
            return Recording(datagrams, times, sender.summary)
        now = min(max(sender.deadline(now), now + 0.0001), now + 0.002)
    raise AssertionError("the sender does not end")


def thinned(datagrams, loss, seed=0):
    random = Random(seed)
    return [datagram for datagram in datagrams if random.random() >= loss]


class Listener:
    def __init__(self, output, *, to=None, only=(), key=None, once=True, open_store=None):
        self.events, self.now = [], 0.0
        destination = Destination(output, to, only)
        self.machine = OneWayReceiver(
            open_store or (lambda offer: DiskStore(offer, destination, Inline(), eager=True)),
            lambda offer: StripeSpool(os.fsencode(output), offer),
            timeout=30,
            once=once,
            sealer=key and Sealer(key),
        )

    def hear(self, datagrams, pause=0.01):
        for at in range(0, len(datagrams), BATCH):
            self.machine.handle_batch(Batch(datagrams[at : at + BATCH], self.now), self.now)
            self.wait(pause)
        return self

    def wait(self, seconds):
        self.now += seconds
        for _ in range(10_000):
            assert not self.machine.poll_transmit(self.now)
            self.events += self.machine.poll_events()
            if self.machine.finished or self.machine.deadline(self.now) > self.now:
                return self
        raise AssertionError("the receiver is always due")

    def stop(self):
        self.machine.stop("the receiver was stopped")
        self.events += self.machine.poll_events()

    @property
    def results(self):
        return [event for event in self.events if isinstance(event, Completed | Failed)]

    @property
    def completed(self):
        return [type(result) for result in self.results] == [Completed]

    @property
    def reason(self):
        (result,) = self.results
        return result.reason

    @property
    def notices(self):
        return [event.code for event in self.events if isinstance(event, Notice)]
