"""The recovery phase of the paper's model, one transmission a slot."""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from idnc_net.coding.schedulers import Scheduler, make_scheduler
from idnc_net.coding.state import HAS, IN_FLIGHT, WANTS, Cells, State
from idnc_net.sim.model import Frame, Model


class Outcome(NamedTuple):
    completion_delay: int  # slots until every want is met
    decoding_delay: float  # receptions that met no want while one remained, per receiver
    transmissions: int  # fewer than the slots if the sender sat waiting for feedback


def run_frame(model: Model, policy: str, norm: float, seed: int, index: int) -> Outcome:
    """Frame number `index` of `seed`. Raises ValueError if the policy is unknown or fails."""
    frame = Frame(model, seed, index)
    if policy == "rnc":
        return _recover_by_rnc(frame)
    scheduler = make_scheduler(policy, norm=norm, seed=frame.policy_seed)
    return _recover(frame, scheduler, model.ack_delay)


class _Sender:
    """Acts on what the ACKs have told it. As on the wire, each ACK carries a whole row."""

    def __init__(self, state: State, scheduler: Scheduler) -> None:
        self._view = state.matrix.copy()
        self._success = state.success
        self._scheduler = scheduler
        self._sent_in = np.zeros(self._view.shape, dtype=np.int64)

    def transmit(self, slot: int) -> list[int] | None:
        before = self._view.copy()
        picks = self._scheduler.plan(State(self._view, self._success), 1, self._view.shape[1])
        self._sent_in[self._view != before] = slot
        return picks[0] if picks else None

    def acknowledge(self, slot: int, matrix: NDArray[np.int8], heard: Cells) -> None:
        news = np.where((self._sent_in > slot) & (matrix != HAS), np.int8(IN_FLIGHT), matrix)
        np.copyto(self._view, news, where=heard[:, None])


def _recover(frame: Frame, scheduler: Scheduler, ack_delay: int) -> Outcome:
    truth = frame.state
    sender = _Sender(truth, scheduler)
    acks: deque[tuple[int, NDArray[np.int8], Cells]] = deque()
    slot = transmissions = wasted = 0
    while (waiting := (truth.matrix == WANTS).any(axis=1)).any():
        slot += 1
        received = next(frame.receptions)
        if packets := sender.transmit(slot):
            transmissions += 1
            receivers, columns = truth.decoders(packets)
            decoded = receivers[received[receivers]], columns[received[receivers]]
            wasted += int((waiting & received).sum() - (truth.matrix[decoded] == WANTS).sum())
            truth.matrix[decoded] = HAS
        acks.append((slot, truth.matrix.copy(), next(frame.ack_receptions)))
        if len(acks) > ack_delay:
            sender.acknowledge(*acks.popleft())
    return Outcome(slot, wasted / len(truth.matrix), transmissions)


def rnc_needs(state: State) -> NDArray[np.int64]:
    """Random coding decodes the whole frame or nothing, so one want costs every missing packet."""
    needs: NDArray[np.int64] = (state.matrix != HAS).sum(axis=1)
    needs[~(state.matrix == WANTS).any(axis=1)] = 0
    return needs


def _recover_by_rnc(frame: Frame) -> Outcome:
    needs = rnc_needs(frame.state)
    wasted = float(np.maximum(needs - 1, 0).mean())
    slot = 0
    while needs.max() > 0:
        needs -= next(frame.receptions)
        slot += 1
    return Outcome(slot, wasted, slot)
