"""Compares a real sender's trace with the simulator's."""

import io
import json

from idnc_net.coding.state import HAS, WANTS
from idnc_net.protocol.receiver.loss_model import RecordedLoss
from idnc_net.sim.model import Model
from idnc_net.sim.slotted import run_frames
from idnc_net.sim.trace import SlotTrace


class Recorder:
    def __init__(self):
        self.events = []

    def record(self, now, event, /, **fields):
        self.events.append({"time": now, "event": event, **json.loads(json.dumps(fields))})


class Restless:
    """A policy that uses all that it may: state, hook, ages, idling and packets in flight."""

    every_slot = True
    generations = 0

    def new_generation(self, state):
        self.generations += 1

    def __call__(self, state):
        if (state.slot + self.generations) % 4 == 0:
            return []
        wanted = (state.matrix == WANTS).any(axis=0)
        missing = wanted if wanted.any() else (state.matrix != HAS).any(axis=0)
        return [int((missing * (1 + state.ages % 7)).argmax())]


def read_events(data):
    return list(map(json.loads, data.splitlines()))


def repairs(events):
    """Those of the generations, with the blocks numbered from the first of the data."""
    sent = [event for event in events if event["event"] == "sent" and not event["catalog"]]
    start = sent[0]["blocks"][0]
    return [
        (e["generation"], e["kind"], [block - start for block in e["blocks"]], e["targets"])
        for e in sent
        if e["repair"]
    ]


def simulated_repairs(events, traces, policy, size, report_every=1):
    """With the losses that were left once the manifest and the catalog had taken theirs."""
    sent = [event for event in events if event["event"] == "sent"]
    used = sum(event["catalog"] for event in sent)
    rest = [RecordedLoss(trace.digits[used:] + trace.digits[:used]) for trace in traces]
    frames = sum(not (event["catalog"] or event["repair"]) for event in sent) // size
    model, file = Model(len(traces), size, report_every=report_every), io.BytesIO()
    list(run_frames(model, policy, 3, 1, range(frames), rest, SlotTrace(file, len(traces))))
    return repairs(read_events(file.getvalue()))
