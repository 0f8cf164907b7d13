"""What the sender knows: the paper's state feedback matrix, with a fourth value for the wire."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

HAS = 0
WANTS = 1
LACKS = -1  # missing, but not asked for: a vertex of the secondary layer
IN_FLIGHT = 2  # sent and not yet acknowledged, or unknown: no vertex, and not held

Cells = NDArray[np.bool_]
Indices = NDArray[np.intp]
Floats = NDArray[np.float64]
Numbers = NDArray[np.int64]


class State:
    """Who has which packet. Arrays of the right type are shared with the caller, not copied.

    `matrix` has a row for each receiver and a column for each packet. `success` is each receiver's
    chance to get a transmission. `backlog` is how many packets it wants in all, which exceeds its
    row's count when the matrix is a window on a longer transfer.

    Only users' policies look at the rest. `blocks` is each column's block number, and `ages` the
    slots since it was first sent. `slot` counts the slots of the repair phase, from 1.
    """

    __slots__ = ("ages", "backlog", "blocks", "matrix", "slot", "success")

    def __init__(
        self,
        matrix: ArrayLike,
        success: ArrayLike,
        backlog: ArrayLike | None = None,
        *,
        blocks: Numbers | None = None,
        ages: Numbers | None = None,
        slot: int = 1,
    ) -> None:
        cells = np.asarray(matrix)
        if cells.ndim != 2:
            raise ValueError("the matrix needs a row for each receiver, a column for each packet")
        if cells.size and (
            cells.dtype.kind not in "iub" or cells.min() < LACKS or cells.max() > IN_FLIGHT
        ):
            raise ValueError("each cell of the matrix must be one of the integers -1, 0, 1 and 2")
        self.matrix: NDArray[np.int8] = cells.astype(np.int8, copy=False)
        if backlog is None:
            backlog = (cells == WANTS).sum(axis=1)
        self.success = _per_receiver("success", success, len(cells), 1)
        # Beyond 2**53 a float cannot count down by one.
        self.backlog = _per_receiver("backlog", backlog, len(cells), 2**53)
        width = cells.shape[1]
        self.blocks: Numbers = np.arange(width, dtype=np.int64) if blocks is None else blocks
        # By default the columns were sent in order, just before the repair phase.
        self.ages: Numbers = np.arange(width + slot - 1, slot - 1, -1) if ages is None else ages
        self.slot = slot

    def copy(self) -> "State":
        arrays = self.matrix.copy(), self.success.copy(), self.backlog.copy()
        return State(*arrays, blocks=self.blocks.copy(), ages=self.ages.copy(), slot=self.slot)

    def decoders(self, packets: Sequence[int]) -> tuple[Indices, Indices]:
        """The receivers that gain a packet from the XOR of `packets`, and what each one gains."""
        columns = np.asarray(packets, dtype=np.intp)
        cells = self.matrix[:, columns]
        alone = (cells != HAS).sum(axis=1) == 1
        receivers, places = np.nonzero(alone[:, None] & ((cells == WANTS) | (cells == LACKS)))
        return receivers, columns[places]

    def mark_sent(self, packets: Sequence[int]) -> None:
        """Put in flight every cell that the XOR of `packets` would fill."""
        receivers, columns = self.decoders(packets)
        served = receivers[self.matrix[receivers, columns] == WANTS]
        self.backlog[served] = np.maximum(self.backlog[served] - 1, 0)
        self.matrix[receivers, columns] = IN_FLIGHT


def _per_receiver(name: str, values: ArrayLike, receivers: int, most: int) -> Floats:
    array = np.asarray(values, dtype=np.float64)
    if array.shape != (receivers,):
        raise ValueError(f"{name} needs one value for each of the {receivers} receivers")
    if receivers and not (array.min() >= 0 and array.max() <= most):
        raise ValueError(f"each {name} value must be between 0 and {most}")
    return array
