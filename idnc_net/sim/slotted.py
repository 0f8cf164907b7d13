"""The recovery phase of the paper's model, one transmission a slot.

The receivers' true state and the sender's view of it are kept apart. The view catches up with each
round of ACKs, which follows every `report_every` transmissions, or sooner if all is sent.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from idnc_net.coding.schedulers import NAMES, Scheduler, make_scheduler
from idnc_net.coding.state import HAS, IN_FLIGHT, WANTS, Cells, Numbers, State
from idnc_net.protocol.receiver.loss_model import RecordedLoss
from idnc_net.sim.model import Frame, Model, Replay
from idnc_net.sim.trace import SlotTrace

# At 99% loss a repair gets through once in 100 slots. Only a loss trace can keep them all out.
_MAX_FRUITLESS_SLOTS = 100_000


class Outcome(NamedTuple):
    completion_delay: int  # slots until every want is met
    decoding_delay: float  # receptions that met no want while one remained, per receiver
    transmissions: int  # idle slots have none, and a sender that is yet to hear may send more
    waits: Numbers  # for each wanted packet that was lost: slots from then until its decoding

    @property
    def mean_wait(self) -> float:
        return float(self.waits.mean()) if len(self.waits) else math.nan

    @property
    def worst_wait(self) -> float:
        return float(self.waits.max()) if len(self.waits) else math.nan


def run_frame(model: Model, policy: str, norm: float, seed: int, index: int) -> Outcome:
    """Frame number `index` of `seed`. Raises ValueError if the policy is unknown or fails."""
    return next(run_frames(model, policy, norm, seed, [index]))


def run_frames(
    model: Model,
    policy: str,
    norm: float,
    seed: int,
    indices: Sequence[int],
    losses: Sequence[RecordedLoss] = (),
    trace: SlotTrace | None = None,
) -> Iterator[Outcome]:
    """A user's policy is loaded once, so it keeps its state from frame to frame."""
    own = None if policy in (*NAMES, "rnc") else make_scheduler(policy)
    replay = Replay(losses) if losses else None
    for index in indices:
        frame = Frame(model, seed, index, replay)
        if trace:
            trace.uncoded_phase(index, frame)
        if policy == "rnc":
            yield recover_by_rnc(frame, model.report_every, trace)
        else:
            scheduler = own or make_scheduler(policy, norm=norm, seed=frame.policy_seed)
            yield recover(frame, scheduler, model, trace)


class _Sender:
    """Acts on what the ACKs have told it. As on the wire, each ACK carries a whole row."""

    def __init__(self, state: State, scheduler: Scheduler) -> None:
        self._first = state.copy()
        self._view = state.matrix.copy()
        self._scheduler = scheduler
        self._sent_in = np.zeros(self._view.shape, dtype=np.int64)
        scheduler.new_generation(self._first)

    def _state(self, slot: int) -> State:
        return State(self._view, self._first.success, blocks=self._first.blocks, slot=slot)

    def transmit(self, slot: int) -> tuple[list[int], Cells]:
        """The packets of the XOR, if any, and the receivers whose wants it is meant for."""
        before = self._view.copy()
        picks = self._scheduler.plan(self._state(slot), 1, self._view.shape[1])
        filled = self._view != before
        self._sent_in[filled] = slot
        return picks[0] if picks else [], (filled & (before == WANTS)).any(axis=1)

    def has_choice(self) -> bool:
        return self._scheduler.has_choice(self._state(1))

    def acknowledge(self, slot: int, matrix: NDArray[np.int8], heard: Cells) -> None:
        news = np.where((self._sent_in > slot) & (matrix != HAS), np.int8(IN_FLIGHT), matrix)
        np.copyto(self._view, news, where=heard[:, None])


def recover(
    frame: Frame, scheduler: Scheduler, model: Model, trace: SlotTrace | None = None
) -> Outcome:
    truth = frame.state
    sender = _Sender(truth, scheduler)
    lost, decoded_in = truth.matrix == WANTS, np.zeros(truth.matrix.shape, np.int64)
    acks: deque[tuple[int, NDArray[np.int8], Cells]] = deque()
    slot = transmissions = wasted = unreported = fruitful_slot = 0
    while (waiting := (truth.matrix == WANTS).any(axis=1)).any() or unreported:
        slot += 1
        packets, targets = sender.transmit(slot)
        if packets:
            transmissions, unreported = transmissions + 1, unreported + 1
            received = next(frame.receptions)
            receivers, columns = truth.decoders(packets)
            decoded = receivers[received[receivers]], columns[received[receivers]]
            met = int((truth.matrix[decoded] == WANTS).sum())
            wasted += int((waiting & received).sum()) - met
            fruitful_slot = slot if met else fruitful_slot
            truth.matrix[decoded], decoded_in[decoded] = HAS, slot
            if trace:
                trace.repair(slot, packets, targets, received, decoded)
        elif frame.idle_slots_pass:
            next(frame.receptions)
        _check_progress(slot - fruitful_slot)
        if not packets or unreported == model.report_every or not sender.has_choice():
            acks.append((slot, truth.matrix.copy(), next(frame.ack_receptions)))
            unreported = 0
        if acks and acks[0][0] + model.ack_delay <= slot:
            if trace:
                trace.reports(slot, *acks[0])
            sender.acknowledge(*acks.popleft())
    waits = _waits(lost, decoded_in)
    return Outcome(fruitful_slot, wasted / len(truth.matrix), transmissions, waits)


def _check_progress(fruitless_slots: int) -> None:
    if fruitless_slots > _MAX_FRUITLESS_SLOTS:
        raise ValueError(f"no want was met in {_MAX_FRUITLESS_SLOTS:,} slots: all repairs get lost")


def _waits(lost: Cells, decoded_in: Numbers) -> Numbers:
    """The uncoded phase ends in slot 0."""
    waits: Numbers = (decoded_in + np.arange(lost.shape[1])[::-1])[lost]
    return waits


def rnc_needs(state: State) -> Numbers:
    """Random coding decodes the whole frame or nothing, so one want costs every missing packet."""
    needs: Numbers = (state.matrix != HAS).sum(axis=1)
    needs[~(state.matrix == WANTS).any(axis=1)] = 0
    return needs


def recover_by_rnc(frame: Frame, report_every: int = 1, trace: SlotTrace | None = None) -> Outcome:
    matrix, needs = frame.state.matrix, rnc_needs(frame.state)
    wasted = float(np.maximum(needs - 1, 0).mean())
    decoded_in = np.zeros(matrix.shape, np.int64)
    slot = round_end = 0
    while (waiting := needs > 0).any():
        if slot == round_end:  # rounds change only whom the sender takes to be waiting
            targets, round_end = waiting, slot + min(report_every, int(needs.max()))
        slot += 1
        received = next(frame.receptions)
        needs -= received
        solved = (matrix != HAS) & (waiting & (needs == 0))[:, None]
        decoded_in[solved] = slot
        if trace:
            receivers, columns = solved.nonzero()
            trace.repair(slot, None, targets, received, (receivers, columns))
    return Outcome(slot, wasted, slot, _waits(matrix == WANTS, decoded_in))
