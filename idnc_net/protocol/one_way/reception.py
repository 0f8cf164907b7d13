"""One one-way transfer at one receiver, from its first beacon to its result."""

from collections.abc import Callable, Sequence
from struct import Struct

from idnc_net.errors import TransferError
from idnc_net.events import Completed, Event, Failed, Notice, Progress, Started
from idnc_net.protocol.contracts.store import Store
from idnc_net.protocol.one_way import packets
from idnc_net.protocol.one_way.collector import Collector
from idnc_net.protocol.one_way.packets import Announcement
from idnc_net.protocol.one_way.parity import BURST
from idnc_net.protocol.one_way.shortfall import LossMeter
from idnc_net.protocol.one_way.spool import Spool
from idnc_net.protocol.wire.explanations import explain_drops
from idnc_net.protocol.wire.headers import Buffer, Malformed
from idnc_net.protocol.wire.messages import Phase
from idnc_net.text.units import format_size

# What a stripe's packets share, the transmission number in two parts, the name, and the index.
_FIELDS = Struct(f"!12sHI{packets.NAME_SIZE}sI")
_PROGRESS_PERIOD = 0.1
# Timeouts, and a store that has come to want parked blocks, are noticed this often.
_TICK = 0.1
# Chance does not let this many beacons through, and none of the data packets between them.
_DEAF_BEACONS = 6
_NO_DATA = (
    "beacons arrive, but no data packets do: check the path's MTU, "
    "or send with a smaller --block-size"
)


