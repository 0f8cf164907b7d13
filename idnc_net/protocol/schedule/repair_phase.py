"""One generation's repair phase: its state feedback matrix, and the XORs picked from it."""

from collections.abc import Mapping, Sequence

import numpy as np

from idnc_net.coding import state as matrix
from idnc_net.coding.schedulers import Scheduler
from idnc_net.protocol.schedule.peer_state import Recipient
from idnc_net.protocol.schedule.repair import Work
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Blocks

# A block's distance from the one before takes a second byte from here on.
_FAR = 128


class RepairPhase:
    def __init__(
        self,
        number: int,
        blocks: Blocks,
        success: Mapping[Recipient, float],
        scheduler: Scheduler,
        secondary: bool,
    ) -> None:
        """`success` has the receivers that take part, which have all reported on the blocks."""
        self.number, self.blocks = number, blocks
        self.repairs = 0
        self._scheduler, self._secondary = scheduler, secondary
        self._slot = 1

        # Ties go to the lower row, so the order must not depend on who happened to join first.
        def rank(peer: Recipient) -> tuple[int, str, float, bytes]:
            return len(peer.name), peer.name, success[peer], self._row(peer).tobytes()

        self._rows = sorted(success, key=rank)
        self._success = np.array([success[peer] for peer in self._rows])
        scheduler.new_generation(self._state(self._rows, np.ones(len(blocks), bool)))

    def _row(self, peer: Recipient) -> np.ndarray:
        row = peer.state.cells(self.blocks, headers.NUMBER_LIMIT)
        if not self._secondary:
            row[row == matrix.LACKS] = matrix.IN_FLIGHT
        return row

    def _state(self, heard: Sequence[Recipient], usable: matrix.Cells) -> matrix.State:
        """Who has finished or gone keeps its row, with nothing missing."""
        present, done = set(heard), np.full(len(self.blocks), matrix.HAS, np.int8)
        cells = np.array([self._row(peer) if peer in present else done for peer in self._rows])
        blocks = self.blocks[usable]
        ages = self.blocks[-1] - blocks + self._slot
        cells = np.ascontiguousarray(cells[:, usable])
        return matrix.State(cells, self._success, blocks=blocks, ages=ages, slot=self._slot)

    def wanted_by(self, heard: Sequence[Recipient]) -> bool:
        members = set(self._rows).intersection(heard)
        return any((self._row(peer) == matrix.WANTS).any() for peer in members)

    def plan(
        self, heard: Sequence[Recipient], usable: matrix.Cells, limit: int, names_size: int
    ) -> list[Work] | None:
        """A work for each pick, so that they leave in order. None if no want is `usable`."""
        state = self._state(heard, usable)
        if not (state.matrix == matrix.WANTS).any():
            return None
        replayed = state.copy()
        picks = self._scheduler.plan(state, limit, self._most_names(names_size))
        idled = len(picks) < limit and self._scheduler.has_choice(state)
        self._slot += len(picks) + idled
        self.repairs += len(picks)
        return [self._work(replayed, pick) for pick in picks]

    def _most_names(self, names_size: int) -> int:
        others = names_size - len(headers.pack_names([int(self.blocks[-1])]))
        return 1 + others - len(self.blocks) // _FAR

    def _work(self, state: matrix.State, pick: list[int]) -> Work:
        rows, columns = state.decoders(pick)
        wanted = state.matrix[rows, columns] == matrix.WANTS
        rows, columns = rows[wanted], columns[wanted]
        state.mark_sent(pick)
        blocks = state.blocks[pick]
        still_wanted = (state.matrix == matrix.WANTS).any(axis=0)
        return Work(
            blocks if len(pick) == 1 else blocks[:0],
            [blocks.tolist()] if len(pick) > 1 else [],
            [(self._rows[r], state.blocks[c : c + 1]) for r, c in zip(rows, columns, strict=True)],
            len(set(columns[~still_wanted[columns]].tolist())),
            generation=self.number,
        )
