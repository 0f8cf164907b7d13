"""A session's beacons: when the next is due, and what it carries.

A beacon lets late receivers join, shows the others that the sender lives, answers those who have
spoken, and asks those whose reports are missing. Each one wakes every host of the group.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

from idnc_net.protocol.sender.context import TransferContext
from idnc_net.protocol.sender.outbox import Outbox
from idnc_net.protocol.sender.peer import Peer
from idnc_net.protocol.sender.peer_table import ID_COST, PeerTable
from idnc_net.protocol.wire.messages import Beacon, Offer

_PERIOD = 0.1
# Data shows life too, and each beacon in its midst costs every host of a large group a batch.
_STEADY_PERIOD = 0.25
# A session for old receivers mostly has none, so once the transfer runs it calls less often.
_IDLE_FALLBACK_PERIOD = 0.5
# In its first second a session calls more often, so that a lossy receiver is not left out.
_CALL_PERIOD, _CALL_SECONDS = 0.025, 1.0
# Answers to receivers are gathered for at least this long into one beacon.
_ANSWER_DELAY = 0.001
# Whoever finds no answer in a beacon asks again, so answers that do not fit one go in more at once.
_MORE_ANSWER_BEACONS = 3
# Nobody confirms the last beacon, so it is repeated. Who misses all times out a little later.
_BYE_COPIES = 4
# What a beacon needs beside its lists of receivers.
_FIELDS = 340


class Beacons:
    def __init__(
        self,
        session_id: bytes,
        context: TransferContext,
        offer: Offer,
        table: PeerTable,
        outbox: Outbox,
        now: float,
        *,
        fallback: bool,
    ) -> None:
        policy = context.policy
        self._context, self._table, self._outbox = context, table, outbox
        self._began, self._sent_at = now, -inf
        self._room = offer.control_size - _FIELDS
        self._beacon = Beacon(
            offer,
            transfer=b"" if session_id == context.id else context.id,
            fallback=fallback,
            dry_run=policy.dry_run,
            serial=context.serial,
            awaits_hooks=policy.standing or policy.wait_hooks is not None,
        )

    def due(self, *, steady: bool) -> float:
        """`steady` while data flows to a group that sends rare ACKs."""
        table, started = self._table, self._context.started_at is not None
        if table.answers_urgent:
            return self._sent_at + min(_CALL_PERIOD, max(_ANSWER_DELAY, table.gap / 2))
        if not started and self._sent_at - self._began < _CALL_SECONDS:
            return self._sent_at + _CALL_PERIOD
        if self._beacon.fallback and started and not table.active:
            return self._sent_at + _IDLE_FALLBACK_PERIOD
        return self._sent_at + (_STEADY_PERIOD if steady else _PERIOD)

    def _dated(self, now: float) -> Beacon:
        context = self._context
        return replace(self._beacon, age=now - context.listed_at, roster=context.policy.roster)

    def send(
        self,
        now: float,
        awaited: Sequence[Peer],
        probes: Sequence[int],
        period: float,
        groups: tuple[int, int],
    ) -> None:
        """`probes` are sizes for padded copies. The last two arguments are fields of a Beacon."""
        table, outbox = self._table, self._outbox
        plain = replace(
            self._dated(now), gap=table.gap, period=period, group=groups[0], group_end=groups[1]
        )
        for size in probes:
            outbox.add_beacon(plain, size)
        few = len(awaited) * ID_COST <= self._room // 2
        ask = tuple(peer.id for peer in awaited) if few else ()
        outbox.add_beacon(self._answering(replace(plain, poll=not few, ask=ask)))
        for _ in range(_MORE_ANSWER_BEACONS):
            if table.answers_waiting:
                outbox.add_beacon(self._answering(plain))
        self._sent_at = now

    def _answering(self, beacon: Beacon) -> Beacon:
        welcome, release, refuse = self._table.take_answers(self._room - len(beacon.ask) * ID_COST)
        return replace(beacon, welcome=welcome, release=release, refuse=refuse)

    def say_goodbye(self, reason: str | None, now: float) -> None:
        plain, (*_, refuse) = self._dated(now), self._table.take_answers(self._room)
        if refuse:  # that explains more than the goodbye does, so it goes first
            self._outbox.add_beacon(replace(plain, refuse=refuse), copies=_BYE_COPIES)
        bye = replace(plain, bye=reason or "", superseded=self._context.superseded)
        self._outbox.add_beacon(bye, copies=_BYE_COPIES)
