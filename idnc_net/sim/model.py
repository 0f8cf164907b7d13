"""The paper's system model: frames, erasure channels and demands, all drawn from one seed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from idnc_net.coding.state import HAS, LACKS, WANTS, Cells, Floats, State
from idnc_net.coding.weights import estimate_success
from idnc_net.errors import UsageError
from idnc_net.protocol.receiver.loss_model import RecordedLoss

MAX_LOSS = 0.99  # at 1 a frame would never complete
MAX_CELLS = 4_000_000  # the portable searches hold several floats for each cell
MAX_SLOTS = 1000  # for a burst or a feedback delay: longer ones only make a run endless
_ROUNDING = 1e-9  # so that 0.85 + 0.15 counts as 1


@dataclass(frozen=True)
class Model:
    """Fields are named as the flags of `idnc-sim run`. The defaults are the paper's."""

    receivers: int = 60
    packets: int = 30
    loss: float = 0.15
    loss_spread: float = 0.0
    demand: float = 1.0
    demand_spread: float = 0.0
    loss_burst: float | None = None
    ack_loss: float = 0.0
    ack_delay: int = 0
    report_every: int = 1

    def __post_init__(self) -> None:
        _check("--receivers", self.receivers, 1, MAX_CELLS)
        _check("--packets", self.packets, 1, MAX_CELLS)
        _check("--receivers times --packets", self.receivers * self.packets, 1, MAX_CELLS)
        _check_spread("--loss", self.loss, self.loss_spread, MAX_LOSS)
        _check_spread("--demand", self.demand, self.demand_spread, 1)
        if self.loss_burst is not None:
            _check("--loss-burst", self.loss_burst, 1, MAX_SLOTS)
        _check("--ack-loss", self.ack_loss, 0, MAX_LOSS)
        _check("--ack-delay", self.ack_delay, 0, MAX_SLOTS)
        _check("--report-every", self.report_every, 1, MAX_SLOTS)


def _check(flag: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise UsageError(f"{flag} must be between {least} and {most}, not {value}")


def _check_spread(flag: str, mean: float, spread: float, most: float) -> None:
    _check(flag, mean, 0, most)
    widest = min(mean, most - mean)
    if not 0 <= spread <= widest + _ROUNDING:
        raise UsageError(
            f"{flag}-spread must be between 0 and {widest:.6g} with {flag} {mean:g}, not {spread:g}"
        )


def receptions(loss: Floats, burst: float | None, random: np.random.Generator) -> Iterator[Cells]:
    """Who receives each slot. With `burst`, losses come in runs of that mean length."""
    after_loss = after_success = loss
    if burst is not None:
        # A loss rate above one half needs runs of at least loss / (1 - loss).
        recovery = 1 / np.maximum(burst, loss / (1 - loss))
        after_loss, after_success = 1 - recovery, recovery * loss / (1 - loss)
    chance = loss
    while True:
        received = random.random(len(loss)) >= chance
        yield received
        chance = np.where(received, after_success, after_loss)


class Replay:
    """Recorded losses, one trace for each receiver, which go on from frame to frame.

    Nobody knows q here, so it is estimated from the packets so far, as a real sender does.
    """

    def __init__(self, traces: Sequence[RecordedLoss]) -> None:
        self._traces = traces
        self._heard = np.zeros(len(traces))
        self._sent = 0

    def receptions(self) -> Iterator[Cells]:
        for number in count(self._sent):
            received = np.array([not trace.lost(number) for trace in self._traces])
            self._heard += received
            self._sent += 1
            yield received

    def success(self) -> Floats:
        return estimate_success(self._heard, self._sent)


class Frame:
    """One frame after its uncoded phase. Only a replay makes it depend on the policy."""

    def __init__(self, model: Model, seed: int, index: int, replay: Replay | None = None) -> None:
        # Separate streams, so that changing the demand or the feedback keeps the erasures.
        channel, demands, feedback, policy = np.random.default_rng([seed, index]).spawn(4)
        rows = model.receivers
        loss = model.loss + model.loss_spread * channel.uniform(-1, 1, rows)
        loss = loss.clip(0, MAX_LOSS)
        demand = model.demand + model.demand_spread * demands.uniform(-1, 1, rows)
        drawn = receptions(loss, model.loss_burst, channel)
        self.receptions = replay.receptions() if replay else drawn
        self.idle_slots_pass = not replay  # a loss trace has an entry for each packet, not slot
        self.ack_receptions = receptions(np.full(rows, model.ack_loss), None, feedback)
        self.policy_seed = int(policy.integers(2**63))
        received = np.column_stack([next(self.receptions) for _ in range(model.packets)])
        wanted = demands.random(received.shape) < demand[:, None]
        self.wanted: Cells = wanted
        self.state = State(
            np.where(received, HAS, np.where(wanted, WANTS, LACKS)),
            replay.success() if replay else 1 - loss,
            blocks=np.arange(model.packets, dtype=np.int64) + index * model.packets,
        )
