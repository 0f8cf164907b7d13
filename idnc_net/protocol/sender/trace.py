"""Tells a tracer what one session sends, and what its receivers report."""

from collections.abc import Iterator, Sequence

import numpy as np

from idnc_net.protocol.blocks.blockmap import HAS, WANTS
from idnc_net.protocol.contracts.trace import Tracer
from idnc_net.protocol.schedule.repair import Work
from idnc_net.protocol.sender.peer import Peer
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.messages import Offer

# A packet's kind, its blocks, and the names of those whom it is meant for.
_Packet = tuple[str, list[int], list[str]]


class SenderTrace:
    def __init__(self, tracer: Tracer, session: bytes, offer: Offer) -> None:
        self._record = tracer.record
        self._session = session.hex()
        self._data_start, self._block_size = offer.data_start, offer.block_size

    def sent(
        self, work: Work, limit: int, seq: int, peers: Sequence[Peer], group: int, now: float
    ) -> None:
        """Call it just before the outbox takes up to `limit` packets off the work."""
        if len(work.rows):
            packets = self._rows(work.rows[:limit], peers, group)
        elif work.first_time:
            packets = self._new_blocks(work.plain[:limit], peers)
        else:
            packets = self._repairs(work, limit)
        for number, (kind, blocks, targets) in enumerate(packets, seq):
            self._record(
                now,
                "sent",
                session=self._session,
                seq=number,
                kind=kind,
                blocks=blocks,
                repair=not work.first_time,
                targets=sorted(targets),
                generation=work.generation,
                catalog=blocks[0] < self._data_start,
            )

    @staticmethod
    def _new_blocks(blocks: headers.Blocks, peers: Sequence[Peer]) -> Iterator[_Packet]:
        wanted = np.array([peer.state.report.states_at(blocks) == WANTS for peer in peers])
        for block, column in zip(blocks.tolist(), wanted.T.tolist(), strict=True):
            yield (
                "plain",
                [block],
                [p.name for p, wants in zip(peers, column, strict=True) if wants],
            )

    @staticmethod
    def _repairs(work: Work, limit: int) -> Iterator[_Packet]:
        """A block may be in two XORs of a batch, each for those who hold the rest of it."""
        served = [(peer, set(blocks.tolist())) for peer, blocks in work.served]
        for code in [*([block] for block in work.plain[:limit].tolist()), *work.coded][:limit]:
            blocks = np.array(code)
            targets = [
                peer.name
                for peer, gains in served
                if not gains.isdisjoint(code)
                and (peer.state.report.states_at(blocks) != HAS).sum() <= 1
            ]
            yield "xor" if code[1:] else "plain", code, targets

    def _rows(self, rows: headers.Rows, peers: Sequence[Peer], group: int) -> Iterator[_Packet]:
        for row in rows:
            datagram = bytes(headers.HEADER_SIZE) + row.tobytes()
            first, width, *_ = headers.unpack_rows([datagram], 0, self._block_size)[1]
            number = (first - self._data_start) // group
            targets = [peer.name for peer in peers if dict(peer.state.report.counts).get(number)]
            yield "linear", list(range(first, first + width)), targets

    def beacons(self, first_seq: int, end_seq: int, now: float) -> None:
        for seq in range(first_seq, end_seq):
            self._record(now, "beacon", session=self._session, seq=seq)

    def report(self, peer: Peer, cursor: int, now: float) -> None:
        """Its wants are counted among the blocks whose turn has come."""
        report = peer.state.report
        wants = report.wants(self._data_start, cursor, 1)[1] + sum(n for _, n in report.counts)
        seq = peer.state.settled
        self._record(now, "report", session=self._session, receiver=peer.name, seq=seq, wants=wants)
