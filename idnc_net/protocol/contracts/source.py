"""What a sender needs from the content that it sends."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from idnc_net.protocol.contracts.patience import Patience
from idnc_net.protocol.wire.headers import Blocks, Buffer
from idnc_net.protocol.wire.messages import Offer
from idnc_net.protocol.wire.xor_packets import Stretch

# What a receiver with no old data needs: every chunk that is neither zeros nor a repeat.
NEEDS_ALL = b"\x01"


class Demand(NamedTuple):
    """What a sender's receivers are waiting for, so that its source prepares the right blocks."""

    floor: int  # no data block below this one will be asked for again
    cursor: int  # how far the first pass has got
    preparing: bool = False  # someone compares its disk, and so needs every digest soon
    rate: float = inf  # bytes a second that the network takes
    needs: Sequence[bytes] = ()  # one for each receiver that needs blocks: its `Store.needs`
    patience: Patience = Patience()


@dataclass
class Savings:
    """Bytes of the content that did not have to be sent, by cause."""

    present: int = 0  # no receiver needed them
    zeros: int = 0
    repeats: int = 0
    compression: int = 0


class Source(ABC):
    """A sender's blocks. Any method may raise TransferError, which ends the transfer."""

    offer: Offer
    meta_ready: int  # manifest and digest blocks below this one can be read
    data_ready: int  # and so can data blocks from `oldest` up to this one
    oldest: int
    size: int  # bytes so far
    ended: bool = True  # False while a stream may still grow
    growing: bool = False  # more blocks of files are being prepared
    prepared: bool = True  # False until all that NEEDS_ALL stands for is below `data_ready`
    version: str | None = None  # equal for equal content only; None until all of it has been read
    awaits_comparisons: bool = True  # False once data should flow although receivers still compare

    def at_hand(self, blocks: Blocks) -> NDArray[np.bool_]:
        """Which of these ready blocks `read` can give without waiting for a disk.

        It starts to fetch the others, in the order given, and wakes the sender when some are here.
        A block that is at hand stays so until the next `advance`.
        """
        return np.ones(len(blocks), bool)

    @abstractmethod
    def read(self, first: int, count: int) -> Buffer:
        """Whole blocks that are at hand, padded with zeros where the content ends."""

    def in_memory(self, first: int, end: int) -> list[Stretch]:
        """What it has at hand of the range that a batch of XORs spans. The rest is `read`."""
        return []

    @abstractmethod
    def advance(self, now: float, demand: Demand) -> None:
        """Make more blocks ready. Work that takes long goes on in the background."""

    def savings(self) -> Savings:
        return Savings()

    @abstractmethod
    def close(self) -> None: ...
