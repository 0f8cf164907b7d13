"""What every way of assembling a transfer's data has in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from idnc_net.protocol.contracts.store import Store
from idnc_net.protocol.decoding.cache import Cache
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.protocol.wire.messages import Offer
from idnc_net.storage.sink.assembly.jobs import Jobs
from idnc_net.storage.sink.assembly.meta import MetaBlocks, Refetcher
from idnc_net.storage.sink.targets import Target

# Verifying this much takes about 2 ms. Then the socket gets its turn.
WORK_BYTES = 4 << 20


@dataclass(frozen=True)
class Context:
    store: Store
    offer: Offer
    cache: Cache
    meta: MetaBlocks
    refetcher: Refetcher
    jobs: Jobs
    reuse: Sequence[bytes]  # more places where wanted content may lie
    dry_run: bool
    eager: bool  # the sender hears no reports, so every block is wanted until it is known


class Assembler(ABC):
    """The data blocks of one transfer. It is made in a job, and then lives on the event loop."""

    wrote = True  # once closed: False if the target had every byte already

    def __init__(self, context: Context, target: Target) -> None:
        self._context = context
        self._store = context.store
        self._target = target

    @abstractmethod
    def begin(self) -> None:
        """Say what is wanted. Now or later, move the store from PREPARING to RECEIVING."""

    @property
    @abstractmethod
    def complete(self) -> bool:
        """Everything is verified, and with the target."""

    @abstractmethod
    def write(self, first: int, data: memoryview) -> None: ...

    @abstractmethod
    def read(self, block: int) -> Buffer: ...

    @abstractmethod
    def work(self, now: float) -> bool:
        """True if more can be done at once."""

    def confirm(self) -> None:  # noqa: B027
        """Just before the commit, in a job: raise TransferError if the copy is no longer right."""

    def close(self, resumable: bool) -> None:  # noqa: B027
        """If `resumable`, the transfer ends early: leave what a resume needs."""
