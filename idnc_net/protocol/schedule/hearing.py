"""Tells which receivers hear no data at all, as behind an MTU black hole."""

from bisect import bisect_right

from idnc_net.protocol.schedule.peer_state import Recipient

# Random loss, even of half, does not take this many in a row. An outage does, and then ends.
_DEAF_PACKETS = 32
# Such receivers are sent a few packets this often, to find out when they hear again.
_TRY_PERIOD = 0.05
# Many seconds of batches.
_KEPT = 4096


class Hearing:
    def __init__(self) -> None:
        self._seqs = [-1]
        self._totals = [0]  # data packets sent by each of `_seqs`
        self._tried_at = 0.0

    def sent(self, packets: int, last_seq: int) -> None:
        self._seqs.append(last_seq)
        self._totals.append(self._totals[-1] + packets)
        if len(self._seqs) > 2 * _KEPT:
            del self._seqs[:_KEPT], self._totals[:_KEPT]

    def hears(self, peer: Recipient) -> bool:
        state, heard = peer.state, peer.status.data_packets
        offered = self._totals[max(0, bisect_right(self._seqs, state.settled) - 1)]
        if state.heard is None:
            state.heard = heard, self._totals[-1]
        elif state.heard[0] != heard:
            state.heard = heard, offered
        return offered - state.heard[1] < _DEAF_PACKETS

    def take_try(self, now: float) -> bool:
        due = now - self._tried_at >= _TRY_PERIOD
        if due:
            self._tried_at = now
        return due
