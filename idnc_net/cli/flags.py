"""The flags that idnc-send and idnc-recv share, and how a config file supplies them."""

import argparse
import sys
from dataclasses import fields
from typing import Any

from idnc_net.cli.common import Parser, argument
from idnc_net.errors import UsageError
from idnc_net.options import CommonOptions, expand_home
from idnc_net.text.units import parse_duration, parse_share

DURATION = argument(parse_duration)
SHARE = argument(parse_share)


def add_shared(parser: Parser) -> None:
    defaults = CommonOptions
    add = parser.add_argument_group("network").add_argument
    add("--group", metavar="ADDRESS", help=f"IPv4 or IPv6 multicast group ({defaults.group})")
    add("--port", type=int, help=f"UDP port of the data ({defaults.port}); ACKs go to the next")
    add("--interface", action="append", metavar="NAME", help="a name or address; may be repeated")
    add("--key-file", metavar="FILE", help="encrypt and authenticate with this shared secret")
    gone = f"silence after which a peer counts as gone ({defaults.timeout:g}s)"
    add("--timeout", type=DURATION, metavar="TIME", help=gone)
    add("--dscp", type=int, metavar="0-63", help="DSCP of the packets sent (0)")
    add = parser.add_argument_group("output and settings").add_argument
    add("--json", action=argparse.BooleanOptionalAction, help="one event a line on stdout")
    add("-v", "--verbose", action="store_true", default=None, help="show every event")
    add("-q", "--quiet", action="store_true", default=None, help="show only failures")
    add("--trace", metavar="FILE", help="record every packet and report, as JSON Lines")
    add("--metrics", metavar="[HOST:]PORT", help="serve Prometheus metrics (on 127.0.0.1)")
    add(
        "--config", type=expand_home, metavar="FILE", help="TOML file with these options; flags win"
    )
    add("--version", action="version")


def parse(parser: Parser, section: str, argv: list[str] | None) -> argparse.Namespace:
    """Whatever neither a flag nor the config file sets is None. `warnings` are about the file."""
    arguments = parser.parse_mixed(argv)
    if arguments.verbose or arguments.quiet:
        arguments.verbose, arguments.quiet = bool(arguments.verbose), bool(arguments.quiet)
    arguments.warnings = []
    if arguments.config is not None:
        from idnc_net.cli.config import Config

        config = Config(arguments.config, section)
        arguments.warnings = list(config.warnings(arguments))
        for name, value in config.settings(parser).items():
            overruled = name == "watch" and arguments.paths
            if getattr(arguments, name) is None and not overruled:
                setattr(arguments, name, value)
    _refuse_closed_stream(arguments, section == "send")
    return arguments


def _refuse_closed_stream(arguments: argparse.Namespace, sending: bool) -> None:
    places = [arguments.live, *(arguments.paths if sending else [arguments.to])]
    if "-" in places and (sys.__stdin__ if sending else sys.__stdout__) is None:
        raise UsageError(
            f"- stands for standard {'input' if sending else 'output'}, which is closed"
        )


def keywords(arguments: argparse.Namespace, options: type[CommonOptions]) -> dict[str, Any]:
    given = {field.name: getattr(arguments, field.name, None) for field in fields(options)}
    return {name: value for name, value in given.items() if value is not None}
