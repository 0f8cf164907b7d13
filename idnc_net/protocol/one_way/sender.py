"""The one-way sender: rounds of passes at a fixed rate, with beacons between them."""

from dataclasses import replace
from math import ceil, inf, log
from random import Random
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from idnc_net.coding.gf256 import Matrix
from idnc_net.errors import TransferError
from idnc_net.events import Event, Progress, Started, Summary
from idnc_net.protocol.contracts.source import Source
from idnc_net.protocol.one_way import packets, parity
from idnc_net.protocol.one_way.cutter import Cutter, Loaded
from idnc_net.protocol.one_way.packets import Announcement
from idnc_net.protocol.one_way.passes import Pass, Seeds
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Burst

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer

# A receiver should hear a beacon within about this many packets that reach it.
_BEACON_PACKETS = 64
_BEACON_PERIOD = 0.2
# The first and the last beacon are repeated, until losing them all is this unlikely.
_BEACON_RISK, _LEAST_REPEATS = 1e-6, 5
_TICK = 0.001  # of timers
# A delay is made up for with a burst. Beyond this, a queue on the way would not hold it.
_CATCH_UP_SECONDS, _CATCH_UP_BYTES = 0.01, 400_000
_MAX_BURST = 512
_PROGRESS_PERIOD = 0.1


class OneWayPolicy(NamedTuple):
    rate: float  # bit/s, on the wire
    expected_loss: float
    rounds: int = 1  # 0: until stopped
    framing: int = 42  # bytes that the network adds to each datagram
    standing: bool = False  # after its rounds, it waits to be retired


