"""What the simulator expects of a scenario that runs the paper's protocol."""

import time
from functools import cache

from idnc_net.errors import UsageError
from idnc_net.sim.model import Model
from idnc_net.sim.slotted import run_frames
from idnc_net.sim.stats import estimate
from idnc_net.testbed.results import Result, Simulated
from idnc_net.testbed.scenario import Receiver, Scenario, flag_value
from idnc_net.text.units import parse_share

# So many for each generation on sockets make the simulator's interval a fifth as wide.
_FRAMES_A_GENERATION = 25
# Intervals of about 1%. A slow policy gets the frames that fit the time.
_MOST_FRAMES, _SECONDS = 2000, 20.0


def simulate(scenario: Scenario, result: Result) -> Simulated | None:
    """None unless there are generations, and all receivers want everything and lose alike."""
    sender, data = scenario.sender, scenario.data
    channels = {_channel(receiver) for receiver in scenario.receivers}
    unlike = scenario.network.loss or scenario.faults or data.previous or len(channels) > 1
    generations = len(result.trace.generation_repairs) if result.trace else 0
    if not (result.ok and generations) or unlike or not (channel := channels.pop()):
        return None
    try:
        model = Model(
            len(scenario.receivers),
            int(sender.flag("--generation") or 0),
            loss=channel[0],
            loss_burst=channel[1],
            report_every=int(sender.flag("--report-every") or 1),
        )
        policy, norm = sender.flag("--scheduler") or "mwvs", float(sender.flag("--norm") or 3)
        return _simulate(model, policy, norm, min(_MOST_FRAMES, _FRAMES_A_GENERATION * generations))
    except (UsageError, ValueError):  # beyond the simulator's limits
        return None


def _channel(receiver: Receiver) -> tuple[float, float | None] | None:
    """Its loss and the length of its bursts, if the model can express it."""
    own, own_burst = (flag_value(receiver.args, flag) for flag in ("--loss", "--loss-burst"))
    recorded = receiver.loss_trace or flag_value(receiver.args, "--loss-trace")
    subset = receiver.only or flag_value(receiver.args, "--only") or receiver.holds
    if recorded or subset or (own and receiver.loss):
        return None
    if own:
        return parse_share(own), float(own_burst) if own_burst else None
    return receiver.loss, receiver.loss_burst if receiver.loss_burst > 1 else None


@cache
def _simulate(model: Model, policy: str, norm: float, frames: int) -> Simulated:
    repairs, deadline = [], time.monotonic() + _SECONDS
    for outcome in run_frames(model, policy, norm, 1, range(frames)):
        repairs.append(outcome.transmissions)
        if len(repairs) > 1 and time.monotonic() > deadline:
            break
    return Simulated(len(repairs), *estimate(repairs))
