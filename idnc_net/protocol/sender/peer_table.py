"""The receivers of one session, how it ended for each, and what they are yet to be told."""

import logging
from collections.abc import Callable
from itertools import islice

from idnc_net.events import Event, Finished, Notice
from idnc_net.protocol.rate.send_log import Departure
from idnc_net.protocol.sender.peer import Peer
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.explanations import explain_refusal
from idnc_net.protocol.wire.messages import Ack, Phase, Refusal

_log = logging.getLogger(__name__)
# Four times the largest group tested. Each costs the sender up to 100 KB.
MAX_RECEIVERS = 4096
# Receivers share this many ACKs a second. Joining adds a few, and the promise is 5,000.
_ACK_BUDGET = 3500
# An id's bytes in a beacon. A refusal takes twice as many.
ID_COST = headers.RECEIVER_ID_SIZE + 2


class PeerTable:
    def __init__(self, timeout: float, emit: Callable[[Event], None], began: float) -> None:
        self.peers: dict[bytes, Peer] = {}
        self.active: list[Peer] = []
        self.hooked: set[Peer] = set()  # verified, and still to say how their hooks ended
        self.expected = 0  # how many may be about to join
        self._urgent = False
        self._timeout = timeout
        self._emit = emit
        self._began = began
        self._to_answer: dict[bytes, Refusal | None] = {}

    @property
    def gap(self) -> float:
        """The least time between two ACKs of one receiver. Who awaits its release still talks."""
        talking = max(self.expected, len(self.active) + len(self.hooked), len(self._to_answer))
        return talking / _ACK_BUDGET

    @property
    def answers_waiting(self) -> bool:
        return bool(self._to_answer)

    @property
    def answers_urgent(self) -> bool:
        """A release can wait for the next beacon. One of its own would wake the whole group."""
        return self._urgent and bool(self._to_answer)

    def handle_stranger(self, receiver_id: bytes, refusal: Refusal | None) -> None:
        """Refuse, or for None release, a receiver that is not on the table."""
        if len(self._to_answer) < 2 * MAX_RECEIVERS:
            self._to_answer[receiver_id] = refusal
            self._urgent |= refusal is not None

    def add(self, peer: Peer) -> None:
        self.peers[peer.id] = peer
        self.active.append(peer)

    def remove(self, peer: Peer) -> None:
        del self.peers[peer.id]
        self._to_answer.pop(peer.id, None)
        self.hooked.discard(peer)
        if peer.ended_at is None:
            self.active.remove(peer)

    def handle_ack(self, peer: Peer, ack: Ack, departure: Departure | None, now: float) -> None:
        if peer.excused and not peer.refusal:
            return
        if peer.superseded and ack.phase == Phase.FINISHING:
            return  # a refusal would cut its commit short
        if peer.superseded and ack.phase == Phase.DONE:
            peer.refusal = None
        if peer.ended_at is not None and peer.phase < Phase.DONE and not peer.refusal:
            peer.ended_at = peer.reason = None  # given up for silence, and back after all
            self.active.append(peer)
        if peer.ended_at is None:
            peer.handle_ack(ack, departure, now)
            if ack.phase == Phase.DONE:
                peer.hook_running = ack.hook_running
                self.end(peer, None, now)
                if not ack.wanted:
                    self._emit(Notice("nothing_wanted", f"{peer} wanted nothing of this transfer"))
            elif ack.phase == Phase.FAILED:
                self.end(peer, ack.reason or "it gave no reason", now)
        peer.heard_at = now if peer.verified else peer.heard_at
        peer.hook_running = peer.verified and ack.hook_running
        peer.has_hook |= peer.hook_running or bool(ack.hook_error)
        if peer.hook_running:
            self.hooked.add(peer)
            self._to_answer[peer.id] = None  # a welcome: the copy is confirmed, the hook may start
            return
        self.hooked.discard(peer)
        if peer.verified and ack.hook_error and not peer.hook_failure:
            peer.hook_failure = ack.hook_error
            self._emit(Notice("hook_failed", f"{peer}: {ack.hook_error}"))
        if peer.ended_at is not None or ack.phase == Phase.JOINING:
            self._to_answer[peer.id] = None
            self._urgent |= ack.phase < Phase.DONE

    def end(self, peer: Peer, reason: str | None, now: float) -> None:
        _log.debug("%s has ended: %s", peer, reason or "verified")
        peer.ended_at, peer.reason = now, reason
        self.active.remove(peer)
        self._emit(Finished(peer.describe(self._began)))

    def refuse(self, peer: Peer, refusal: Refusal, detail: int, now: float) -> None:
        peer.refusal = refusal, detail
        self._to_answer[peer.id], self._urgent = None, True
        self.end(peer, explain_refusal(refusal, detail), now)

    def review(self, now: float) -> None:
        for peer in [peer for peer in self.active if now - peer.heard_at >= self._timeout]:
            self.end(peer, f"silent for {self._timeout:g} s", now)
        self.hooked = {peer for peer in self.hooked if now - peer.heard_at < self._timeout}

    def take_answers(
        self, size: int
    ) -> tuple[tuple[bytes, ...], tuple[bytes, ...], tuple[tuple[bytes, int, int], ...]]:
        """Whom to welcome, release and refuse in `size` bytes. Who misses it asks again."""
        welcome, release, refuse = [], [], []
        for receiver_id in list(islice(self._to_answer, size // ID_COST)):
            peer = self.peers.get(receiver_id)
            code = self._to_answer[receiver_id]
            refusal = peer.refusal if peer else code and (code, MAX_RECEIVERS)
            size -= ID_COST * (2 if refusal else 1)
            if size < 0:
                break
            del self._to_answer[receiver_id]
            if refusal:
                refuse.append((receiver_id, int(refusal[0]), refusal[1]))
            elif peer and (peer.ended_at is None or peer.hook_running):
                welcome.append(receiver_id)
            elif not peer or peer.phase >= Phase.DONE:
                release.append(receiver_id)
        self._urgent = self.answers_urgent
        return tuple(welcome), tuple(release), tuple(refuse)
