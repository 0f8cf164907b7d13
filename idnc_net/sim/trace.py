"""Writes the slotted model's events as the commands' `--trace` does. The time is the slot."""

from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from idnc_net.coding.state import HAS, WANTS, Cells, Indices
from idnc_net.protocol.contracts.trace import Field
from idnc_net.sim.model import Frame
from idnc_net.traces.writer import trace_line

_SENDER = "sender"


def _name(row: int) -> str:
    return f"r{row + 1}"


class SlotTrace:
    def __init__(self, file: BinaryIO, receivers: int) -> None:
        self._file = file
        self._now = self._phase_began = self._generation = 0
        self._seq = -1
        self._seqs: list[int] = []  # the newest transmission after each slot of the repair phase
        self._blocks: list[int] = []
        self._wanted: Cells = np.empty((0, 0), bool)
        file.write(trace_line(0, _SENDER, "start", {"role": "sender"}))
        for row in range(receivers):
            file.write(trace_line(0, _name(row), "start", {"role": "receiver"}))

    def _write(self, host: str, event: str, **fields: Field) -> None:
        self._file.write(trace_line(self._now, host, event, {"session": "simulated", **fields}))

    def uncoded_phase(self, index: int, frame: Frame) -> None:
        matrix, self._blocks = frame.state.matrix, frame.state.blocks.tolist()
        self._generation, self._wanted = index, frame.wanted
        for column, block in enumerate(self._blocks):
            self._now += 1
            received = matrix[:, column] == HAS
            self._transmit("plain", [block], False, frame.wanted[:, column], received)
            for row in np.flatnonzero(received).tolist():
                self._decoded(row, column)
        self._phase_began, self._seqs = self._now, [self._seq]
        self.reports(0, 0, matrix, np.ones(len(matrix), bool))

    def repair(
        self,
        slot: int,
        columns: list[int] | None,
        targets: Cells,
        received: Cells,
        decoded: tuple[Indices, Indices],
    ) -> None:
        """Without `columns`, it is a linear combination of the whole frame."""
        self._now = self._phase_began + slot
        self._seqs += [self._seq] * (slot - len(self._seqs))  # the idle slots
        blocks = self._blocks if columns is None else [self._blocks[at] for at in columns]
        kind = "linear" if columns is None else "xor" if columns[1:] else "plain"
        self._transmit(kind, blocks, True, targets, received)
        self._seqs.append(self._seq)
        for row, column in zip(*decoded, strict=True):
            self._decoded(row, column)

    def _decoded(self, row: int, column: int) -> None:
        block, wanted = self._blocks[column], bool(self._wanted[row, column])
        self._write(_name(row), "decoded", block=block, seq=self._seq, wanted=wanted)

    def _transmit(
        self, kind: str, blocks: list[int], repair: bool, targets: Cells, received: Cells
    ) -> None:
        self._seq += 1
        packet: dict[str, Field] = {"seq": self._seq, "kind": kind, "blocks": blocks}
        names = [_name(row) for row in np.flatnonzero(targets).tolist()]
        self._write(
            _SENDER,
            "sent",
            **packet,
            repair=repair,
            targets=names,
            generation=self._generation,
            catalog=False,
        )
        for row, heard in enumerate(received.tolist()):
            if heard:
                self._write(_name(row), "heard", **packet)
            else:
                self._write(_name(row), "lost", seq=self._seq, cause="injected")

    def reports(self, slot: int, made_in: int, matrix: NDArray[np.int8], heard: Cells) -> None:
        self._now = self._phase_began + slot
        seq = self._seqs[min(made_in, len(self._seqs) - 1)]
        for row in np.flatnonzero(heard).tolist():
            wants = int((matrix[row] == WANTS).sum())
            self._write(_SENDER, "report", receiver=_name(row), seq=seq, wants=wants)
