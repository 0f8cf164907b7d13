"""One transfer at one receiver: its phase, its events, and what its ACKs say."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from idnc_net.errors import TransferError
from idnc_net.events import Completed, Event, Failed, Notice, Progress, Started
from idnc_net.protocol.contracts.datagrams import Arrival
from idnc_net.protocol.contracts.store import Store
from idnc_net.protocol.decoding.absorbing import Runs
from idnc_net.protocol.decoding.cache import Cache
from idnc_net.protocol.receiver.arrivals import Arrivals
from idnc_net.protocol.receiver.decoder import Decoder
from idnc_net.protocol.receiver.feedback import REPORT_PERIOD, Feedback
from idnc_net.protocol.receiver.linear_decoder import LinearDecoder
from idnc_net.protocol.receiver.phases import CONDUCT, Alone
from idnc_net.protocol.receiver.repair_wait import RepairWait
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.explanations import (
    explain_drops,
    explain_refusal,
    explain_stall,
    notable_drops,
)
from idnc_net.protocol.wire.headers import Buffer, Malformed, Packet
from idnc_net.protocol.wire.messages import (
    MAX_DISK_NAME,
    Ack,
    Beacon,
    BlockStatus,
    Phase,
    Refusal,
    pack_ack,
)
from idnc_net.protocol.wire.report import pack_report

# What an ACK needs beside its report.
_ACK_FIELDS = 150
# Less room on a disk is reported as none, or the sender would feed it a packet for each ACK.
_LEAST_DISK_ROOM = 32
_PROGRESS_PERIOD = 0.1
# Twenty beacons or more without a welcome are no accident.
_UNHEARD_AFTER = 5.0


@dataclass(frozen=True)
class ReceiverPolicy:
    name: str
    place: bytes
    timeout: float
    linger: float  # how long a finished transfer waits for its silent sender
    side_bytes: int = 32 << 20  # for unwanted blocks
    marks: tuple[bytes, ...] = ()  # see Ack.marks
    hooked: bool = False  # a hook follows each transfer, and its outcome is reported


class Reception:
    def __init__(
        self,
        packet: Packet,
        beacon: Beacon,
        arrival: Arrival,
        receiver_id: bytes,
        policy: ReceiverPolicy,
        emit: Callable[[Event], None],
        now: float,
    ) -> None:
        self.session = packet.session
        self.transfer = beacon.transfer or packet.session
        self.dry_run = beacon.dry_run
        self.hook_running, self.hook_error = False, ""
        self.id = receiver_id
        self.offer = beacon.offer
        self.origin = arrival.origin
        self.phase = Phase.JOINING
        self.welcomed_at: float | None = None
        self.heard_at = now
        self.store: Store | None = None
        self.closed = False
        self.dismissed = False  # the sender needs nothing more from us
        self.forgotten = False  # by the sender, so joining again is worth it
        self.widest_gap = beacon.gap
        self.buffer_share = 0  # bytes of the socket's buffer that this transfer may fill
        self._policy = policy
        self._emit = emit
        self._decoder: Decoder | None = None
        self._linear: LinearDecoder | None = None
        self._group, self._group_end = beacon.group, beacon.group_end
        self._cache = Cache(self.offer.block_size, 0)
        self._arrivals = Arrivals(packet.seq)
        self._feedback = Feedback(self._arrivals, beacon, now)
        self._began = now
        self._newest = arrival
        self._drops = 0
        self._data_packets = self._largest = self._acks = 0
        self._changed: bool | None = None
        self._reason = self._stalled = ""
        self._busy = self._warned = self._told_drops = self._announced = False
        self._news = 0, Phase.PREPARING
        self._rejected = 0
        self._progress = (now, 0)

    @property
    def running(self) -> bool:
        return CONDUCT[self.phase].running

    @property
    def gap(self) -> float:
        """The least time between two reads. With every block here, no news is urgent."""
        return max(self._feedback.gap, REPORT_PERIOD * (self._told_phase == Phase.FINISHING))

    @property
    def _told_phase(self) -> Phase:
        """A sender leaves a finishing receiver alone, which suits one that only has to write."""
        sated = self.phase == Phase.RECEIVING and self.store is not None and self.store.sated
        return Phase.FINISHING if sated else self.phase

    @property
    def awaits_job(self) -> bool:
        return not (self.store and self.store.unhurried and self.store.working)

    def leeway(self, rate: float, now: float) -> float:
        """Near the end, half of the time that the wanted blocks need at the least."""
        leeway = self._feedback.leeway(now)
        if self.store and self.store.wanted_blocks and self._decoder and rate:
            return min(leeway, (self.store.wanted_blocks - self._decoder.received) / rate / 2)
        return leeway

    @property
    def accepted(self) -> bool:
        return self.store is not None and self.store.accepted

    def open(self, store: Store) -> None:
        self.store = store
        size = self.offer.block_size
        self._cache = store.cache or Cache(size)
        self._decoder = Decoder(
            store, self._cache, size, self._policy.side_bytes, self.offer.data_start
        )
        if self._group and self.offer.format > 1:
            self._linear = LinearDecoder(store.blocks, self._decoder, self.offer, self._group)
            self._cache.expects_xors = False
        self._repair_wait = RepairWait(store.blocks, self.offer.data_start)
        self._feedback.urge()

    def handle_data(
        self, datagrams: Sequence[Buffer], start: int, tag: int, now: float
    ) -> tuple[int, bool]:
        """Where this transfer's data packets end, and whether its newest so far is among them."""
        if datagrams[start][3] & ~headers.SEALED == headers.LINEAR:
            return self._handle_rows(datagrams, start, tag, now)
        absorbed = self._cache.absorb(datagrams, start)
        if absorbed.end == start:
            raise Malformed("a bad data packet")
        if self._decoder and CONDUCT[self.phase].takes_blocks:
            try:
                self._decoder.take(absorbed, datagrams)
            except TransferError as error:
                self.fail(str(error))
        return absorbed.end, self._note_data(absorbed.transmissions, absorbed.largest + tag, now)

    def _handle_rows(
        self, datagrams: Sequence[Buffer], start: int, tag: int, now: float
    ) -> tuple[int, bool]:
        transmissions, rows = headers.unpack_rows(datagrams, start, self.offer.block_size)
        if self._linear and CONDUCT[self.phase].takes_blocks:
            try:
                self._linear.take(rows)
            except TransferError as error:
                self.fail(str(error))
        size = len(datagrams[start]) + tag
        return start + len(rows.seeds), self._note_data(transmissions, size, now)

    def _note_data(self, transmissions: Runs, largest: int, now: float) -> bool:
        """True if the newest packet so far is among them."""
        self._largest = max(self._largest, largest)
        self._feedback.note_data()
        note, highest = self._arrivals.note, self._arrivals.highest
        for first, count in transmissions:
            self._data_packets += count
            note(first, count, now)
        return self._arrivals.highest > highest

    def handle_beacon(self, packet: Packet, beacon: Beacon, size: int, now: float) -> bool:
        self._largest = max(self._largest, size)
        newest = self._arrivals.note(packet.seq, 1, now)
        if newest:
            self._feedback.follow(beacon)
            self._group_end, self.widest_gap = beacon.group_end, max(self.widest_gap, beacon.gap)
            if beacon.poll or self.id in beacon.ask or not self.running:
                self._feedback.answer(now)
        if self.phase == Phase.JOINING and self.id in beacon.welcome:
            self.phase, self.welcomed_at = Phase.PREPARING, now
            self._feedback.welcomed = True
        for receiver, code, detail in beacon.refuse:
            if receiver == self.id:
                self.fail(explain_refusal(code, detail))
                self.dismissed = True
                self.forgotten = code == Refusal.UNKNOWN
        if beacon.bye is not None:
            self.abandon(f"the sender stopped: {beacon.bye or 'it finished without this receiver'}")
        if beacon.bye is not None or (self.id in beacon.release and not self.running):
            self.dismissed = True
        return newest

    def stamp(self, arrival: Arrival, now: float) -> None:
        """Note the arrival of the newest packet. Replayed ones prove nothing about the sender."""
        self._drops += max(0, arrival.drops - self._newest.drops)
        self._newest, self.heard_at = arrival, now
        self.origin = arrival.origin
        if notable_drops(self._drops, self._arrivals.heard) and not self._told_drops:
            self._told_drops = True
            self._emit(Notice("socket_drops", f"this host {explain_drops(self._drops)}"))

    def fail(self, reason: str) -> None:
        if self.phase >= Phase.DONE:
            return
        self.phase, self._reason = Phase.FAILED, reason
        self._feedback.urge()
        self._release_store()
        self._emit(Failed(self.transfer.hex(), self.offer.name, self.origin[0], reason))

    def abandon(self, reason: str) -> None:
        """The sender is gone."""
        alone = CONDUCT[self.phase].alone
        if alone is Alone.CLOSE:
            self.closed = True
        elif alone is Alone.FAIL:
            self.fail(reason)

    def leave(self) -> None:
        """End without a word: another session of the transfer takes over, or it is not for us."""
        self._release_store()
        self.closed = True

    def report_hook(self, error: str) -> None:
        self.hook_running, self.hook_error = False, error
        self._feedback.urge()

    def advance(self, now: float) -> None:
        if self.store and self.running:
            try:
                self._follow_store(self.store, now)
            except TransferError as error:
                self.fail(str(error))
        silence, alone = now - self.heard_at, CONDUCT[self.phase].alone
        if alone is Alone.LINGER:
            self.closed |= self.dismissed or silence >= self._policy.linger
        elif silence >= self._policy.timeout and alone is not Alone.GO_ON:
            self.abandon(f"the sender was silent for {self._policy.timeout:g} s")
            self.closed = True
        elif self.phase == Phase.JOINING and self.heard_at - self._began > _UNHEARD_AFTER:
            self._warn_unheard()

    def _follow_store(self, store: Store, now: float) -> None:
        assert self._decoder
        if self._linear:
            self._linear.tend()
        self._busy = store.work(now)
        while store.notices:
            self._emit(store.notices.pop(0))
        if store.rejected != self._rejected:
            self._rejected = store.rejected
            self._decoder.distrust()
            if self._linear:
                self._linear.distrust(store.rejected_end)
        if store.stalled != self._stalled:
            self._note_stall(store.stalled)
        if store.accepted and not (self._announced or self.dry_run):
            self._announced = True
            self._emit(Started(self.transfer.hex(), self.offer.name, self.offer.size))
        self.phase = store.phase
        if (news := (store.revision, self._told_phase)) != self._news:
            self._news = news
            self._feedback.urge()
        if self._decoder.received:
            self._repair_wait.sample(now)
        if self.phase == Phase.DONE:
            self._complete(store, self._decoder.received * self.offer.block_size, now)
        else:
            self._show_progress(store, now)

    def _note_stall(self, disk: str) -> None:
        self._stalled = disk
        self._feedback.urge()
        if disk:
            self._told_drops = True  # they are the disk's doing
            self._emit(Notice("disk_stalled", f"this host {explain_stall(disk)}"))

    def _complete(self, store: Store, received: int, now: float) -> None:
        self._release_store()
        name, sender = self.offer.name, self.origin[0]
        if self.dry_run:
            self._emit(Notice("dry_run", f"{sender} compared {name}; nothing was changed"))
        elif store.accepted:
            self.hook_running, self._changed = self._policy.hooked, store.changed
            self._emit(
                Completed(
                    self.transfer.hex(),
                    name,
                    sender,
                    store.paths,
                    store.total_bytes,
                    received,
                    now - (self.welcomed_at or self._began),
                    changed=store.changed,
                    signer=store.signer,
                    repair_wait=self._repair_wait.mean(now),
                )
            )
        else:
            self._emit(Notice("nothing_wanted", f"nothing in {name} is wanted here"))

    def _show_progress(self, store: Store, now: float) -> None:
        shown_at, shown_bytes = self._progress
        if now - shown_at >= _PROGRESS_PERIOD and store.done_bytes != shown_bytes:
            self._progress = now, store.done_bytes
            rate = max(0, store.done_bytes - shown_bytes) * 8 / (now - shown_at)
            total = None if self.offer.end is None else store.total_bytes
            self._emit(Progress(self.transfer.hex(), store.done_bytes, total, rate))

    def _release_store(self) -> None:
        self._decoder, self._linear, self._busy = None, None, False
        self._cache = Cache(self.offer.block_size, 0)
        if self.store:
            self.store.close()

    def _warn_unheard(self) -> None:
        if not self._warned:
            self._warned = True
            host, port = self.origin[:2]
            message = (
                f"{host} is heard, but does not answer: feedback is not getting through. "
                f"Open UDP port {port} on {host}, and check the route to it"
            )
            self._emit(Notice("feedback_blocked", message))

    def _room(self) -> int:
        # The kernel charges a datagram its whole allocation, and frees a quarter of it late.
        charge = (1 << (self.offer.block_size + 500).bit_length()) + 256
        room = self.buffer_share * 3 // 4 // charge
        room, store = max(4, room), self.store
        if not store or not CONDUCT[self.phase].takes_blocks:
            return room
        disk = room if store.room is None else store.room
        return 0 if store.stalled or disk < min(room, _LEAST_DISK_ROOM) else min(room, disk)

    def _ack_due(self) -> float:
        return self._feedback.due(self._room(), self.running)

    def deadline(self, now: float) -> float:
        """A timeout is at most a report period late, which saves tracking each one."""
        return now if self._busy else min(self._ack_due(), now + REPORT_PERIOD)

    def poll_ack(self, now: float) -> bytes | None:
        if self.closed or now < self._ack_due():
            return None
        arrivals, hello = self._arrivals, self.welcomed_at is None
        room = self._room()
        ack = Ack(
            self._told_phase,
            arrivals.highest,
            self._newest.time - self._began + 1,  # the first packet arrived before `_began`
            now - self._newest.time,
            *arrivals.counts(now),
            self._drops,
            room,
            self._status(now) if self._feedback.acknowledge(room, now) else None,
            self._policy.name if hello else "",
            self._policy.place if hello else b"",
            self._reason,
            self.phase != Phase.DONE or self.accepted,
            marks=self._policy.marks,
            dry_run=self.dry_run,
            stalled=self._stalled if self.running else "",
            hook_running=self.hook_running,
            hook_error=self.hook_error,
            changed=self._changed,
        )
        self._acks += 1
        return headers.header(headers.ACK, self.session, self._acks) + self.id + pack_ack(ack)

    def _status(self, now: float) -> BlockStatus:
        store = self.store
        report, needs, progress = b"", b"", (0, 0, 0)
        if store:
            # A group is solved with all of its blocks, so the sender has to keep them.
            floor = self._linear.group_start(store.floor) if self._linear else store.floor
            progress = floor, store.done_bytes, store.total_bytes
        if store and CONDUCT[self.phase].takes_blocks:
            needs = store.needs
            room = self.offer.control_size - _ACK_FIELDS - len(needs)
            room -= MAX_DISK_NAME + 8 if self._stalled else 0
            counts = self._linear.counts(self._group_end) if self._linear else ()
            report = pack_report(store.blocks, self.offer, room, counts)
        settled = max(0, self._arrivals.settled(now))
        return BlockStatus(settled, report, *progress, self._data_packets, self._largest, needs)
