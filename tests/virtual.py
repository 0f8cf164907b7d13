"""Builds transfers on the virtual-time network, in memory or with the real storage."""

from dataclasses import replace
from hashlib import blake2b
from itertools import count
from random import Random

from idnc_net.coding.schedulers import make_scheduler
from idnc_net.events import Notice
from idnc_net.protocol.contracts.source import Source
from idnc_net.protocol.receiver.machine import ReceiverMachine
from idnc_net.protocol.receiver.reception import ReceiverPolicy
from idnc_net.protocol.sender.content import Group, Route
from idnc_net.protocol.sender.endpoint import Endpoint
from idnc_net.protocol.sender.policy import SenderPolicy
from idnc_net.protocol.sender.sessions import Reach
from idnc_net.protocol.wire.sealing import Sealer
from idnc_net.sim.memory import Inline, MemorySource, MemoryStore
from idnc_net.sim.network import SENDER, Link, Network
from idnc_net.storage.sink.destination import Destination
from idnc_net.storage.sink.store import DiskStore
from idnc_net.storage.source.content import FileContent
from idnc_net.storage.source.scan import scan

CLEAN = Link()
GROUP = ("239.1.1.1", 7650)


def random_bytes(size, seed=0):
    return Random(seed).randbytes(size)


def memory(size, block_size=1400):
    return MemorySource(random_bytes(size), block_size)


def files(*paths, block_size=1400):
    return FileContent(scan(paths), Inline()).open(1, block_size)


class MemoryContent:
    """Random bytes in any format and block size, and the stores that check them."""

    def __init__(self, size, formats=(2, 1)):
        self.data, self.formats = random_bytes(size), formats

    def open(self, content_format, block_size):
        source = MemorySource(self.data, block_size)
        source.offer = replace(source.offer, format=content_format)
        return source

    def store(self, offer):
        return MemoryStore(self.open(offer.format, offer.block_size))


def opened(source, groups=(1400,)):
    """From a Source, or from a Content for a network of each block size in `groups`."""
    if isinstance(source, Source):
        return source, None
    each = [Group(Route(GROUP, at), size) for at, size in enumerate(groups)]
    first = source.open(source.formats[0], groups[0] if groups else 512)
    return first, Reach(source, each, Inline())


def marks(boot, hardware):
    return tuple(blake2b(each.encode(), digest_size=8).digest() for each in (boot, hardware))


class World(Network):
    def __init__(self, seed=0):
        super().__init__(seed)
        self.random = Random(seed)
        self.names = (f"r{number}" for number in count())
        self.endpoint = self.machine = None  # the last sender, and its transfer
        self.neighbours = {}  # the hardware addresses that the sender's kernel knows

    def receiver(
        self,
        open_store,
        down=CLEAN,
        up=CLEAN,
        *,
        name=None,
        key=None,
        once=False,
        timeout=30,
        side_bytes=32 << 20,
        address=None,
        marks=(),
        hooked=False,
        old=False,
        asks=False,
        networks=(0,),
        rewinds=True,
        open_dry_store=None,
        **host,
    ):
        """An `old` receiver joins what one of release 1b56b50 would. `asks` is `--sender`."""
        name = name or next(self.names)
        place = name.encode().ljust(8)
        policy = ReceiverPolicy(name, place, timeout, timeout, side_bytes, marks, hooked)
        machine = ReceiverMachine(
            policy,
            open_store,
            Random(self.random.random()),
            once=once,
            sealer=key and Sealer(key),
            formats=(1,) if old else (1, 2),
            rewinds=rewinds,
            open_dry_store=open_dry_store,
        )
        host = self.add_host(machine, down, up, address=address or name, **host)
        host.networks = networks
        if asks:
            self.ask(host)
        return host

    def in_memory(self, source, down=CLEAN, up=CLEAN, held=range(0), unwanted=range(0), **options):
        return self.receiver(lambda _: MemoryStore(source, held, unwanted), down, up, **options)

    def on_disk(self, output, down=CLEAN, up=CLEAN, *, to=None, only=(), **options):
        destination = Destination(output, to, only)
        stores = []

        def open_store(offer):
            stores.append(DiskStore(offer, destination, Inline()))
            return stores[-1]

        host = self.receiver(open_store, down, up, **options)
        host.stores, host.destination = stores, destination
        return host

    def sender(self, *, scheduler="mwvs", key=None, address=SENDER, **policy):
        self.endpoint = Endpoint(
            self.random.randbytes(8),
            make_scheduler(scheduler, realtime=True),
            SenderPolicy(**policy),
            sealer=key and Sealer(key),
            hardware_of=lambda route: self.neighbours.get(route.address[0], b""),
        )
        self.start(self.endpoint, address)
        return self.endpoint

    def offer(self, source, *, first_seq=0, groups=(1400,), **options):
        """By a new sender. `options` are those of `sender`, where `address` keeps others alive."""
        options.setdefault("receivers", len(self.hosts) or None)
        source, reach = opened(source, groups)
        endpoint = self.sender(**options)
        self.machine = endpoint.begin(source, self.now, reach=reach, first_seq=first_seq)
        return self.machine

    def finish(self, within=120):
        """The sender's summary, after the receivers have had its last word."""
        self.run(self.now + within, lambda: self.machine.summary)
        assert self.machine.summary, f"the sender still runs after {within} virtual seconds"
        self.run(self.now + 1)
        return self.machine.summary

    def send(self, source, within=120, **options):
        self.offer(source, **options)
        return self.finish(within)

    def kill(self, host):
        """As kill -9: descriptors close, and nothing more is saved."""
        host.paused_until = float("inf")
        for store in getattr(host, "stores", ()):
            store._assembler = None
            store.close()


def air(summary):
    return summary.wire_bytes / summary.size


def of_kind(timed_events, kind):
    return [event for _, event in timed_events if isinstance(event, kind)]


def notices(timed_events):
    """When each code was first given, and its message."""
    found = [
        (event.code, (at, event.message)) for at, event in timed_events if type(event) is Notice
    ]
    return dict(reversed(found))
