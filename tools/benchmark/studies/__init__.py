"""Rows of the benchmark that are more than one transfer, and so run by code of their own.

Each module here is a row, named after it. The first line of its docstring is the title, and its
`run(trial)` returns the lines of a table, each a dict from heading to text. It raises IdncError if
a copy is wrong. A module whose name starts with _ is a helper. The tables are only printed: their
figures belong on the page of their subject.
"""

import pkgutil
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import NamedTuple


class Trial(NamedTuple):
    cache: Path  # lasts between runs, for data that is slow to make
    runs: int
    scale: float  # 1, or less to shrink the work for a test


class Study(NamedTuple):
    name: str
    title: str
    run: Callable[[Trial], list[dict[str, str]]]


def studies() -> list[Study]:
    names = [each.name for each in pkgutil.iter_modules(__path__) if each.name[0] != "_"]
    modules = {name: import_module(f"{__name__}.{name}") for name in names}
    return [
        Study(name.replace("_", "-"), (module.__doc__ or name).splitlines()[0], module.run)
        for name, module in modules.items()
    ]
