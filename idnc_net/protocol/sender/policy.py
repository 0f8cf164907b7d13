"""A sender's settings, as its state machines need them."""

from dataclasses import dataclass, replace
from math import inf

from idnc_net.protocol.contracts.patience import DAEMON_PATIENCE, Patience
from idnc_net.protocol.wire import headers


@dataclass(frozen=True)
class SenderPolicy:
    receivers: int | None = None
    wait: float = 30.0
    timeout: float = 30.0
    rate: float = inf  # bit/s, for all transfers together
    in_step: bool = False
    secondary: bool = True
    standing: bool = False  # a transfer stays up for receivers to come, until `retire`
    where: str = ""  # such as " on eth0", for messages
    hosts: tuple[str, ...] = ()  # if any, these must get it, and nobody else is served
    roster: int = 0  # how often `hosts` has changed
    unicast: bool = False
    largest_block: int = headers.MAX_BLOCK_SIZE  # on a unicast path
    dry_run: bool = False
    wait_hooks: float | None = None  # if set, a hook that fails or outlasts it is a failure
    generation: int | None = None  # blocks in each, for the paper's protocol
    report_every: int = 1

    @property
    def patience(self) -> Patience:
        patience = DAEMON_PATIENCE if self.standing and not self.in_step else Patience()
        if self.generation is not None:  # lost ACKs must not change what the source packs
            longer = 2 * patience.silence
            patience = replace(patience, unsent_frames=longer, all_needs=longer)
        return patience if self.wait_hooks is None else replace(patience, hooks=self.wait_hooks)