class OneWayReception:
    def __init__(
        self,
        session: bytes,
        seq: int,
        status: Announcement,
        sender: str,
        spool: Spool,
        emit: Callable[[Event], None],
        now: float,
    ) -> None:
        self.session, self.offer, self.sender = session, status.offer, sender
        self.heard_at = self.began = now
        self.phase = Phase.PREPARING
        self.silent = False  # given up for silence alone, so its sender may come back
        self.meter = LossMeter(seq)
        self.drops = 0  # by this host's own socket
        self.collector = Collector(session, status.offer, spool)
        self.status = status
        self._emit = emit
        self._ending: str | None = None  # why nothing more will come; "" if all has been sent
        self._busy = True
        self._announced = self._check_gap = self._heard_data = self._told_no_data = False
        self._progress = now, 0

    @property
    def running(self) -> bool:
        return self.phase < Phase.DONE

    @property
    def accepted(self) -> bool:
        return self._announced

    @property
    def _deaf(self) -> bool:
        """More has gone by than any burst explains, and only the small packets have arrived."""
        meter = self.meter
        return not self._heard_data and meter.lost > BURST and meter.heard > _DEAF_BEACONS

    def handle_announcement(self, seq: int, status: Announcement, now: float) -> None:
        if status.offer != self.offer:
            raise Malformed("a session has changed its offer")
        self.meter.heard += 1
        if seq > self.meter.highest:
            self.meter.highest, self.heard_at = seq, now
        if self._deaf and not self._told_no_data:
            self._told_no_data = True
            self._emit(Notice("no_data", f"{self.offer.name}: {_NO_DATA}"))
        if status.passes < self.status.passes:
            return
        if status.passes > self.status.passes:
            self.meter.mark()
            self.collector.rest()
            self._check_gap = status.last_round and self.offer.end is None
        self.status, self._busy = status, True
        if status.bye is not None:
            self.end(status.bye and f"the sender stopped: {status.bye}")

    def handle_data(self, datagrams: Sequence[Buffer], start: int, now: float) -> int:
        """Take packets while they are of one stripe, and return where they end."""
        size, unpack, payload_at = self.offer.block_size, _FIELDS.unpack_from, packets.PAYLOAD_AT
        if len(datagrams[start]) != payload_at + size:
            raise Malformed("a packet of the wrong size")
        prefix, _, _, key, _ = unpack(datagrams[start])
        stripe = self.collector.stripe(key, now) if self.phase < Phase.FINISHING else None
        end, highest, useful = start, 0, False
        while end < len(datagrams) and len(datagram := datagrams[end]) == payload_at + size:
            its_prefix, high, low, its_key, index = unpack(datagram)
            if its_key != key or its_prefix != prefix:
                break
            if stripe and stripe.add(index, datagram[payload_at:]):
                useful = True
            highest = high << 32 | low
            end += 1
        self.meter.heard += end - start
        self._heard_data = True
        # A recording played in a loop brings nothing new, and must not keep a transfer alive.
        if useful or highest > self.meter.highest:
            self.meter.highest, self.heard_at = max(highest, self.meter.highest), now
        self._busy |= useful
        return end

    def end(self, why: str) -> None:
        """Nothing more will come. What has come is still put to use."""
        if self._ending is None:
            self._ending, self._busy = why, True

    def deadline(self, now: float) -> float:
        return now if self._busy else now + _TICK

    def advance(self, now: float, timeout: float) -> None:
        if now - self.heard_at >= timeout and self._ending is None:
            self.silent = True
            self.end(f"the sender was silent for {timeout:g} s")
        try:
            self._work(now)
        except TransferError as error:
            self.refuse(str(error))

    def refuse(self, reason: str) -> None:
        """The store will not have this transfer, or has no room for it."""
        self.collector.discard()
        self.fail(reason)

    def _work(self, now: float) -> None:
        collector, store, ending = self.collector, self.collector.store, self._ending is not None
        if ending:
            collector.rest()
        thorough = ending or self._check_gap
        self._busy = self.phase < Phase.FINISHING and collector.work(now, thorough)
        if not store:
            return
        revision = store.revision, store.phase, store.floor
        self._busy |= store.work(now) or revision != (store.revision, store.phase, store.floor)
        self._follow(store, now)
        if self._busy or store.working or self.phase >= Phase.FINISHING or not thorough:
            return
        if collector.work(now, thorough):  # the store's last step may have opened more blocks
            self._busy = True
        elif ending:
            self.fail(self._explain(self.status.data_end))
        elif collector.missing(self._lanes(self.status.position))[0]:
            # A stream may never end, and nothing after a gap can be used.
            self.fail(self._explain(self.status.position))
        else:
            self._check_gap = False

    def _follow(self, store: Store, now: float) -> None:
        session, name, (shown_at, shown_bytes) = self.session.hex(), self.offer.name, self._progress
        while store.notices:
            self._emit(store.notices.pop(0))
        if store.accepted and not self._announced:
            self._announced = True
            self._emit(Started(session, name, self.offer.size))
        self.phase = store.phase
        if self.phase == Phase.DONE:
            store.close()
            if not store.accepted:
                self._emit(Notice("nothing_wanted", f"nothing in {name} is wanted here"))
                return
            received = self.collector.delivered * self.offer.block_size
            result = store.paths, store.total_bytes, received, now - self.began
            self._emit(Completed(session, name, self.sender, *result, store.changed, store.signer))
        elif store.accepted and now - shown_at >= _PROGRESS_PERIOD:
            total = None if self.offer.end is None else store.total_bytes
            done = store.done_bytes + self.collector.waiting_blocks * self.offer.block_size
            done = done if total is None else min(done, total)
            if done > shown_bytes:
                self._progress = now, done
                self._emit(
                    Progress(session, done, total, (done - shown_bytes) * 8 / (now - shown_at))
                )

    def _lanes(self, data_end: int) -> list[range]:
        return [range(self.status.meta_end), range(self.offer.data_start, data_end)]

    def _explain(self, data_end: int) -> str:
        lanes, size, collector = self._lanes(data_end), self.offer.block_size, self.collector
        missing, unsent = collector.missing(lanes)
        unsent = unsent if self._ending and not self.status.whole else 0
        causes = [self._ending] if self._ending else []
        if collector.spool.problem:
            causes.append(collector.spool.problem)
        if collector.damaged:
            causes.append("some data failed its hash: the network or another sender damages it")
        if self._deaf:
            causes.append(_NO_DATA)
        elif missing:
            if self.meter.late:
                causes.append("this receiver began to listen late, and needs more --rounds")
            if self.drops > BURST:
                causes.append(f"this host {explain_drops(self.drops)}")
            if advice := self.meter.advice(self.status.expected_loss):
                causes.append(advice)
        cause = "; ".join(causes) or "more --rounds, or a higher --expect-loss, would have done"
        if not missing + unsent:
            return cause if causes else "the sender has ended, but what it sent is incomplete"
        if not self.status.whole:
            return f"at least {format_size((missing + unsent) * size)} is missing: {cause}"
        sent = format_size(sum(map(len, lanes)) * size)
        return f"{format_size(missing * size)} of the {sent} sent is missing: {cause}"

    def fail(self, reason: str) -> None:
        if self.running:
            self.phase = Phase.FAILED
            self.collector.save()
            if self.collector.store:
                self.collector.store.close()
            self._emit(Failed(self.session.hex(), self.offer.name, self.sender, reason))
