"""The sender's diagnoses: who is slow, who drops its own packets, who hears no full ones."""

from collections.abc import Callable
from dataclasses import dataclass, field

from idnc_net.events import Event, Notice
from idnc_net.protocol.rate.pacing import Pacer
from idnc_net.protocol.sender.peer import Peer
from idnc_net.protocol.sender.peer_table import PeerTable
from idnc_net.protocol.wire.explanations import explain_drops, explain_stall, notable_drops
from idnc_net.protocol.wire.messages import Phase, Refusal

# Shorter spells outside the pace happen while every path finds its limit.
_NAME_AFTER = 0.5
# No data packet out of this many, while beacons get through, is not chance.
_DEAF_PACKETS = 16
_PROBE_AFTER = 1.0
# Each round of probes narrows the largest size that arrives eightfold, loss permitting.
_PROBES = 8
_PROBE_PERIOD, _PROBING_SECONDS = 0.2, 3.0


@dataclass
class _History:
    data_heard: int
    data_sent: int
    since: float
    tested_by: int | None = None  # only a report that covers this transmission can show deafness
    probed_since: float | None = None
    told: set[str] = field(default_factory=set)

    def restart(self, data_heard: int, data_sent: int, now: float) -> None:
        self.data_heard, self.data_sent, self.since = data_heard, data_sent, now
        self.tested_by = self.probed_since = None


class Diagnosis:
    def __init__(
        self, table: PeerTable, pacer: Pacer[Peer], full_size: int, emit: Callable[[Event], None]
    ) -> None:
        self._peers = table
        self._pacer = pacer
        self._full_size = full_size
        self._emit = emit
        self._probes_due = 0.0
        self._stalled: set[Peer] = set()  # already named
        self._histories: dict[Peer, _History] = {}

    def deaf(self, peer: Peer) -> bool:
        return peer in self._histories and self._histories[peer].probed_since is not None

    def poll_probes(self, now: float) -> list[int]:
        """Datagram sizes to try, between what a deaf receiver has heard and a full packet."""
        if now < self._probes_due:
            return []
        self._probes_due = now + _PROBE_PERIOD
        heard = [peer.status.largest for peer in self._histories if self.deaf(peer)]
        sizes = set()
        for low in sorted(set(heard))[:2]:
            for shift in (0, 3, 6):
                step = max(1, (self._full_size - low) >> shift + 3)
                sizes |= {low + step * (index + 1) for index in range(_PROBES)}
        return sorted(size for size in sizes if size <= self._full_size)

    def review(self, peers: list[Peer], data_sent: int, seq: int, now: float) -> None:
        """`peers` are those that need blocks. A disk may also stall after the last of them."""
        self._stalled &= set(self._peers.active)
        for peer in self._peers.active:
            if peer.ack.stalled and peer not in self._stalled:
                self._stalled.add(peer)
                self._emit(Notice("disk_stalled", f"{peer} {explain_stall(peer.ack.stalled)}"))
        self._histories = {
            peer: self._histories.get(peer) or _History(0, data_sent, now) for peer in peers
        }
        for peer in peers:
            if peer.ack.stalled:  # the disk explains both
                self._histories[peer].told |= {"straggler", "socket_drops"}
            left_out = self._pacer.left_out_for(peer, now)
            if left_out > _NAME_AFTER + 4 * self._pacer.period and not peer.rejoined:
                peer.straggler = True
                advice = "it will be served after the others (--in-step waits for it)"
                problem = f"is far slower than the group: {advice}"
                if self._pacer.silent(peer, now):
                    problem = "has gone silent, and the others go on without it"
                self._tell(peer, "straggler", f"{peer} {problem}")
            if notable_drops(peer.ack.drops, peer.ack.heard):
                self._tell(peer, "socket_drops", f"{peer} {explain_drops(peer.ack.drops)}")
            self._check_hearing(peer, data_sent, seq, now)

    def _tell(self, peer: Peer, code: str, message: str) -> None:
        if code not in self._histories[peer].told:
            self._histories[peer].told.add(code)
            self._emit(Notice(code, message))

    def _check_hearing(self, peer: Peer, data_sent: int, seq: int, now: float) -> None:
        history, heard = self._histories[peer], peer.status.data_packets
        silent = now - peer.heard_at > _PROBE_AFTER + self._pacer.period
        if heard != history.data_heard or silent or peer.phase == Phase.JOINING:
            history.restart(heard, data_sent, now)
        elif history.tested_by is None:
            if data_sent - history.data_sent >= _DEAF_PACKETS:
                history.tested_by = seq
        elif history.probed_since is None:
            if peer.status.settled >= history.tested_by and now - history.since > _PROBE_AFTER:
                history.probed_since = now
        elif now - history.probed_since > _PROBING_SECONDS + 8 * self._peers.gap:
            history.restart(heard, data_sent, now)
            if peer.status.largest < self._full_size - 2:
                self._peers.refuse(peer, Refusal.MTU, peer.status.largest, now)
                self._tell(peer, "mtu", f"{peer}: {peer.reason}")
            elif "deaf" in history.told:
                self._peers.refuse(peer, Refusal.DEAF, 0, now)
            else:
                history.told.add("deaf")  # full-size probes arrive: give the data one more chance
