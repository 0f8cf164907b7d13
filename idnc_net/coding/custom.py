"""A user's own policy: a function from a State to packets, loaded by name and never trusted."""

import operator
from collections.abc import Callable, Iterable
from importlib import import_module
from itertools import islice

from idnc_net.coding.state import WANTS, State


def _one_line(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())


class CustomPolicy:
    def __init__(self, name: str) -> None:
        self._name = name
        module, _, attribute = name.partition(":")
        try:
            function = operator.attrgetter(attribute)(import_module(module))
        except (Exception, SystemExit) as error:
            hint = "; is it on PYTHONPATH?" if isinstance(error, ModuleNotFoundError) else ""
            raise ValueError(f"cannot load policy {name!r}: {_one_line(error)}{hint}") from error
        if not callable(function):
            raise ValueError(f"policy {name!r} is not a function")
        self._function: Callable[[State], Iterable[int]] = function

    def __call__(self, state: State, max_packets: int) -> list[int]:
        columns = state.matrix.shape[1]
        try:
            # The copy lets a policy scribble. The slice ends an endless generator.
            answer = self._function(state.copy())
            items = list(islice(answer, state.matrix.size)) if isinstance(answer, Iterable) else []
        except (Exception, SystemExit) as error:
            raise ValueError(f"policy {self._name!r} raised {_one_line(error)}") from error
        if not items or not all(_is_column(item, columns) for item in items):
            raise ValueError(
                f"policy {self._name!r} must return one or more packet numbers "
                f"from 0 to {columns - 1}"
            )
        # Dropping packets from an XOR never stops a receiver decoding one that remains.
        packets = list(dict.fromkeys(map(int, items)))[:max_packets]
        if not (state.matrix[state.decoders(packets)] == WANTS).any():
            raise ValueError(
                f"policy {self._name!r} picked packets {packets}, "
                "whose XOR gives no receiver a packet that it wants"
            )
        return sorted(packets)


def _is_column(item: object, columns: int) -> bool:
    try:
        return not isinstance(item, bool) and 0 <= operator.index(item) < columns  # type: ignore[arg-type]
    except TypeError:
        return False
