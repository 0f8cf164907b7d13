"""What the paper's eight figures compare, and the claims that it draws from them."""

from typing import NamedTuple

from idnc_net.sim.model import Model

# The paper says that receivers differ, but not by how much. This is one choice for every point.
SPREAD = 0.15


class Curve(NamedTuple):
    policy: str
    norm: int = 3

    @property
    def label(self) -> str:
        weighted = self.policy in ("mwc", "mwvs", "greedy")
        return f"{self.policy} L{self.norm}" if weighted else self.policy


class Sweep(NamedTuple):
    field: str  # of Model
    axis: str
    values: tuple[float, ...]

    def panels(self) -> list[list[Model]]:
        """The points to draw: for multicast and for broadcast, unless demand is what varies."""
        if self.field == "demand":
            return [[point(demand=value) for value in self.values]]
        return [
            [point(demand=demand, **{self.field: value}) for value in self.values]
            for demand in (0.5, 1.0)
        ]


def point(demand: float, receivers: float = 60, packets: float = 30, loss: float = 0.15) -> Model:
    """A spread narrows near 0 and 1, so that the mean stays the one named."""
    demand_spread = round(min(SPREAD, demand, 1 - demand), 6)
    return Model(int(receivers), int(packets), loss, min(SPREAD, loss), demand, demand_spread)


SWEEPS = (
    Sweep("demand", "mean demand ratio μ", (0.1, 0.3, 0.5, 0.7, 0.9, 1.0)),
    Sweep("receivers", "receivers M", (10, 20, 40, 60, 80, 100)),
    # The exact maximum clique takes about five times longer with every ten packets.
    Sweep("packets", "packets N", (10, 20, 30, 40, 50)),
    Sweep("loss", "mean erasure probability p", (0.05, 0.15, 0.25, 0.35)),
)

FIGURES = {
    "exact": (
        *(Curve("mwc", norm) for norm in (1, 2, 3, 5, 10)),
        *map(Curve, ("mc", "rnd", "rnc")),
    ),
    "search": (
        *(Curve(policy, norm) for norm in (3, 5, 10) for policy in ("mwc", "mwvs")),
        *map(Curve, ("mc", "mc-search", "greedy")),
    ),
}

# Each pair is a claim of the paper, or sets greedy beside them: a curve, and its baseline.
CLAIMS = (
    *((Curve(policy), Curve("mwc", norm)) for policy in ("mc", "rnd") for norm in (1, 3, 10)),
    *((Curve("mwc", norm), Curve("mwc")) for norm in (1, 2, 5, 10)),
    *((Curve(policy), Curve("rnc")) for policy in ("mwc", "mwvs", "greedy")),
    *((Curve("mwvs", norm), Curve("mwc", norm)) for norm in (3, 5, 10)),
    *((Curve(policy), Curve("mwvs")) for policy in ("mc", "mc-search", "greedy")),
    (Curve("greedy"), Curve("mwc")),
)
