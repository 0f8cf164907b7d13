"""The flags that idnc-send and idnc-recv share, and how a config file supplies them."""

import argparse
import difflib
from dataclasses import fields
from typing import Any

from idnc_net import __version__
from idnc_net.cli.common import Parser
from idnc_net.errors import UsageError
from idnc_net.options import CommonOptions
from idnc_net.text import read_toml

_SECTIONS = ("send", "recv")
_NOT_IN_CONFIG = ("help", "version", "config", "paths")


def add_shared(parser: Parser) -> None:
    defaults = CommonOptions
    add = parser.add_argument_group("network").add_argument
    add("--group", metavar="ADDRESS", help=f"IPv4 or IPv6 multicast group ({defaults.group})")
    add("--port", type=int, help=f"UDP port of the data ({defaults.port}); ACKs go to the next")
    add("--interface", action="append", metavar="NAME", help="a name or address; may be repeated")
    add("--key-file", metavar="FILE", help="encrypt and authenticate with this shared secret")
    gone = f"silence after which a peer counts as gone ({defaults.timeout:g})"
    add("--timeout", type=float, metavar="SECONDS", help=gone)
    add("--dscp", type=int, metavar="0-63", help="DSCP of the packets sent (0)")
    add = parser.add_argument_group("output and settings").add_argument
    add("--json", action=argparse.BooleanOptionalAction, help="one event a line on stdout")
    add("-v", "--verbose", action="store_true", default=None, help="show every event")
    add("-q", "--quiet", action="store_true", default=None, help="show only failures")
    add("--metrics", metavar="[HOST:]PORT", help="serve Prometheus metrics (on 127.0.0.1)")
    add("--config", metavar="FILE", help="TOML file with these options; flags win")
    add("--version", action="version", version=f"%(prog)s {__version__}")


def parse(parser: Parser, section: str, argv: list[str] | None) -> argparse.Namespace:
    """Whatever neither a flag nor the config file sets is None."""
    arguments = parser.parse_intermixed_args(argv)
    if arguments.verbose or arguments.quiet:
        arguments.verbose, arguments.quiet = bool(arguments.verbose), bool(arguments.quiet)
    if arguments.config is not None:
        for name, value in _read_config(parser, arguments.config, section).items():
            overruled = name == "watch" and arguments.paths
            if getattr(arguments, name) is None and not overruled:
                setattr(arguments, name, value)
    return arguments


def keywords(arguments: argparse.Namespace, options: type[CommonOptions]) -> dict[str, Any]:
    given = {field.name: getattr(arguments, field.name, None) for field in fields(options)}
    return {name: value for name, value in given.items() if value is not None}


def _read_config(parser: Parser, path: str, section: str) -> dict[str, Any]:
    document = read_toml(path)
    tables = {name: document.pop(name, {}) for name in _SECTIONS}
    if not isinstance(tables[section], dict):
        raise UsageError(f"{path}: '{section}' must be a section, [{section}]")
    actions = {each.dest: each for each in parser._actions if each.dest not in _NOT_IN_CONFIG}
    settings = {}
    for key, value in (*document.items(), *tables[section].items()):
        action = actions.get(key.replace("-", "_"))
        if action is None:
            known = [*(name.replace("_", "-") for name in actions), *_SECTIONS]
            near = difflib.get_close_matches(key.lower(), known, 1, 0.75)
            hint = f"did you mean '{near[0]}'?" if near else "see --help for the keys"
            raise UsageError(f"{path}: unknown key '{key}' for {parser.prog}; {hint}")
        try:
            settings[action.dest] = _convert(action, value)
        except argparse.ArgumentTypeError as error:
            raise UsageError(f"{path}: {key}: {error}") from None
        except ValueError:
            raise UsageError(f"{path}: {key} cannot be {value!r}") from None
    return settings


def _convert(action: argparse.Action, value: object) -> object:
    if action.nargs == 0:
        if not isinstance(value, bool):
            raise argparse.ArgumentTypeError(f"must be true or false, not {value!r}")
        return value
    repeatable = isinstance(action, argparse._AppendAction)
    items = value if repeatable and isinstance(value, list) else [value]
    if any(type(item) not in (str, int, float) for item in items):
        raise ValueError(value)
    converted = [action.type(str(item)) if callable(action.type) else str(item) for item in items]
    return converted if repeatable else converted[0]
