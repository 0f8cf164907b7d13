"""A real receiver between senders and stores that do just what a test tells them."""

from dataclasses import replace
from itertools import count
from random import Random

from idnc_net.errors import TransferError
from idnc_net.events import Notice
from idnc_net.protocol.contracts.datagrams import Arrival
from idnc_net.protocol.contracts.store import Store, StoreStatus
from idnc_net.protocol.receiver.machine import ReceiverMachine
from idnc_net.protocol.receiver.reception import ReceiverPolicy
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import Beacon, Offer, Phase, pack_beacon, unpack_ack

STEP = 0.01


class ScriptedStore(Store):
    """Each step takes the seconds that its transfer names."""

    status = StoreStatus()
    released = True

    def __init__(self, scene, transfer):
        super().__init__()
        self.scene, self.transfer, self.since = scene, transfer, scene.now
        self.held = self.recheck = False

    def hold(self):
        self.held = True

    def proceed(self, start, *, recheck=False):
        assert not self.scene.writers.get(self.transfer.key), "two stores share one slot"
        self.scene.writers[self.transfer.key] = self
        self.held, self.recheck, self.since, self.released = False, recheck, self.scene.now, False

    def _after(self, seconds, step, **changes):
        if self.scene.now - self.since >= seconds:
            if self.transfer.fails == step:
                raise TransferError(f"no {step}")
            self.status, self.since = replace(self.status, **changes), self.scene.now

    def work(self, now):
        transfer, status = self.transfer, self.status
        if not status.eligible:
            outcome = {"eligible": True} if transfer.wanted else {"phase": Phase.DONE}
            self._after(transfer.manifest, "signature", **outcome)
        elif not (status.accepted or self.held):
            self._after(0.02, "space", accepted=True, phase=Phase.RECEIVING, done_bytes=1)
        elif status.phase == Phase.RECEIVING:
            self._after(transfer.data, "data", phase=Phase.FINISHING)
        elif status.phase == Phase.FINISHING:
            changed = self.scene.disk.get(transfer.key) != transfer.name
            self._after(transfer.commit, "commit", phase=Phase.DONE, changed=changed)
            if self.status.phase == Phase.DONE and changed and not transfer.dry_run:
                self.scene.disk[transfer.key] = transfer.name
                self.scene.commits.append(transfer.name)
        return False

    def write(self, first, data):
        raise AssertionError("no data is sent")

    def read(self, block):
        raise AssertionError("no data is sent")

    def close(self, *, superseded=False):
        if not self.released:
            self.scene.closing.append((self.scene.now + self.transfer.release, self))


class Transfer:
    """Its beacons come ten times a second, while it is `heard`."""

    key, dry_run, wanted, fails, heard, welcomes, releases = "a", False, True, "", True, True, True
    manifest, data, commit, release = 0.02, 0.1, 0.02, 0.0
    tells_age, serial, confirms = True, None, True

    def __init__(self, name, session, began, **script):
        self.name, self.session, self.began = name, session, began
        self.acks, self.extra, self.seq, self.next_at = [], {}, count(), began
        self.receiver, self.unanswered = None, False
        vars(self).update(script)

    @property
    def last(self):
        return self.acks[-1][1]

    def beacon(self, now):
        answer, ack = {}, self.unanswered and self.last
        if ack and ack.phase == Phase.JOINING:
            answer = {"welcome": (self.receiver,)} if self.welcomes else {}
        elif ack and ack.hook_running:
            answer = {"welcome": (self.receiver,)} if self.confirms else {}
        elif ack and ack.phase >= Phase.DONE and self.releases:
            answer = {"release": (self.receiver,)}
        self.unanswered = False
        offer = Offer(self.name, self.key.encode().ljust(16), 1400, 1, 1, 2, 1400)
        age = now - self.began if self.tells_age else None
        beacon = Beacon(offer, dry_run=self.dry_run, age=age, serial=self.serial, **answer)
        head = headers.header(headers.BEACON, self.session, next(self.seq))
        return head + pack_beacon(replace(beacon, **self.extra))


class Scene:
    buffer_size = 1 << 20

    def __init__(self, *, hooked=False, timeout=30, **options):
        self.now, self.transfers, self.stores, self.events = 0.0, {}, [], []
        self.disk, self.commits, self.writers, self.closing = {}, [], {}, []
        policy = ReceiverPolicy("r", bytes(8), timeout, timeout, hooked=hooked)
        self.machine = ReceiverMachine(
            policy, self._open, Random(0), open_dry_store=self._open, **options
        )

    def _open(self, offer):
        self.stores.append(ScriptedStore(self, self.transfers[offer.name]))
        return self.stores[-1]

    def arrival(self, position):
        return Arrival(("192.0.2.1", 7651), self.now, 0)

    def begin(self, name, **script):
        self.transfers[name] = Transfer(name, name.encode().ljust(8), self.now, **script)
        return self.transfers[name]

    def run(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            self._step()

    def _step(self):
        for at, store in list(self.closing):
            if self.now >= at:
                self.closing.remove((at, store))
                store.released, self.writers[store.transfer.key] = True, None
        due = [t for t in self.transfers.values() if t.heard and self.now >= t.next_at]
        self.datagrams = [transfer.beacon(self.now) for transfer in due]
        for transfer in due:
            transfer.next_at = self.now + 0.095
        self.machine.handle_batch(self, self.now)
        for datagram, _ in self.machine.poll_transmit(self.now):
            packet = headers.parse(datagram)
            transfer = self.transfers[packet.session.decode().strip()]
            transfer.receiver, transfer.unanswered = bytes(packet.body[:8]), True
            transfer.acks.append((self.now, unpack_ack(packet.body[8:])))
        self.events += self.machine.poll_events()

    @property
    def told(self):
        """Each event but progress, as its kind or its code."""
        words = (each.code if isinstance(each, Notice) else each.kind for each in self.events)
        return [word for word in words if word != "progress"]
