"""Tells in words what the vertex search does with one feedback matrix."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from idnc_net.coding.graph import Step, Vertex, idnc_graph, search_steps, vertex_weights
from idnc_net.coding.schedulers import NAMES
from idnc_net.coding.state import HAS, WANTS, State
from idnc_net.coding.weights import heaviest_weight
from idnc_net.errors import UsageError
from idnc_net.sim import optimum
from idnc_net.sim.matrix_file import Table

MAX_VERTICES = 600  # twice the paper's usual graph; the literal search then takes seconds
MAX_CELLS = 100_000  # bounds the tables, for a matrix that is nearly all zeros
SHOWN = 8  # candidates a step: the rest cannot win, and would fill the screen
LISTED = 30  # vertices up to which each one's neighbours fit a line


class Explanation:
    def __init__(self, table: Table, loss: Sequence[float], norm: float) -> None:
        receivers = len(table.receivers)
        if len(loss) not in (1, receivers):
            raise UsageError(f"--loss has {len(loss)} values, but there are {receivers} receivers")
        self.state = State(table.cells, 1 - np.resize(np.array(loss), receivers))
        matrix = self.state.matrix
        if (matrix != HAS).sum() > MAX_VERTICES or matrix.size > MAX_CELLS:
            raise UsageError(
                f"too large to explain: {(matrix != HAS).sum()} missing cells of {matrix.size}, "
                f"where the limit is {MAX_VERTICES} of {MAX_CELLS}"
            )
        self._table, self._norm = table, norm
        self.graph = idnc_graph(self.state)
        self.names = {(i, j): f"{table.receivers[i]}:{table.packets[j]}" for i, j in self.graph}
        self._weights = vertex_weights(self.state, self.graph, norm)
        wanted = (matrix == WANTS).any()
        self._steps = list(search_steps(self.graph, self._weights)) if wanted else []
        self.clique = [step.chosen for step in self._steps]

    def lines(self) -> Iterator[str]:
        state, table = self.state, self._table
        yield f"Feedback matrix (0 has, 1 wants, -1 lacks), and weights (wants/q)^{self._norm:g}"
        yield from _aligned(
            [["", *table.packets, "q", "weight"]]
            + [
                [name, *map(str, row), f"{q:.3g}", f"{(wants / q) ** self._norm:.4g}"]
                for name, row, q, wants in zip(
                    table.receivers, table.cells, state.success, state.backlog, strict=True
                )
            ]
        )
        yield ""
        yield from self._graph_lines()
        for number, step in enumerate(self._steps, 1):
            yield ""
            yield from self._step_lines(number, step)
        yield ""
        yield from self._result_lines()

    def _graph_lines(self) -> Iterator[str]:
        primary = int((self.state.matrix == WANTS).sum())
        edges = Counter(kind for _, _, kind in self.graph.edges(data="condition"))
        yield (
            f"Graph: {primary} primary and {len(self.graph) - primary} secondary vertices, "
            f"{edges['C1']} C1 and {edges['C2']} C2 edges"
        )
        if len(self.graph) <= LISTED:
            for vertex, name in self.names.items():
                neighbours = ", ".join(self.names[other] for other in sorted(self.graph[vertex]))
                yield f"  {name} - {neighbours or 'no neighbours'}"

    def _step_lines(self, number: int, step: Step) -> Iterator[str]:
        def rank(vertex: Vertex) -> tuple[float, float]:
            return -self._weights[vertex] * step.degrees[vertex], -self._weights[vertex]

        # From the search's whole numbers back to the paper's units.
        neediest = float((self.state.backlog / self.state.success).max())
        unit = neediest**self._norm / heaviest_weight(self.state)
        rows = [["vertex", "weight", "weighted degree", "product"]]
        for vertex in sorted(step.degrees, key=rank)[:SHOWN]:
            # A weight of zero is held as 1, the least that the search can count.
            own, degree = (
                value * unit if value > len(self.graph) else 0
                for value in (self._weights[vertex], step.degrees[vertex])
            )
            rows.append([self.names[vertex], f"{own:.4g}", f"{degree:.4g}", f"{own * degree:.4g}"])
        layer = "primary" if step.layer == WANTS else "secondary"
        yield f"Step {number}, {layer} layer: pick {self.names[step.chosen]}"
        yield from _aligned(rows)
        if len(step.degrees) > SHOWN:
            yield f"  and {len(step.degrees) - SHOWN} more"

    def _result_lines(self) -> Iterator[str]:
        if not self.clique:
            yield "Nobody wants a packet, so there is nothing to send."
            return
        table = self._table
        yield "Send " + " XOR ".join(table.packets[j] for j in sorted({j for _, j in self.clique}))
        for i, j in sorted(self.clique):
            note = "" if table.cells[i][j] == WANTS else ", which it did not ask for"
            yield f"  {table.receivers[i]} decodes {table.packets[j]}{note}"

    def optimum_lines(self) -> list[str]:
        best = optimum.optimal_delay(self.state)
        rows = [["policy", "slots", "above the optimum"], ["optimum", f"{best:.4f}", ""]]
        for policy in (*NAMES, "rnc"):
            delay = optimum.policy_delay(self.state, policy, self._norm)
            above = round(delay / best - 1, 6) + 0.0 if best else 0  # + 0.0 turns -0 into 0
            rows.append([policy, f"{delay:.4f}", f"{above:.2%}"])
        return ["", "Exact expected completion delay", *_aligned(rows)]


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        cells = [first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]
        yield ("  " + "  ".join(cells)).rstrip()