class OneWaySender:
    def __init__(
        self,
        session: bytes,
        source: Source,
        policy: OneWayPolicy,
        random: Random,
        now: float,
        *,
        sealer: "Sealer | None" = None,
    ) -> None:
        """For a second round, the source must keep all of its blocks."""
        offer, loss = source.offer, policy.expected_loss
        self.summary: Summary | None = None
        self._session, self._source, self._policy, self._sealer = session, source, policy, sealer
        self._random, self._seeds = random, Seeds(random)
        self._bytes_per_second = policy.rate / 8
        self._cutter = Cutter(source, self._bytes_per_second, policy.rounds)
        risk = parity.STREAM_RISK
        if offer.size is not None:
            risk = parity.TRANSFER_RISK / packets.groups_for(1 + offer.size // offer.block_size)
        self._protection = parity.Protection(loss, risk)
        start = offer.data_start
        self._status = Announcement(offer, loss, 0, 0, start, start, policy.rounds == 1)
        self._repeats = max(_LEAST_REPEATS, ceil(log(_BEACON_RISK) / log(loss)) if loss else 0)
        self._beacons_owed = self._repeats
        self._beacon_spacing = self._until_beacon = ceil(_BEACON_PACKETS * (1 - loss))
        self._pass: Pass | None = None
        self._sending: Loaded | None = None
        self._next: Loaded | bool = False
        self._rounds = self._good_rounds = self._refused = 0
        self._send_error = ""  # why this round, or else the last one, was not sent whole
        self._spoiled = self._retired = False
        self._seq = self._wire_bytes = self._packets = self._blocks = self._polled = 0
        self._began = self._free_at = self._beacon_at = now
        self._progress = now, 0
        self._bursts: list[Burst] = []
        self._events: list[Event] = [Started(session.hex(), offer.name, offer.size)]

    def retire(self) -> None:
        """End as soon as one round has been sent."""
        self._retired = True

    def abort(self, reason: str, now: float) -> None:
        """End at once. A round that has been sent whole still counts."""
        self._end(reason, now, ok=self._good_rounds > 0)

    def handle_refused(self, cause: str) -> None:
        """The host would not send the last datagrams. Parity covers that only up to a point."""
        self._refused += self._polled
        if self._pass and self._refused > self._policy.expected_loss * self._pass.packets:
            self._spoiled, self._send_error = True, cause

    def poll_transmit(self, now: float) -> list[Burst]:
        before = self._packets
        self._status = replace(self._status, age=now - self._began)
        if not self.summary:
            try:
                self._advance(now)
            except TransferError as error:
                self._end(str(error), now, ok=False)
        self._polled = self._packets - before
        bursts, self._bursts = self._bursts, []
        return bursts

    def poll_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def deadline(self, now: float) -> float:
        if self._rested:
            return now + _BEACON_PERIOD
        if self._cutter.busy if self._next is False else not self._pass:
            return now
        if self._pass or self._beacons_owed:
            return max(self._free_at, now + _TICK / 2) if self._free_at > now else now
        beacon = max(self._free_at, self._beacon_at + _BEACON_PERIOD)
        return min(beacon, self._cutter.deadline)

    @property
    def _rested(self) -> bool:
        return self._rounds >= (self._policy.rounds or inf)

    def _advance(self, now: float) -> None:
        if self._pass and not self._pass.left:
            self._end_pass()
        if not self._rested:
            self._cutter.advance(now)
            if self._next is False:
                self._next = self._cutter.step(now, link_idle=not self._pass)
        if not self._pass and self._next is not False:
            following, self._next = self._next, False
            if isinstance(following, Loaded):
                self._begin_pass(following)
            else:
                self._end_round()
        ok = self._good_rounds > 0
        if (self._rested and not (self._policy.standing and ok)) or (
            self._retired and self._rounds
        ):
            self._end("" if ok else f"cannot send: {self._send_error}", now, ok)
        elif not self._rested:
            self._transmit(now)
            self._show_progress(now)

    def _begin_pass(self, loaded: Loaded) -> None:
        data, start = self._protection, self._source.offer.data_start
        stripes = [
            (name, blocks, data if name.first >= start else data.for_meta())
            for name, blocks in loaded.stripes
        ]
        self._pass, self._sending, self._refused = (
            Pass(stripes, self._seeds, self._random),
            loaded,
            0,
        )

    def _end_pass(self) -> None:
        assert self._pass and self._sending
        status, (meta, data) = self._status, self._sending.cut
        self._status = replace(
            status,
            passes=status.passes + 1,
            meta_end=max(status.meta_end, meta.stop),
            data_end=max(status.data_end, data.stop),
            position=data.stop,
        )
        self._blocks += 0 if self._rounds else self._pass.blocks
        self._pass = self._sending = None
        self._beacons_owed = 1

    def _end_round(self) -> None:
        self._rounds += 1
        self._good_rounds += not self._spoiled
        self._spoiled = False
        self._status = replace(self._status, whole=True)
        if not self._rested:
            last, start = self._rounds + 1 == self._policy.rounds, self._source.offer.data_start
            self._status = replace(self._status, last_round=last, position=start)
        elif self._good_rounds:
            self._say_bye("")

    def _transmit(self, now: float) -> None:
        catch_up = min(_CATCH_UP_SECONDS, 2 * _TICK + _CATCH_UP_BYTES / self._bytes_per_second)
        self._free_at = max(self._free_at, now - catch_up)
        size = packets.PAYLOAD_AT + self._source.offer.block_size + self._policy.framing
        limit = self._packets + _MAX_BURST
        while self._free_at <= now and self._packets < limit:
            silent = now - self._beacon_at >= _BEACON_PERIOD
            if self._beacons_owed or not self._until_beacon or silent:
                self._beacons_owed = max(0, self._beacons_owed - 1)
                self._beacon_at, self._until_beacon = now, self._beacon_spacing
                self._add_beacon()
            elif self._pass and self._pass.left:
                due = 1 + int((now - self._free_at) * self._bytes_per_second / size)
                bodies = self._pass.take(min(due, self._until_beacon))
                self._until_beacon -= len(bodies)
                self._add_stripe_packets(bodies)
            else:
                break

    def _add_beacon(self) -> None:
        header = headers.header(headers.ONE_WAY_BEACON, self._session, self._seq)
        datagram = header + packets.pack_announcement(self._status)
        self._add(Burst(datagram, len(datagram)), 1)

    def _add_stripe_packets(self, bodies: Matrix) -> None:
        count, split = len(bodies), headers.HEADER_SIZE - headers.NUMBER_SIZE
        rows = np.empty((count, headers.HEADER_SIZE + bodies.shape[1]), np.uint8)
        rows[:, :split] = np.frombuffer(
            headers.header(headers.STRIPE, self._session, 0)[:split], np.uint8
        )
        numbers = np.arange(self._seq, self._seq + count).astype(">u8").view(np.uint8)
        rows[:, split : headers.HEADER_SIZE] = numbers.reshape(count, 8)[:, -headers.NUMBER_SIZE :]
        rows[:, headers.HEADER_SIZE :] = bodies
        self._packets += count
        self._add(Burst(rows.reshape(-1).data, rows.shape[1]), count)

    def _add(self, burst: Burst, count: int) -> None:
        burst = self._sealer.seal(burst) if self._sealer else burst
        size = count * (burst.size + self._policy.framing)
        self._wire_bytes += size
        self._free_at += size / self._bytes_per_second
        self._seq += count
        self._bursts.append(burst)

    def _show_progress(self, now: float) -> None:
        shown_at, wire_bytes = self._progress
        if now - shown_at < _PROGRESS_PERIOD:
            return
        self._progress = now, self._wire_bytes
        source, start = self._source, self._source.offer.data_start
        sent = float(self._status.position - start)
        if self._pass and self._sending:
            sent += len(self._sending.cut.data) * (1 - self._pass.left / self._pass.packets)
        done = sent * source.size / max(1, source.data_ready - start)
        if not source.prepared and source.offer.end:  # how well the rest packs is unknown
            savings = source.savings()
            packed = max(1, source.data_ready - start) * source.offer.block_size
            saved = savings.zeros + savings.repeats + savings.compression
            done = min(done, sent * source.offer.block_size * (1 + saved / packed))
        rate = (self._wire_bytes - wire_bytes) * 8 / (now - shown_at)
        self._events.append(Progress(self._session.hex(), int(done), source.offer.size, rate))

    def _say_bye(self, reason: str) -> None:
        if self._status.bye is None:
            self._status = replace(self._status, bye=reason)
            for _ in range(self._repeats):
                self._add_beacon()

    def _end(self, reason: str, now: float, ok: bool) -> None:
        if self.summary:
            return
        self._say_bye(reason)
        self._cutter.close()
        savings = self._source.savings()
        self.summary = Summary(
            ok=ok,
            reason=None if ok else reason,
            name=self._source.offer.name,
            size=self._source.size,
            seconds=now - self._began,
            wire_bytes=self._wire_bytes,
            source_packets=self._blocks,
            repair_packets=self._packets - self._blocks,
            coded_packets=0,
            plain_repairs=0,
            fallbacks=0,
            ignored_datagrams=0,
            receivers=(),
            zero_bytes=savings.zeros,
            repeated_bytes=savings.repeats,
            compression_saved_bytes=savings.compression,
            confirmed=False,
            version=self._source.version,
        )
        self._events.append(self.summary)
