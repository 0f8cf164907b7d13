"""Tells a tracer what a receiver loses, hears, decodes and reports.

The decoders know nothing of it. While it is on they get one packet at a time, and a block counts as
decoded by a packet if it was missing before and is held after.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

from idnc_net.coding.linear import MAX_WIDTH
from idnc_net.protocol.blocks.blockmap import HAS, WANTS, BlockMap
from idnc_net.protocol.contracts.trace import Tracer
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.messages import BlockStatus, Offer
from idnc_net.protocol.wire.report import MAX_COUNTS, Report

T = TypeVar("T")

# A longer gap is an outage or a forged number, and only its end is listed.
_LONGEST_GAP = 4096
# As many as a receiver is in at a time. The oldest is forgotten.
_KEPT_SESSIONS = 64


class LossTrace:
    """Follows each session from its first data packet on."""

    def __init__(self, tracer: Tracer) -> None:
        self._record = tracer.record
        self._highest: dict[bytes, int] = {}

    def arrived(self, datagrams: Sequence[Buffer], survivors: Sequence[int], now: float) -> None:
        kept = set(survivors)
        for place, datagram in enumerate(datagrams):
            if headers.version_of(datagram) != headers.VERSION:
                continue
            _, session, seq, _ = headers.parse(datagram)
            data = headers.carries_data(datagram)
            if not data and session not in self._highest:
                continue
            highest = self._highest.pop(session, seq)
            self._highest[session] = max(highest, seq)
            if len(self._highest) > _KEPT_SESSIONS:
                del self._highest[next(iter(self._highest))]
            for missed in range(max(highest + 1, seq - _LONGEST_GAP), seq):
                self._record(now, "lost", session=session.hex(), seq=missed, cause="network")
            if data and place not in kept:
                self._record(now, "lost", session=session.hex(), seq=seq, cause="injected")


class ReceptionTrace:
    def __init__(self, tracer: Tracer, session: bytes, offer: Offer) -> None:
        self._record = tracer.record
        self._session, self._offer = session.hex(), offer
        self._seq = 0  # of the last data packet
        self._edge = offer.data_start  # just past the newest block that a packet has named
        self._groups: dict[int, bytearray] = {}  # the states of those whose rows wait to be solved

    def _describe(self, datagram: Buffer) -> tuple[str, Sequence[int]]:
        kind, _, self._seq, body = headers.parse(datagram)
        if kind & ~headers.SEALED == headers.DATA:
            return "plain", [int.from_bytes(body[: headers.NUMBER_SIZE])]
        if kind & ~headers.SEALED == headers.CODED:
            return "xor", headers.unpack_names(body[: -self._offer.block_size])
        first, width, *_ = headers.unpack_rows([datagram], 0, self._offer.block_size)[1]
        return "linear", range(first, first + min(width, MAX_WIDTH))

    def take(
        self, datagram: Buffer, blocks: BlockMap | None, decode: Callable[[], T], now: float
    ) -> T:
        """Around `decode`, which takes this one packet. Either may raise Malformed."""
        kind, names = self._describe(datagram)
        before = bytearray()
        if blocks and kind == "linear":
            before = bytearray(blocks.states(names[0], len(names))) if names else before
        elif blocks:
            before = bytearray(map(blocks.get, names))
        taken = decode()
        self._record(now, "heard", session=self._session, seq=self._seq, kind=kind, blocks=[*names])
        if not blocks or not names:
            return taken
        self._edge = max(self._edge, names[-1] + 1)
        if kind == "linear":
            self._groups[names[0]] = before
            if len(self._groups) > MAX_COUNTS:
                del self._groups[next(iter(self._groups))]
            self._review_group(names[0], blocks, now)
            return taken
        for block, state in zip(names, before, strict=True):
            if state != HAS and blocks.get(block) == HAS:
                self._decoded(block, state, now)
                for first, states in self._groups.items():
                    if first <= block < first + len(states):
                        states[block - first] = HAS
        return taken

    def review(self, blocks: BlockMap, now: float) -> None:
        """A block from another packet may have let the waiting rows be solved."""
        for first in list(self._groups):
            self._review_group(first, blocks, now)

    def _review_group(self, first: int, blocks: BlockMap, now: float) -> None:
        before = self._groups[first]
        after = self._groups[first] = bytearray(blocks.states(first, len(before)))
        if after != before:
            for column, (old, new) in enumerate(zip(before, after, strict=True)):
                if old != HAS and new == HAS:
                    self._decoded(first + column, old, now)
        if WANTS not in after:
            del self._groups[first]

    def _decoded(self, block: int, state: int, now: float) -> None:
        wanted = state == WANTS
        self._record(
            now, "decoded", session=self._session, block=block, seq=self._seq, wanted=wanted
        )

    def report(self, status: BlockStatus, now: float) -> None:
        report = Report(status.report or None)
        wants = report.wants(self._offer.data_start, self._edge, 1)[1]
        wants += sum(lacking for _, lacking in report.counts)
        self._record(now, "report", session=self._session, seq=status.settled, wants=wants)
