"""Datagrams, as the network hands them to a receiver."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, overload

import numpy as np
from numpy.typing import NDArray

from idnc_net.protocol.wire.headers import Address, Buffer

Offsets = NDArray[np.uint32]


class Arrival(NamedTuple):
    origin: Address
    time: float  # when the host got the datagram, which may be well before it was read
    drops: int  # how many the socket had dropped by then


class Datagrams(Sequence[Buffer]):
    """Datagrams in one buffer. The compiled loop needs no object for each."""

    def __init__(self, memory: memoryview, starts: Offsets, lengths: Offsets) -> None:
        self.memory, self.starts, self.lengths = memory, starts, lengths

    def __len__(self) -> int:
        return len(self.lengths)

    @overload
    def __getitem__(self, index: int) -> Buffer: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Buffer]: ...

    def __getitem__(self, index: int | slice) -> Buffer | Sequence[Buffer]:
        if isinstance(index, slice):
            return Datagrams(self.memory, self.starts[index], self.lengths[index])
        start = self.starts.item(index)
        return self.memory[start : start + self.lengths.item(index)]

    def __iter__(self) -> Iterator[Buffer]:
        spans = zip(self.starts.tolist(), self.lengths.tolist(), strict=True)
        return (self.memory[start : start + length] for start, length in spans)


class Batch(Protocol):
    """Datagrams read in one go. Their memory is reused, so whatever is kept must be copied."""

    @property
    def datagrams(self) -> Sequence[Buffer]: ...

    @property
    def buffer_size(self) -> int: ...

    def arrival(self, position: int) -> Arrival: ...
