"""Every quick search, against the literal graph."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idnc_net.coding.graph import common_neighbours, idnc_graph, search_steps, vertex_weights
from idnc_net.coding.schedulers import NAMES, make_scheduler
from idnc_net.coding.state import LACKS, WANTS, State
from tests.coding.states import norms, random_state, states

UNLIMITED = 10**6


def send(scheduler, state, max_packets=UNLIMITED):
    """One pick, and the cells that it fills."""
    after = state.copy()
    (packets,) = scheduler.plan(after, 1, max_packets)
    return packets, [(i, j) for i, j in np.argwhere(after.matrix != state.matrix).tolist()]


def packets_of(steps):
    return sorted({step.chosen[1] for step in steps})


def test_the_graph_has_exactly_the_edges_of_c1_and_c2():
    graph = idnc_graph(State([[1, 0, 2], [0, 1, 0], [-1, 0, 1]], [1, 1, 1]))
    assert dict(graph.nodes(data="layer")) == {(0, 0): 1, (1, 1): 1, (2, 0): -1, (2, 2): 1}
    assert sorted(graph.edges(data="condition")) == [
        ((0, 0), (1, 1), "C2"),
        ((0, 0), (2, 0), "C1"),
        ((1, 1), (2, 0), "C2"),
        ((1, 1), (2, 2), "C2"),
    ]


@settings(max_examples=150)
@given(states(10, 12), norms, st.sampled_from([UNLIMITED, 1, 2, 3]))
def test_mwvs_plans_what_the_literal_search_picks(either_path, state, norm, max_packets):
    planned = state.copy()
    picks = make_scheduler("mwvs", norm=norm).plan(planned, 4, max_packets)
    assert picks
    for packets in picks:
        graph = idnc_graph(state)
        steps = list(search_steps(graph, vertex_weights(state, graph, norm), max_packets))
        assert packets == packets_of(steps)
        state.mark_sent(packets)
    assert (planned.matrix == state.matrix).all()
    assert (planned.backlog == state.backlog).all()


@pytest.mark.parametrize("shape", [(70, 20), (8, 150)])
def test_mwvs_is_literal_beyond_one_machine_word(either_path, shape):
    state = random_state(1, *shape, 0.12, equal=True)
    graph = idnc_graph(state)
    steps = list(search_steps(graph, vertex_weights(state, graph, 3)))
    packets, cells = send(make_scheduler("mwvs"), state)
    assert packets == packets_of(steps)
    assert cells == sorted(step.chosen for step in steps)


@given(states(9, 9))
def test_mc_search_is_the_literal_search_on_primary_degrees(state):
    graph = idnc_graph(state)
    degrees = {v: sum(graph.nodes[u]["layer"] == WANTS for u in graph[v]) or 0.5 for v in graph}
    assert send(make_scheduler("mc-search"), state)[0] == packets_of(search_steps(graph, degrees))


@pytest.mark.parametrize("name", [name for name in NAMES if name != "uncoded"])
@settings(max_examples=60)
@given(state=states(9, 10), norm=norms)
def test_every_pick_is_a_maximal_clique(either_path, name, state, norm):
    graph = idnc_graph(state)
    packets, clique = send(make_scheduler(name, norm=norm), state)
    assert packets == sorted({packet for _, packet in clique})
    assert all(graph.has_edge(u, v) for u, v in combinations(clique, 2))
    primary = [vertex for vertex in clique if state.matrix[vertex] == WANTS]
    assert not common_neighbours(graph, primary, WANTS)
    assert not common_neighbours(graph, clique, LACKS)


def assert_heaviest(name, state, norm):
    graph = idnc_graph(state)
    weights = vertex_weights(state, graph, norm)
    weights = {vertex: int(weight) if name == "mwc" else 1 for vertex, weight in weights.items()}
    nx.set_node_attributes(graph, weights, "weight")
    _, clique = send(make_scheduler(name, norm=norm), state)
    fixed = []
    for layer in (WANTS, LACKS):
        _, heaviest = nx.max_weight_clique(
            graph.subgraph(common_neighbours(graph, fixed, layer)).copy()
        )
        fixed = [vertex for vertex in clique if state.matrix[vertex] == layer]
        assert sum(weights[vertex] for vertex in fixed) == heaviest


@pytest.mark.parametrize("name", ["mwc", "mc"])
@given(state=states(12, 10), norm=norms)
def test_exact_policies_match_networkx_in_both_layers(either_path, name, state, norm):
    assert_heaviest(name, state, norm)


def test_mwc_matches_networkx_beyond_one_machine_word(either_path):
    assert_heaviest("mwc", random_state(2, 130, 6, 0.2), 3)
