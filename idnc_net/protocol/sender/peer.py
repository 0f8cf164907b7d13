"""What a sender knows of one receiver."""

from idnc_net.events import COMPARING, READING_BACK, ReceiverStatus
from idnc_net.protocol.rate.path import Path
from idnc_net.protocol.rate.send_log import Departure
from idnc_net.protocol.schedule.peer_state import PeerState
from idnc_net.protocol.wire.messages import Ack, BlockStatus, Phase, Refusal

# Some drivers charge a datagram far more buffer than receivers reckon with. Drops reveal that.
_ROOM_CUT = 0.7
_MIN_ROOM_SHARE = 0.05
_ROOM_REGAIN = 0.002  # an ACK


class Peer:
    def __init__(self, receiver_id: bytes, ack: Ack, host: str, path: Path, now: float) -> None:
        self.id = receiver_id
        self.name = ack.name
        self.place = ack.place
        self.marks = ack.marks
        self.host = host
        self.hardware = b""  # its link-layer address, if it is the sender's neighbour
        self.machine = receiver_id  # shared by the peers that may be one machine
        self.claims: frozenset[str] = frozenset()  # its entries in the list of hosts
        self.dry_run = ack.dry_run
        self.unicast = False
        self.rejoined = False  # a later peer may be the same receiver
        self.excused = False  # too old for a dry run, or taken off the list: it has not failed
        self.can_skip = ack.can_skip
        self.has_hook = self.hook_running = False
        self.hook_failure: str | None = None
        self.path = path
        self.state = PeerState()
        self.ack = ack
        self.ack_number = -1
        self.status = BlockStatus(0, b"", 0, 0, 0, 0, 0)
        self.joined_at = self.heard_at = now
        self.ended_at: float | None = None
        self.reason: str | None = None
        self.refusal: tuple[Refusal, int] | None = None
        self.room_share = 1.0
        self.dropped_at = -1e9  # when its socket last overflowed
        self.straggler = False  # it has been named as one
        self._first_seq = ack.seq

    def __str__(self) -> str:
        return f"{self.name} ({self.host})"

    @property
    def phase(self) -> Phase:
        return self.ack.phase

    @property
    def verified(self) -> bool:
        return self.phase == Phase.DONE and self.reason is None and not self.dry_run

    @property
    def superseded(self) -> bool:
        return self.ack.superseded or self.refusal == (Refusal.SUPERSEDED, 0)

    @property
    def success(self) -> float:
        """The paper's q. The floor keeps a deaf receiver's weight finite."""
        return max(0.05, 1 - self.path.loss)

    def handle_ack(self, ack: Ack, departure: Departure | None, now: float) -> None:
        if ack.drops > self.ack.drops:
            self.room_share = max(_MIN_ROOM_SHARE, self.room_share * _ROOM_CUT)
            self.dropped_at = now
        else:
            self.room_share = min(1.0, self.room_share + _ROOM_REGAIN)
        self.ack, self.heard_at = ack, now
        if departure:
            self.path.observe(ack, departure, now)
        if ack.status:
            self.status = ack.status
            self.state.update(ack.status.settled, ack.status.report)
        elif ack.done_bytes is not None:
            self.status.done_bytes = ack.done_bytes

    def describe(self, began: float) -> ReceiverStatus:
        left = self.status.total_bytes - self.status.done_bytes
        checked = self.ack.checked_bytes if self.ended_at is None else 0
        checking = READING_BACK if self.phase == Phase.FINISHING else COMPARING
        return ReceiverStatus(
            self.name,
            self.host,
            self.verified,
            self.reason,
            max(0.0, 1 - self.ack.heard / max(1, self.ack.seq - self._first_seq + 1)),
            None if self.ended_at is None else self.ended_at - began,
            self.straggler,
            self.status.done_bytes,
            self.status.total_bytes,
            self.ack.wanted,
            written_only=self.ack.written_only,
            checking=checking if checked else None,
            checked_bytes=checked,
            hook_failure=self.hook_failure,
            unicast=self.unicast,
            superseded=self.superseded,
            hook_running=self.hook_running,
            would_delete=self.ack.would_delete,
            would_change=self.ack.would_change,
            changed=self.ack.changed if self.verified else None,
            needed_bytes=max(0, left) if self.dry_run and self.phase == Phase.DONE else 0,
        )
