"""Reads the `results.json` of any release back into runs."""

import json
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

from idnc_net.errors import UsageError, describe
from idnc_net.testbed.results import FORMAT, Result, Run, Simulated
from idnc_net.text import decode


def read_results(path: Path) -> tuple[str, list[Run]]:
    """The title and the runs. Keys that a later release has added are ignored."""
    try:
        if path.exists() and not path.is_file():
            raise ValueError("it is not a file")
        document = json.loads(decode(path.read_bytes()))
        if document["format"] != FORMAT:
            raise ValueError(f"this release reads format {FORMAT}, not {document['format']!r}")
        runs = list(map(_run, document["runs"]))
    except OSError as error:
        raise UsageError(f"cannot read {path}: {describe(error)}") from None
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else error
        raise UsageError(f"{path} does not hold results of idnc-testbed: {cause}") from None
    if not runs:
        raise UsageError(f"{path} holds no run")
    if any(run.settings.keys() != runs[0].settings.keys() for run in runs):
        raise UsageError(f"{path} mixes the runs of different sweeps")
    return str(document.get("title") or path.resolve().parent.name), runs


def _run(record: Any) -> Run:
    return Run(
        _build(dict, record["settings"]),
        _build(int, record["repeat"]),
        _build(Result, record),
        _build(Simulated | None, record.get("simulated")),
    )


def _build(kind: Any, value: Any) -> Any:
    """A value of the annotated type, from its JSON."""
    origin = get_origin(kind) or kind
    if origin is UnionType:
        (present,) = (each for each in get_args(kind) if each is not NoneType)
        return None if value is None else _build(present, value)
    expected: Any = dict if is_dataclass(kind) else (int, float) if kind is float else origin
    if not isinstance(value, expected):
        raise TypeError(f"{value!r:.40} is not of the type {origin.__name__}")
    if origin is list:
        return [_build(get_args(kind)[0], item) for item in value]
    if is_dataclass(origin) and callable(origin):
        known = (field for field in fields(origin) if field.name in value)
        return origin(**{field.name: _build(field.type, value[field.name]) for field in known})
    return value
