"""The part of the IDNC graph that can still join a clique, given the clique's packets."""

from collections.abc import Sequence

from idnc_net.coding.state import HAS, LACKS, WANTS, Cells, State

LAYERS = (WANTS, LACKS)  # primary, then secondary


def candidates(state: State, packets: Sequence[int], layer: int) -> Cells:
    """The vertices of `layer` adjacent to every primary vertex that `packets` serve."""
    live: Cells = state.matrix == layer
    if not packets or not live.any():
        return live
    receivers, columns = state.decoders(packets)
    primary = state.matrix[receivers, columns] == WANTS
    has = state.matrix == HAS
    live &= has[:, packets].all(axis=1)[:, None] & has[receivers[primary]].all(axis=0)
    if layer == LACKS:
        live[receivers[~primary], columns[~primary]] = True
    return live


def without_idle(state: State, packets: Sequence[int], layer: int) -> list[int]:
    """Those of `packets` that some receiver decodes into a cell of `layer`."""
    receivers, columns = state.decoders(packets)
    return sorted(set(columns[state.matrix[receivers, columns] == layer].tolist()))
