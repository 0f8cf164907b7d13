"""What the sessions of one transfer share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from idnc_net.coding.schedulers import Scheduler
from idnc_net.events import Event
from idnc_net.protocol.contracts.trace import Tracer
from idnc_net.protocol.sender.census import Census
from idnc_net.protocol.sender.content import Route
from idnc_net.protocol.sender.peer import Peer
from idnc_net.protocol.sender.policy import SenderPolicy

if TYPE_CHECKING:
    from idnc_net.protocol.wire.sealing import Sealer


@dataclass(eq=False)
class TransferContext:
    """The Transfer changes it. Sessions only read it."""

    id: bytes
    serial: tuple[bytes, int]  # as in a beacon
    policy: SenderPolicy
    scheduler: Scheduler
    sealer: "Sealer | None"
    census: Census
    emit: Callable[[Event], None]
    hardware_of: Callable[[Route], bytes]
    must_wait: Callable[[Peer], bool]  # a newcomer is still busy with an older transfer
    listed_at: float  # when the content was listed, which orders it among other transfers
    began: float  # when it was first announced
    tracer: Tracer | None = None
    started_at: float | None = None  # when the wait for receivers ended
    superseded: bool = False  # a newer version is on offer, so nobody else may join
