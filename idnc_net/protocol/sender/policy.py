"""A sender's settings, as its state machine needs them."""

from dataclasses import dataclass
from math import inf

from idnc_net.protocol.wire import headers


@dataclass(frozen=True)
class SenderPolicy:
    receivers: int | None = None
    wait: float = 30.0
    timeout: float = 30.0
    rate: float = inf  # bit/s, for all sessions together
    in_step: bool = False
    secondary: bool = True
    standing: bool = False  # stay up for receivers to come, until `retire`
    where: str = ""  # such as " on eth0", for messages
    hosts: tuple[str, ...] = ()  # if any, these must get it, and nobody else is served
    unicast: bool = False
    largest_block: int = headers.MAX_BLOCK_SIZE  # on a unicast path
    dry_run: bool = False
