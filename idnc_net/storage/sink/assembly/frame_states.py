"""Where each frame stands at a receiver of files."""

import enum
from collections.abc import ValuesView

from idnc_net.storage.format.catalog import Frame


class FrameState(enum.Enum):
    UNDECIDED = enum.auto()  # its chunks are not all planned
    WANTED = enum.auto()
    WHOLE = enum.auto()  # a job is to check and write it; if it is damaged, it is WANTED again
    SETTLED = enum.auto()  # written, or not needed


class FrameTable:
    def __init__(self) -> None:
        self.states: list[FrameState] = []
        self._members: dict[FrameState, dict[int, Frame]] = {state: {} for state in FrameState}

    def __getitem__(self, state: FrameState) -> ValuesView[Frame]:
        return self._members[state].values()

    def move(self, frame: Frame, state: FrameState) -> None:
        if frame.number == len(self.states):
            self.states.append(state)
        self._members[self.states[frame.number]].pop(frame.number, None)
        self.states[frame.number], self._members[state][frame.number] = state, frame

    def is_settled(self, frame: Frame) -> bool:
        return frame.number in self._members[FrameState.SETTLED]
