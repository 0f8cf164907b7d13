"""A daemon and its hosts in virtual time, with real folders."""

from concurrent.futures import Executor, Future
from contextlib import ExitStack, closing

from idnc_net.events import Completed, Fleet
from idnc_net.protocol.fleet.rollout import REVIEW_PERIOD, Rollout
from idnc_net.sim.memory import Inline
from idnc_net.storage.sink.destination import Destination
from idnc_net.storage.sink.store import DiskStore
from idnc_net.storage.source.content import FileContent
from idnc_net.storage.source.scan import scan
from tests.virtual import CLEAN, World, of_kind, opened, random_bytes


class Disk(Executor):
    """Each job takes `delay`, and none ends before `stalled_until`."""

    def __init__(self, world, delay=0.0):
        self.world, self.delay, self.stalled_until, self.host = world, delay, 0.0, None

    def submit(self, function, /, *args, **options):
        due = max(self.world.now + self.delay, self.stalled_until)
        if due <= self.world.now:
            return Inline().submit(function, *args, **options)
        future = Future()

        def run():
            try:
                future.set_result(function(*args, **options))
            except Exception as error:
                future.set_exception(error)
            self.world.wake_host(self.host)

        self.world.at(due, run)
        return future


class Site(World):
    def __init__(self, root, seed=0, size=100_000, **policy):
        super().__init__(seed)
        self.root, self.folder = root, root / "app"
        self.folder.mkdir()
        (self.folder / "bulk").write_bytes(random_bytes(size, seed))
        self.number, self.numbers, self.offered_at = 0, {}, {}
        self.lives = {}  # every run of each host's receiver
        self._memory = {}
        self.restart_sender(**policy)
        self.at(0, self._review)

    def restart_sender(self, **policy):
        if self.endpoint:
            self.endpoint.close()
        self.rollout = Rollout(self.sender(standing=True, **policy))

    def _review(self):
        if self.machine and self.machine.summary:  # its source has changed
            self._offer()
        self.rollout.review(self.now)
        self.wake_senders()
        self.at(self.now + REVIEW_PERIOD, self._review)

    def publish(self, **files):
        self.number += 1
        for name, data in {"number": b"%d" % self.number, **files}.items():
            (self.root / "draft").write_bytes(data)
            (self.root / "draft").rename(self.folder / name)
        self.offered_at[self.number] = self.now
        self._offer()

    def _offer(self):
        resources = ExitStack()
        content = FileContent(scan([self.folder]), Inline(), memory=self._memory)
        source, reach = opened(resources.enter_context(closing(content)))
        resources.enter_context(closing(source))
        self.machine = self.rollout.offer(source, self.now, reach=reach, release=resources.close)
        self.numbers[self.machine.id.hex()] = self.number
        self.wake_senders()

    def boot(self, name, down=CLEAN, up=CLEAN, *, delay=0.0, **options):
        destination, disk, stores = Destination(self.root / name, None, ()), Disk(self, delay), []

        def open_store(offer):
            stores.append(DiskStore(offer, destination, disk))
            return stores[-1]

        host = disk.host = self.receiver(open_store, down, up, name=name, **options)
        host.stores, host.destination, host.disk = stores, destination, disk
        self.lives.setdefault(name, []).append(host)
        return host

    def shut_down(self, host):
        self.kill(host)
        host.destination.close()

    def wait(self, seconds):
        self.run(self.now + seconds)

    def history(self, name):
        """When it completed which version."""
        events = [each for life in self.lives[name] for each in life.events]
        return [(at, self.numbers[e.session]) for at, e in events if isinstance(e, Completed)]

    def delays(self, name):
        """For each version, how long the host took to have it or a later one."""
        history = self.history(name)
        return [
            min((at for at, has in history if has >= number), default=float("inf")) - since
            for number, since in self.offered_at.items()
        ]

    def is_current(self, name):
        def read(folder):
            return {path.name: path.read_bytes() for path in folder.glob("*")}

        return read(self.root / name / "app") == read(self.folder)

    @property
    def fleet(self):
        return of_kind(self.sender_events, Fleet)[-1]

    def states(self):
        return {host.name: host.state for host in self.fleet.hosts}
