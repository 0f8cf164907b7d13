"""What a reception's ACKs say, and the counts that they need."""

from collections.abc import Callable
from dataclasses import dataclass

from idnc_net.events import Event, Notice
from idnc_net.protocol.contracts.datagrams import Arrival
from idnc_net.protocol.receiver.arrivals import Arrivals
from idnc_net.protocol.receiver.decoders import Decoders
from idnc_net.protocol.receiver.follower import Follower, TurnState
from idnc_net.protocol.wire.explanations import explain_drops, notable_drops
from idnc_net.protocol.wire.messages import MAX_DISK_NAME, Ack, BlockStatus, Phase

# What an ACK needs beside its report.
_ACK_FIELDS = 150
# Less room on a disk is reported as none, or the sender would feed it a packet for each ACK.
_LEAST_DISK_ROOM = 32


@dataclass(frozen=True)
class Hello:
    """How a receiver introduces itself. The fields are those of an Ack."""

    name: str
    place: bytes
    marks: tuple[bytes, ...] = ()
    can_skip: bool = True


class AckWriter:
    def __init__(
        self, follower: Follower, seq: int, arrival: Arrival, emit: Callable[[Event], None]
    ) -> None:
        self.arrivals = Arrivals(seq)
        self.newest = arrival
        self.buffer_share = 0  # bytes of the socket's buffer that this transfer may fill
        self.data_packets = self.largest = 0
        self._follower = follower
        self._emit = emit
        self._drops = 0
        self._drops_explained = False

    def stamp(self, arrival: Arrival) -> None:
        """Note the arrival of the newest packet."""
        self._drops += max(0, arrival.drops - self.newest.drops)
        self.newest = arrival
        self._drops_explained |= bool(self._follower.status.stalled)  # by the disk's own notice
        if notable_drops(self._drops, self.arrivals.heard) and not self._drops_explained:
            self._drops_explained = True
            self._emit(Notice("socket_drops", f"this host {explain_drops(self._drops)}"))

    @property
    def phase(self) -> Phase:
        """A sender leaves a finishing receiver alone, which suits one that only has to write."""
        follower = self._follower
        writing = follower.phase == Phase.RECEIVING and follower.status.has_all_blocks
        return Phase.FINISHING if writing else follower.phase

    def room(self) -> int:
        follower, status = self._follower, self._follower.status
        # The kernel charges a datagram its whole allocation, and frees a quarter of it late.
        charge = (1 << (follower.offer.block_size + 500).bit_length()) + 256
        room = max(4, self.buffer_share * 3 // 4 // charge)
        if not follower.takes_blocks:
            return 0 if follower.running and follower.turn is TurnState.YIELDED else room
        disk = room if status.room is None else status.room
        return 0 if status.stalled or disk < min(room, _LEAST_DISK_ROOM) else min(room, disk)

    def write(self, hello: Hello | None, now: float) -> Ack:
        follower, status = self._follower, self._follower.status
        done = follower.phase == Phase.DONE
        ack = Ack(
            self.phase,
            self.arrivals.highest,
            self.newest.time - follower.joined_at + 1,  # the first packet arrived before the join
            now - self.newest.time,
            *self.arrivals.counts(now),
            self._drops,
            self.room(),
            reason=follower.reason,
            wanted=not done or status.accepted,
            dry_run=follower.dry_run,
            stalled=status.stalled if follower.running else "",
            changed=status.changed if follower.completed else None,
            superseded=follower.superseded,
        )
        if follower.running:
            ack.checked_bytes = status.checking[1]
        if done:
            ack.written_only = not status.verified
            ack.would_delete, ack.would_change = status.would_delete, status.would_change
        if hello:
            ack.name, ack.place = hello.name, hello.place
            ack.marks, ack.can_skip = hello.marks, hello.can_skip
        return ack

    def block_status(self, decoders: Decoders, group_end: int, now: float) -> BlockStatus | None:
        follower, status = self._follower, self._follower.status
        report = needs = b""
        if follower.takes_blocks:
            needs = status.needs
            room = follower.offer.control_size - _ACK_FIELDS - len(needs)
            report = decoders.report(room - (MAX_DISK_NAME + 8 if status.stalled else 0), group_end)
        elif follower.running and not follower.store:
            return None  # it has yielded its turn, and the last report stands
        progress = decoders.floor(status.floor), status.done_bytes, status.total_bytes
        settled = max(0, self.arrivals.settled(now))
        return BlockStatus(settled, report, *progress, self.data_packets, self.largest, needs)
