"""Chooses the XORs that repair losses.

The window is each receiver's oldest wants. Over it, the reports give the paper's state feedback
matrix, in which the scheduler finds XORs that many receivers can decode at once. A block that no
needy receiver holds goes uncoded first. An XOR is trimmed until its block numbers fit a header.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from idnc_net.coding import state as matrix
from idnc_net.coding.schedulers import COMPILED, Scheduler
from idnc_net.protocol.schedule.peer_state import AtHand, Recipient, Wants
from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Blocks, Rows

# Columns of the matrix. A wider window codes better, and costs more time for each packet.
_WINDOWS = (256, 1024) if COMPILED else (64, 512)
# What one pick of the vertex search takes for each cell, and the share of a core that it may have.
_SECONDS_A_CELL = 7e-9 if COMPILED else 2e-7
_CPU_SHARE = 0.3
# Even in the largest group, each receiver has this many wants in the window.
_MIN_DEPTH = 2
# Building a matrix costs too much to make fewer picks from it.
_MIN_PICKS = 4
# The search prefers blocks that many want, so a few stay wanted for long, and each keeps a frame in
# a receiver's memory. A narrow window of the oldest wants, served almost whole, clears them.
_OVERDUE_WINDOW, _OVERDUE_DEPTH, _OVERDUE_PICKS = 128, 8, 10
# A receiver that is further behind than this many losses has gone quiet, and may never answer.
_MOST_UNREPORTED = 384
# The count and the first block's number.
_FIRST_NAME_SIZE = 3
# The most that a name takes among blocks that are near each other, and what the first adds to it.
_LONGEST_NAME, _LONGEST_FIRST_NAME = 2, 6


@dataclass
class Work:
    """A batch to send, and whom it serves."""

    plain: Blocks
    coded: list[list[int]] = field(default_factory=list)
    served: list[tuple[Recipient, Blocks]] = field(default_factory=list)
    repaired: int = 0  # blocks that now are on their way to all who wanted them
    first_time: bool = False
    rows: Rows = field(default_factory=lambda: np.empty((0, 0), np.uint8))
    groups: dict[int, int] = field(default_factory=dict)  # how many of the rows are each group's
    generation: int | None = None  # for the trace

    def __post_init__(self) -> None:
        self.packets = self.left

    @property
    def left(self) -> int:
        return len(self.plain) + len(self.coded) + len(self.rows)

    def blocks(self) -> Blocks:
        """Those that are yet to be read from the source. Rows are encoded already."""
        return np.concatenate((self.plain, np.fromiter(chain(*self.coded), np.int64)))


def _unreported(peers: Sequence[Recipient], success: matrix.Floats) -> matrix.Floats:
    """Losses that older reports cannot list yet. Without them, a late reporter falls behind."""
    settled = np.array([peer.state.settled for peer in peers])
    losses: matrix.Floats = np.floor((settled.max() - settled) * (1 - success))
    return losses.clip(max=_MOST_UNREPORTED)


class Repairer:
    def __init__(self, scheduler: Scheduler, secondary: bool, names_size: int) -> None:
        self.linear = scheduler.linear
        self._window = _WINDOWS[1]
        self._scheduler = scheduler
        self._secondary = secondary
        self._names_size = names_size
        self._depth = 64  # how many of each receiver's oldest wants fill the window
        self._headers_full = False
        self._slot = 1  # for users' policies

    def size_window(self, peers: Sequence[Recipient], packets_a_second: float) -> None:
        """The widest window whose search keeps up with the rate."""
        repairs_a_second = packets_a_second * (1 - min((p.success for p in peers), default=1))
        load = repairs_a_second * len(peers) * _SECONDS_A_CELL * _WINDOWS[1] / _CPU_SHARE
        self._window = max(_WINDOWS[0], int(_WINDOWS[1] / max(1.0, load)))

    def _columns(self, wants: Sequence[Wants], overdue: bool) -> Blocks:
        # Where a header's room limits the XORs, neighbours are better: their names are shorter.
        window = _WINDOWS[0] if self._headers_full else self._window
        if overdue:
            window = min(window, max(_OVERDUE_WINDOW, _OVERDUE_DEPTH * len(wants)))
        deepest = max(len(each.oldest) for each in wants)
        for _ in range(3):
            listed = np.sort(np.concatenate([each.oldest[: self._depth] for each in wants]))
            columns: Blocks = listed[np.diff(listed, prepend=-1) > 0]  # np.unique is slow to load
            fill = len(columns) / window
            if fill < 1.2 and (fill > 0.8 or self._depth >= deepest):
                break
            self._depth = min(window, max(_MIN_DEPTH, int(self._depth / fill)))
        return columns

    def plan(
        self,
        peers: Sequence[Recipient],
        wants: Sequence[Wants],
        limit: int,
        at_hand: AtHand,
        *,
        overdue: bool = False,
    ) -> Work | None:
        """At least one of `wants` must list a block. None if the source has none of them yet."""
        columns = self._columns(wants, overdue)
        columns = columns[at_hand(columns)]
        if not len(columns):
            return None
        cells = np.array(
            [peer.state.cells(columns, each.end) for peer, each in zip(peers, wants, strict=True)]
        )
        if not self._secondary:
            cells[cells == matrix.LACKS] = matrix.IN_FLIGHT
        wanted = cells == matrix.WANTS
        needy = wanted.any(axis=1)
        # A block that no receiver in need holds can join no XOR that helps.
        lone = np.flatnonzero(~(cells[needy] == matrix.HAS).any(axis=0) & wanted.any(axis=0))
        picks: list[list[int]] = []
        if len(lone):
            lone = lone[:limit]
            cells[:, lone] = matrix.IN_FLIGHT
        else:
            if any(each.count > self._depth for each in wants):
                least = _OVERDUE_PICKS if overdue else _MIN_PICKS
                limit = min(limit, max(least, self._depth // 3))  # before the window thins
            success = np.array([peer.success for peer in peers])
            backlog = np.maximum([each.count for each in wants], wanted.sum(axis=1))
            behind = np.array([each.backlog for each in wants])
            if (needy & ~behind).any():  # or the others would finish only when those do
                backlog[behind] = np.minimum(backlog[behind], backlog[~behind].max())
            unreported = _unreported(peers, success) * (needy & ~behind)
            ages = max(each.end for each in wants) - columns
            state = matrix.State(
                cells, success, backlog + unreported, blocks=columns, ages=ages, slot=self._slot
            )
            most_names = self._most_names(columns)
            picks = self._scheduler.plan(state, limit, most_names)
            self._slot += max(1, len(picks))
            self._headers_full = any(len(pick) >= most_names for pick in picks)
            cells = state.matrix
        left = cells == matrix.WANTS
        dropped = self._trim(picks, columns, (wanted & ~left).sum(axis=0))
        left[:, dropped] = wanted[:, dropped]
        served = wanted & ~left
        codes = [columns[pick].tolist() for pick in picks]
        singles = np.array([code[0] for code in codes if len(code) == 1], np.int64)
        return Work(
            np.concatenate((columns[lone], singles)),
            [code for code in codes if len(code) > 1],
            [
                (peers[row], columns[served[row]])
                for row in served.any(axis=1).nonzero()[0].tolist()
            ],
            int((served.any(axis=0) & ~left.any(axis=0)).sum()),
        )

    def _most_names(self, columns: Blocks) -> int:
        """How many blocks fit a header: one within 128 of the last takes a byte, others two."""
        room = self._names_size - _FIRST_NAME_SIZE
        stride = max(1, min(len(columns) - 1, len(columns) * 5 // (4 * room)))
        typical_gaps = np.append(columns[stride:] - columns[:-stride], 1)
        return int(room / (1 + np.exp(-128 / typical_gaps).mean()))

    def _trim(self, picks: list[list[int]], columns: Blocks, served: Blocks) -> list[int]:
        """Drop the columns that serve fewest, until names fit. What is left decodes at once."""
        dropped, near = [], columns[-1] - columns[0] < 1 << 7 * _LONGEST_NAME
        for pick in picks:
            if len(pick) * _LONGEST_NAME + _LONGEST_FIRST_NAME <= self._names_size and near:
                continue
            while len(headers.pack_names(columns[pick].tolist())) > self._names_size:
                dropped.append(min(reversed(pick), key=served.__getitem__))
                pick.remove(dropped[-1])
        return dropped
