"""A user's own policy: loaded by name or from a file, and never trusted.

A policy is a function from a State to packets, or a class whose instance is one. Beside it, as an
attribute or else in its module, it may have the hook `new_generation` and the switch `every_slot`.
"""

import operator
import os
import sys
import traceback
from collections.abc import Callable, Iterable
from importlib import import_module
from itertools import islice
from types import ModuleType
from typing import Any, TypeVar

from idnc_net.coding.state import HAS, IN_FLIGHT, WANTS, State

T = TypeVar("T")

# A policy that leaves the wants unserved this many times in a row would never finish.
MAX_IDLE_PICKS = 1000
# Far more than any source file. The bound stops a mistyped path such as /dev/zero.
_MAX_FILE_BYTES = 16 << 20


class PolicyError(ValueError):
    """A user's policy has failed. The message is one line."""


def _describe(error: BaseException, own_file: str | None) -> str:
    """One line, with the place: the innermost in the policy's own file, if it passed there."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename != __file__ and "importlib" not in frame.filename
    ]
    frames = [frame for frame in frames if frame.filename == own_file] or frames
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return " ".join(f"{type(error).__name__}: {error}".split()) + place


def _run_file(path: str) -> ModuleType:
    """A new module each time, so that no run inherits another's globals."""
    with open(path, "rb") as file:
        code = compile(file.read(_MAX_FILE_BYTES), path, "exec", dont_inherit=True)
    module = sys.modules["idnc_policy"] = ModuleType("idnc_policy")  # dataclasses look it up
    module.__file__ = path
    if (folder := os.path.dirname(os.path.abspath(path))) not in sys.path:
        sys.path.append(folder)  # for its neighbours, which must not hide installed modules
    exec(code, module.__dict__)
    return module


class CustomPolicy:
    def __init__(self, name: str) -> None:
        self._name = name
        self._idle_picks = 0
        place, _, attribute = name.rpartition(":")
        is_file = "/" in place or place.endswith(".py")
        self._file = os.path.expanduser(place) if is_file else None
        try:
            module = _run_file(self._file) if self._file else import_module(place)
            self._file = getattr(module, "__file__", None)
            policy = operator.attrgetter(attribute)(module)
            if isinstance(policy, type) and "__call__" in dir(policy):
                policy = policy()
        except (Exception, SystemExit) as error:
            hint = "; is it on PYTHONPATH?" if isinstance(error, ModuleNotFoundError) else ""
            cause = _describe(error, self._file)
            raise PolicyError(f"cannot load policy {name!r}: {cause}{hint}") from error
        if not callable(policy):
            raise PolicyError(f"policy {name!r} is not a function")

        def beside(word: str) -> Any:
            owners = getattr(policy, "__self__", policy), module
            return next((getattr(owner, word) for owner in owners if hasattr(owner, word)), None)

        self._function: Callable[[State], Iterable[int]] = policy
        self._hook: Callable[[State], object] | None = beside("new_generation")
        self.every_slot = bool(beside("every_slot"))

    def _guarded(self, call: Callable[[State], T], state: State) -> T:
        try:
            return call(state.copy())  # the copy lets a policy scribble
        except (Exception, SystemExit) as error:
            cause = _describe(error, self._file)
            raise PolicyError(f"policy {self._name!r} raised {cause}") from error

    def new_generation(self, state: State) -> None:
        if self._hook:
            self._guarded(self._hook, state)

    def _answer(self, state: State) -> list[int] | None:
        most = state.matrix.size  # ends an endless generator
        answer = self._function(state)
        return list(islice(answer, most)) if isinstance(answer, Iterable) else None

    def __call__(self, state: State, max_packets: int) -> list[int]:
        """The packets to XOR, or none to idle."""
        columns = state.matrix.shape[1]
        items = self._guarded(self._answer, state)
        if items is None or not all(_is_column(item, columns) for item in items):
            raise PolicyError(
                f"policy {self._name!r} must return one or more packet numbers "
                f"from 0 to {columns - 1}, or [] to idle"
            )
        # Dropping packets from an XOR never stops a receiver decoding one that remains.
        packets = list(dict.fromkeys(map(int, items)))[:max_packets]
        self._check_use(state, packets)
        return sorted(packets)

    def _check_use(self, state: State, packets: list[int]) -> None:
        if (state.matrix[state.decoders(packets)] == WANTS).any():
            self._idle_picks = 0
            return
        # A cell in flight may turn out to be held, or to be wanted again.
        cells = state.matrix[:, packets]
        flying = (cells == IN_FLIGHT).sum(axis=1)
        missing = (cells != HAS).sum(axis=1) - flying
        may_serve = (flying > 0) & (missing == (cells == WANTS).any(axis=1))
        if packets and not may_serve.any():
            raise PolicyError(
                f"policy {self._name!r} picked packets {packets}, "
                "whose XOR gives no receiver a packet that it wants"
            )
        self._idle_picks += bool((state.matrix == WANTS).any())
        if self._idle_picks >= MAX_IDLE_PICKS:
            raise PolicyError(
                f"policy {self._name!r} served no want {MAX_IDLE_PICKS} times in a row"
            )


def _is_column(item: object, columns: int) -> bool:
    try:
        return not isinstance(item, bool) and 0 <= operator.index(item) < columns  # type: ignore[arg-type]
    except TypeError:
        return False
