"""When a sender asks for reports, and whom.

It asks as soon as missing reports hold the sending up, and only those whose reports are missing. It
then waits as long as their last answers took. Polls that bring nothing come ever less often.
"""

from math import inf

from idnc_net.protocol.contracts.source import NEEDS_ALL
from idnc_net.protocol.rate.pacing import Pacer
from idnc_net.protocol.sender.peer import Peer
from idnc_net.protocol.sender.transmitter import Transmitter
from idnc_net.protocol.wire.messages import Phase
from idnc_net.protocol.wire.timers import ack_period

# The time that a receiver may take to answer a poll, beside the round trip and the ACK gap.
_SLACK = 0.008
# Even in a small group, polls that bring nothing slow down to one in this time.
_LONGEST_BACKOFF = 0.1
# Silence says less where polls and answers get lost, so polls slow down later, up to this far.
_LEAST_ANSWER_CHANCE = 0.25
# A slow source stops the sending again and again. Only so many polls in a row may follow from it,
# which is enough to get a manifest through heavy loss.
_SOURCE_POLLS = 8
# The slowest answer sets the wait, with this margin. This share of it outlasts a round of answers.
_MARGIN, _KEPT_A_ROUND = 1.25, 0.5


class Polling:
    def __init__(self, transmitter: Transmitter, pacer: Pacer[Peer]) -> None:
        self._transmitter = transmitter
        self._pacer = pacer
        self._polled_at = self._source_poll_at = -inf
        self._unsent = False  # the last poll is still in the outbox
        self._asked: set[Peer] = set()
        self._half_of_asked = 0
        self._answer_chance = 1.0
        self._slowest = 0.0  # of the recent answers

    def round_trip(self, gap: float) -> float:
        """How long answers take."""
        return max(self._pacer.rtt + 1.5 * gap + _SLACK, min(self._slowest, _LONGEST_BACKOFF))

    def note_report(self, peer: Peer, delay: float) -> None:
        """`delay` is since the newest packet that it had heard, so a lost poll adds nothing.

        Busy hosts answer late, and asking them again would make them busier still.
        """
        if peer in self._asked:
            self._asked.remove(peer)
            fading = _KEPT_A_ROUND ** (1 / max(1, len(self._pacer.pacing)))
            self._slowest = max(self._slowest * fading, delay * _MARGIN)

    def stamp(self, left_at: float) -> None:
        """The last pass's packets have left. Planning them may have taken a round trip."""
        if self._unsent:
            self._polled_at, self._unsent = left_at, False

    def due(self, gap: float) -> float:
        """Ask at once when stuck, then ever less often: a paused receiver's buffer is filling."""
        transmitter = self._transmitter
        since = transmitter.waiting_since
        if since is None or not self._pacer.pacing:
            return inf
        if self._polled_at >= since:
            waited = self._polled_at - since
            backoff = min(max(_LONGEST_BACKOFF, ack_period(gap)), waited * self._answer_chance / 2)
            due = self._polled_at + max(self.round_trip(gap), backoff)
        elif not transmitter.shut and transmitter.awaited():
            # While most answers to the last poll are still to come, they will bring more work.
            pending = len(self._asked) > self._half_of_asked
            due = max(since, self._polled_at + self.round_trip(gap)) if pending else since
        else:
            due = since + self.round_trip(gap)  # ACKs are on their way unasked
        if transmitter.needs_source:
            return max(due, self._source_poll_at) if self._awaited_by_source() else inf
        return due

    def _awaited_by_source(self) -> list[Peer]:
        """The source may be waiting to learn what these need, or that they know its new frames."""
        return [
            peer
            for peer in self._transmitter.awaited()
            if peer.phase < Phase.RECEIVING or peer.status.needs not in (b"", NEEDS_ALL)
        ]

    def poll(self, now: float) -> list[Peer]:
        """Who has answered is not asked again. With nobody awaited, anyone may have news."""
        self._polled_at, self._unsent = now, True
        if self._transmitter.needs_source:
            period = min(self._pacer.period, _LONGEST_BACKOFF)
            self._source_poll_at = max(self._source_poll_at, now - _SOURCE_POLLS * period) + period
            asked = self._awaited_by_source()
        else:
            asked = self._transmitter.awaited() or self._pacer.pacing
        self._asked, self._half_of_asked = set(asked), max(1, len(asked) // 2)
        success = min((peer.success for peer in asked), default=1.0)
        self._answer_chance = max(_LEAST_ANSWER_CHANCE, success**2)
        return asked
