"""The config file: its keys are the flags' names, for both commands or in a section for one."""

import argparse
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from idnc_net.cli.parser import Parser, nearest
from idnc_net.errors import UsageError
from idnc_net.options import ReceiveOptions, SendOptions
from idnc_net.text import read_toml

# The keys of a command that are not also keywords of the API.
_OUTPUT_KEYS = ("json", "verbose", "quiet", "metrics")
_COMMANDS = {
    "send": (SendOptions, ("watch",)),
    "recv": (ReceiveOptions, ("on_complete", "hook_timeout")),
}


def keys_of(command: str) -> set[str]:
    options, own = _COMMANDS[command]
    return {*(field.name for field in fields(options)), *own, *_OUTPUT_KEYS} - {"on_event"}


def _names(table: dict[str, Any]) -> set[str]:
    return {key.replace("-", "_") for key in table}


class Config:
    """One command's view of the file."""

    def __init__(self, path: str, command: str) -> None:
        self._path, self._command = path, command
        self._other = next(name for name in _COMMANDS if name != command)
        self._top = read_toml(path)
        self._own = self._top.pop(command, {})
        if not isinstance(self._own, dict):
            raise UsageError(f"{path}: '{command}' must be a section, [{command}]")
        theirs = self._top.pop(self._other, None)
        self._theirs = theirs if isinstance(theirs, dict) else None

    def settings(self, parser: Parser) -> dict[str, Any]:
        ours, theirs = keys_of(self._command), keys_of(self._other)
        actions = {action.dest: action for action in parser._actions}
        settings = {}
        for table in (self._top, self._own):
            for key, value in table.items():
                name = key.replace("-", "_")
                if name in ours:
                    settings[name] = self._convert(key, actions[name], value)
                elif name not in theirs:
                    self._refuse(key, ours | theirs if table is self._top else ours)
                elif table is self._own:
                    raise UsageError(
                        f"{self._path}: '{key}' is a key of idnc-{self._other}: "
                        f"move it from [{self._command}] to [{self._other}]"
                    )
        return settings

    def warnings(self, flags: argparse.Namespace) -> Iterator[str]:
        """A line added at a file's end lands in its last section, where it may do nothing."""
        if self._theirs is None:
            return
        top, own, theirs = _names(self._top), _names(self._own), _names(self._theirs)
        if flags.key_file is None and "key_file" in (own ^ theirs) - top:
            keyed, open_ = self._command, self._other
            if "key_file" in theirs:
                keyed, open_ = open_, keyed
            yield (
                f"{self._path}: key-file is under [{keyed}] only, so idnc-{open_} is not keyed; "
                "put it above the first section"
            )
        for name in sorted(theirs & keys_of(self._command) - keys_of(self._other) - top - own):
            if getattr(flags, name) is None:
                yield (
                    f"{self._path}: {name.replace('_', '-')} has no effect under [{self._other}]; "
                    f"move it to [{self._command}]"
                )

    def _refuse(self, key: str, names: set[str]) -> None:
        near = nearest(key, [*(name.replace("_", "-") for name in names), *_COMMANDS])
        hint = f"did you mean '{near}'?" if near else "see --help for the keys"
        if key.startswith(("no-", "no_")) and key[3:].replace("-", "_") in names:
            hint = f"write '{key[3:]} = false'"
        raise UsageError(f"{self._path}: unknown key '{key}' for idnc-{self._command}; {hint}")

    def _convert(self, key: str, action: argparse.Action, value: object) -> object:
        try:
            return _as_flag(action, value)
        except argparse.ArgumentTypeError as error:
            raise UsageError(f"{self._path}: {key}: {error}") from None
        except ValueError:
            raise UsageError(f"{self._path}: {key} cannot be {value!r}") from None


def _as_flag(action: argparse.Action, value: object) -> object:
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise argparse.ArgumentTypeError(f"must be true or false, not {value!r}")
        return value
    repeatable = isinstance(action, argparse._AppendAction)
    items = value if repeatable and isinstance(value, list) else [value]
    if any(type(item) not in (str, int, float) or "\0" in str(item) for item in items):
        raise ValueError(value)
    converted = [action.type(str(item)) if callable(action.type) else str(item) for item in items]
    return converted if repeatable else converted[0]
