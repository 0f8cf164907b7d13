"""The IDNC graph and the paper's searches, word for word on networkx.

Slow, and the reference for the quick versions. A vertex is a (receiver, packet) pair.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations

import networkx as nx

from idnc_net.coding.layers import LAYERS
from idnc_net.coding.state import HAS, State
from idnc_net.coding.weights import receiver_weights

Vertex = tuple[int, int]


@dataclass(frozen=True)
class Step:
    """One step of the vertex search: every candidate's weighted degree, and the winner."""

    layer: int
    degrees: dict[Vertex, float]
    chosen: Vertex


def idnc_graph(state: State) -> nx.Graph:
    """Both layers. Each vertex has its `layer`, and each edge its `condition`, C1 or C2."""
    cells = state.matrix.tolist()
    graph = nx.Graph()
    for i, row in enumerate(cells):
        graph.add_nodes_from(((i, j), {"layer": f}) for j, f in enumerate(row) if f in LAYERS)
    for (i, j), (k, m) in combinations(graph, 2):
        if j == m:
            graph.add_edge((i, j), (k, m), condition="C1")
        elif cells[k][j] == HAS and cells[i][m] == HAS:
            graph.add_edge((i, j), (k, m), condition="C2")
    return graph


def vertex_weights(state: State, graph: nx.Graph, norm: float) -> dict[Vertex, float]:
    weights = receiver_weights(state, norm).tolist()
    return {vertex: weights[vertex[0]] for vertex in graph}


def common_neighbours(graph: nx.Graph, clique: list[Vertex], layer: int) -> list[Vertex]:
    return [
        vertex
        for vertex, its_layer in graph.nodes(data="layer")
        if its_layer == layer and all(graph.has_edge(vertex, member) for member in clique)
    ]


def search_steps(
    graph: nx.Graph, weights: Mapping[Vertex, float], max_packets: int | None = None
) -> Iterator[Step]:
    """The maximum weight vertex search. Ties go to the heavier vertex, then to the first."""
    clique: list[Vertex] = []
    for layer in LAYERS:
        while True:
            packets = {packet for _, packet in clique}
            live = common_neighbours(graph, clique, layer)
            if len(packets) == max_packets:
                live = [vertex for vertex in live if vertex[1] in packets]
            if not live:
                break
            degrees = {v: sum(weights[u] for u in live if u in graph[v]) for v in live}
            ranks = [(weights[vertex] * degrees[vertex], weights[vertex]) for vertex in live]
            clique.append(live[ranks.index(max(ranks))])
            yield Step(layer, degrees, clique[-1])
