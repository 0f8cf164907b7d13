"""Numbers, builds, seals and accounts for the sender's datagrams."""

from typing import TYPE_CHECKING

import numpy as np

from idnc_net.protocol.contracts.source import Source
from idnc_net.protocol.rate.send_log import Departure, SendLog
from idnc_net.protocol.schedule.repair import Work
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Blocks, Buffer, Burst, joined
from idnc_net.protocol.wire.messages import Beacon, pack_beacon
from idnc_net.protocol.wire.xor_packets import pack_xors

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer


class Outbox:
    def __init__(
        self, session: bytes, source: Source, sealer: "Sealer | None", framing: int, seq: int
    ) -> None:
        self.seq = seq  # the next transmission number
        self.log = SendLog()
        self.wire_bytes = self.pauses = 0
        self.source_packets = self.repair_packets = self.coded_packets = self.plain_repairs = 0
        self._session = session
        self._source = source
        self._sealer = sealer
        self._framing = framing
        self._bursts: list[Burst] = []
        self._unstamped: list[tuple[int, int, int, int]] = []

    def add_beacon(self, beacon: Beacon, size: int = 0, copies: int = 1) -> None:
        """With `size`, the datagram is padded to it."""
        around = headers.HEADER_SIZE + (headers.TAG_SIZE if self._sealer else 0)
        body = pack_beacon(beacon, max(0, size - around))
        kind = headers.BEACON if beacon.offer.format == 1 else headers.LATER_BEACON
        numbers = range(self.seq, self.seq + copies)
        datagrams = [headers.header(kind, self._session, seq) + body for seq in numbers]
        self._add(Burst(b"".join(datagrams), len(datagrams[0])), copies)

    def add_work(self, work: Work, limit: int) -> int:
        """Take up to `limit` packets off the work, and return how many."""
        plain, work.plain = work.plain[:limit], work.plain[limit:]
        coded = work.coded[: limit - len(plain)]
        del work.coded[: len(coded)]
        rows, work.rows = work.rows[:limit], work.rows[limit:]  # such work has nothing else
        if len(rows):
            self._add(headers.pack_linear(self._session, self.seq, rows), len(rows))
        if len(plain):
            self._add(
                headers.pack_data(
                    self._session, self.seq, plain, self._read(plain, work.first_time)
                ),
                len(plain),
            )
        if coded:
            self._add(self._pack_xors(coded), len(coded))
        if work.first_time:
            self.source_packets += len(plain)
        else:
            self.repair_packets += len(plain) + len(coded) + len(rows)
        self.coded_packets += len(coded) + len(rows)
        self.plain_repairs += work.repaired
        work.repaired = 0
        return len(plain) + len(coded) + len(rows)

    def _pack_xors(self, codes: list[list[int]]) -> Burst:
        source, size = self._source, self._source.offer.block_size
        stretches = source.in_memory(min(codes)[0], max(code[-1] for code in codes) + 1)
        return pack_xors(self._session, self.seq, codes, size, stretches, source.read)

    def _read(self, blocks: Blocks, ascending: bool) -> Buffer:
        first = int(blocks[0])
        if ascending and int(blocks[-1]) - first == len(blocks) - 1:
            return self._source.read(first, len(blocks))
        starts = [0, *(np.flatnonzero(blocks[1:] != blocks[:-1] + 1) + 1).tolist()]
        parts = [
            self._source.read(int(blocks[start]), end - start)
            for start, end in zip(starts, [*starts[1:], len(blocks)], strict=True)
        ]
        return joined(parts)

    def _add(self, burst: Burst, count: int) -> None:
        if self._sealer:
            burst = self._sealer.seal(burst)
        size = burst.size + self._framing
        self.wire_bytes += count * size
        self._bursts.append(burst)
        self._unstamped.append((self.seq, count, size, self.wire_bytes))
        self.seq += count

    def take(self) -> list[Burst]:
        bursts, self._bursts = self._bursts, []
        return bursts

    def stamp(self, before: float, after: float) -> None:
        for first, count, size, wire_bytes in self._unstamped:
            self.log.add(first, count, size, Departure(before, after, wire_bytes, self.pauses))
        self._unstamped.clear()
