"""What the two ways of assembling a transfer's data have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from idnc_net.protocol.contracts import Store
from idnc_net.protocol.wire.headers import Buffer
from idnc_net.storage.disk import Cancellation
from idnc_net.storage.format.journal import Journal
from idnc_net.storage.format.layout import Layout
from idnc_net.storage.sink.catalog import Catalog, Refetcher
from idnc_net.storage.sink.targets import Target

# Verifying this much takes about 2 ms. Then the socket gets its turn.
WORK_BYTES = 4 << 20


@dataclass(frozen=True)
class Context:
    store: Store
    layout: Layout
    identity: Journal
    catalog: Catalog
    refetcher: Refetcher
    target: Target
    cancellation: Cancellation
    # Runs a function in a worker thread, then a second with its result. One at a time.
    offload: Callable[[Callable[[], Any], Callable[[Any], None]], None]


class Assembler(ABC):
    """The data blocks of one transfer. It moves the store from PREPARING to RECEIVING."""

    @property
    @abstractmethod
    def complete(self) -> bool:
        """Everything is verified, and with the target."""

    @abstractmethod
    def write(self, first: int, data: memoryview) -> None: ...

    @abstractmethod
    def read(self, block: int) -> Buffer: ...

    @abstractmethod
    def work(self, now: float) -> bool: ...

    def suspend(self) -> None:  # noqa: B027
        """The transfer ends early: leave what a resume needs."""
