"""Where the machines report each packet's fate, if a trace was asked for.

A machine holds a `Tracer | None`, and builds an event only if it has one. docs/testbed.md lists
the events and their fields.
"""

from collections.abc import Sequence
from typing import Protocol

Field = str | float | bool | None | Sequence[int] | Sequence[str]


class Tracer(Protocol):
    def record(self, now: float, event: str, /, **fields: Field) -> None:
        """Never blocks or raises, and keeps no reference to the fields."""
