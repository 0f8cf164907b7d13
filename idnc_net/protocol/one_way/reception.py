"""One one-way transfer at one receiver, from its first beacon to its result."""

from collections.abc import Callable, Sequence
from struct import Struct

from idnc_net.errors import TransferError
from idnc_net.events import Event, Notice
from idnc_net.protocol.one_way import packets
from idnc_net.protocol.one_way.collector import Collector
from idnc_net.protocol.one_way.packets import Announcement
from idnc_net.protocol.one_way.parity import BURST
from idnc_net.protocol.one_way.shortfall import LossMeter
from idnc_net.protocol.one_way.spool import PacketSpool
from idnc_net.protocol.receiver.arrivals import Arrivals
from idnc_net.protocol.receiver.follower import Delivered, End, Follower, TurnState
from idnc_net.protocol.wire.explanations import explain_drops
from idnc_net.protocol.wire.headers import Buffer, Malformed
from idnc_net.protocol.wire.messages import Phase
from idnc_net.text.units import format_size

# What a stripe's packets share, the transmission number in two parts, the name, and the index.
_FIELDS = Struct(f"!12sHI{packets.NAME_SIZE}sI")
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
        follower: Follower,
        seq: int,
        status: Announcement,
        spool: PacketSpool,
        emit: Callable[[Event], None],
    ) -> None:
        self.follower = follower
        self.silent = False  # given up for silence alone, so its sender may come back
        self.meter = LossMeter(seq)
        self.drops = 0  # by this host's own socket
        self.collector = Collector(follower.transfer, status.offer, spool)
        self.status = status
        self._offer = status.offer
        self._arrivals = Arrivals(seq)
        self._emit = emit
        self._ending: str | None = None  # why nothing more will come; "" if all has been sent
        self._busy = True
        self._check_gap = self._heard_data = self._told_no_data = False

    @property
    def _deaf(self) -> bool:
        """More has gone by than any burst explains, and only the small packets have arrived."""
        meter = self.meter
        return not self._heard_data and meter.lost > BURST and meter.heard > _DEAF_BEACONS

    def _note(self, seq: int, count: int, now: float) -> bool:
        """A run of packets ends with `seq`. True if that is the newest so far."""
        newest = self._arrivals.note(seq, 1, now)
        self.meter.heard += count
        self.meter.highest = self._arrivals.highest
        if newest:
            self.follower.heard_at = now
        return newest

    def handle_announcement(self, seq: int, status: Announcement, now: float) -> None:
        follower = self.follower
        if status.offer != self._offer:
            if not self._heard_data or follower.status.phase == Phase.JOINING:
                follower.leave()  # the first beacon may be the damaged one
            raise Malformed("a session has changed its offer")
        newest = self._note(seq, 1, now)
        if self._deaf and not self._told_no_data:
            self._told_no_data = True
            self._emit(Notice("no_data", f"{self._offer.name}: {_NO_DATA}"))
        if status.passes < self.status.passes and not newest:
            return
        if status.passes > self.status.passes:
            self.meter.mark()
            self.collector.rest()
            self._check_gap = status.last_round and self._offer.end is None
        self.status, self._busy = status, True
        if status.bye is not None:
            follower.all_sent = not status.bye
            self._end(status.bye and f"the sender stopped: {status.bye}")
        elif follower.turn is TurnState.RETURNED:  # the next beacon is joined anew
            follower.leave()

    def handle_data(self, datagrams: Sequence[Buffer], start: int, now: float) -> int:
        """Take packets while they are of one stripe, and return where they end."""
        size, unpack, payload_at = self._offer.block_size, _FIELDS.unpack_from, packets.PAYLOAD_AT
        if len(datagrams[start]) != payload_at + size:
            raise Malformed("a packet of the wrong size")
        prefix, _, _, key, _ = unpack(datagrams[start])
        wanted = self.follower.phase < Phase.FINISHING
        stripe = self.collector.stripe(key, now) if wanted else None
        end, highest, useful = start, 0, False
        while end < len(datagrams) and len(datagram := datagrams[end]) == payload_at + size:
            its_prefix, high, low, its_key, index = unpack(datagram)
            if its_key != key or its_prefix != prefix:
                break
            if stripe and stripe.add(index, datagram[payload_at:]):
                useful = True
            highest = high << 32 | low
            end += 1
        self._note(highest, end - start, now)
        self._heard_data = True
        # A recording played in a loop brings nothing new, and must not keep a transfer alive.
        if useful:
            self.follower.heard_at, self._busy = now, True
        return end

    def _end(self, why: str) -> None:
        """Nothing more will come. What has come is still put to use."""
        if self._ending is None:
            self._ending, self._busy = why, True

    def deadline(self, now: float) -> float:
        return now if self._busy or self.follower.busy else now + _TICK

    def advance(self, now: float, timeout: float) -> None:
        follower, collector = self.follower, self.collector
        if now - follower.heard_at >= timeout and self._ending is None:
            self.silent = True
            self._end(f"the sender was silent for {timeout:g} s")
        if self._ending is not None:
            collector.rest()
        collector.store = follower.store
        try:
            shortfall = self._work(now)
        except TransferError as error:
            follower.handle_error(error)
        if follower.end is End.FAILED:  # the store will not have it, or has no room for it
            collector.discard()
        elif not follower.end and shortfall:
            follower.interrupt(shortfall)

    def _work(self, now: float) -> str:
        """Says what is missing, once it is certain that the copy cannot be completed."""
        follower, collector, size = self.follower, self.collector, self._offer.block_size
        before, thorough = follower.status, self._ending is not None or self._check_gap
        self._busy = before.phase < Phase.FINISHING and collector.work(now, thorough)
        delivered = Delivered(collector.delivered * size, collector.waiting_blocks * size)
        news, status = follower.work(delivered, now), follower.status
        self._busy |= bool(news) or (status.phase, status.floor) != (before.phase, before.floor)
        if follower.turn is TurnState.RETURNED and self._ending is not None:
            return self._ending or "it gave way to a later transfer, which has failed"
        if not (thorough and follower.takes_blocks) or follower.waits_for_turn:
            return ""
        if self._busy or follower.busy or status.working:
            return ""
        if collector.work(now, thorough):  # the store's last step may have opened more blocks
            self._busy = True
        elif self._ending is not None:
            return self._explain(self.status.data_end)
        elif collector.missing(self._lanes(self.status.position))[0]:
            # A stream may never end, and nothing after a gap can be used.
            return self._explain(self.status.position)
        else:
            self._check_gap = False
        return ""

    def _lanes(self, data_end: int) -> list[range]:
        return [range(self.status.meta_end), range(self._offer.data_start, data_end)]

    def _explain(self, data_end: int) -> str:
        lanes, size, collector = self._lanes(data_end), self._offer.block_size, self.collector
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
