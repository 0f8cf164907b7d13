"""idnc-sim: the paper's slotted model, its figures, and its search step by step."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from idnc_net import __version__
from idnc_net.cli.common import Parser, argument
from idnc_net.coding.schedulers import MAX_NORM, WIRE_NAMES
from idnc_net.errors import UsageError
from idnc_net.sim.model import MAX_LOSS, Model
from idnc_net.text.units import parse_share

PROGRAM = "idnc-sim"
MAX_FRAMES = 1_000_000  # hours of work already
FIGURE_FRAMES = 80  # intervals of about 4%, in under ten minutes on two cores
QUICK_FRAMES = 5  # enough to see the order of the curves, in under a minute

_EXAMPLES = """examples:
  idnc-sim run --loss 15% --loss-spread 15% --policy mwvs --json
  idnc-sim sweep --receivers 10,20 --policy mwvs,rnc,./mine.py:pick --loss 10% -o results
  idnc-sim figures --output figures --quick
  idnc-sim explain matrix.csv --loss 0.2 --optimum
"""

Parse = Callable[[str], Any]


def _between(least: float, most: float, kind: Parse = float) -> Parse:
    def parse_number(text: str) -> float:
        try:
            value: float = kind(text)
        except ValueError:
            value = math.nan
        if not least <= value <= most:
            noun = "a whole number" if kind is int else "a number"
            raise UsageError(f"{text!r} is not {noun} from {least} to {most}")
        return value

    return argument(parse_number)


def _listed(parse: Parse, *, distinct: bool = True) -> Parse:
    def parse_list(text: str) -> list[Any]:
        values = [parse(part.strip()) for part in text.split(",")]
        return list(dict.fromkeys(values)) if distinct else values

    parse_list.__name__ = f"list of {parse.__name__}"
    return parse_list


def _add_model(parser: Parser, *, lists: bool) -> None:
    """What is not given stays None, so that a loss trace can tell."""

    def add(flag: str, parse: Parse, metavar: str, text: str, default: object = None) -> None:
        if lists:
            parse, metavar, default = _listed(parse), f"{metavar},...", default and [default]
        parser.add_argument(f"--{flag}", type=parse, default=default, metavar=metavar, help=text)

    share = argument(parse_share)
    for flag, kind, metavar, text in (
        ("receivers", int, "M", "receivers"),
        ("packets", int, "N", "packets in a frame"),
        ("loss", share, "P", "mean erasure probability"),
        ("loss-spread", share, "S", "each receiver's is uniform in P ± S"),
        ("loss-burst", float, "MEAN_LENGTH", "lose packets in runs, not independently"),
        ("demand", share, "D", "mean chance that a receiver wants a packet"),
        ("demand-spread", share, "S", "each receiver's is uniform in D ± S"),
        ("ack-loss", share, "P", "chance that an ACK is lost"),
        ("ack-delay", int, "SLOTS", "how late each ACK arrives"),
        ("report-every", int, "K", "repairs between two rounds of ACKs"),
    ):
        default = getattr(Model, flag.replace("-", "_"))
        add(flag, kind, metavar, text if default is None else f"{text} ({default:g})")
    add("policy", str, "NAME", f"{', '.join(WIRE_NAMES)} or ./file.py:function (mwvs)", "mwvs")
    add("norm", _between(0, MAX_NORM), "N", "n in the weight (wants/q)^n (3)", 3.0)
    parser.add_argument(
        "--loss-trace",
        action="append",
        metavar="FILE",
        help="replay losses: one file for each receiver, or one name with {host} for r1, r2, ...",
    )
    parser.add_argument(
        "--frames", type=_between(1, MAX_FRAMES, int), default=300, help="frames to average (300)"
    )


def _add_explain(parser: Parser) -> None:
    add = parser.add_argument
    add("matrix", metavar="MATRIX.csv", help="a row for each receiver: 0 has, 1 wants, -1 lacks")
    add(
        "--loss",
        type=_listed(_between(0, MAX_LOSS, parse_share), distinct=False),
        default=[0.0],
        metavar="P[,P...]",
        help="erasure probability, of all receivers or of each (0)",
    )
    picture = "the picture: .png, .svg or .pdf (MATRIX-graph.png)"
    add("-o", "--output", type=Path, metavar="FILE", help=picture)
    add("--optimum", action="store_true", help="also compare each policy with the exact optimum")
    add("--norm", type=_between(0, MAX_NORM), default=3.0, help="n in the weight (wants/q)^n (3)")


def make_parser() -> Parser:
    parser = Parser(prog=PROGRAM, description=__doc__, epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{run,sweep,figures,explain}")

    def command(name: str, text: str) -> Parser:
        sub = commands.add_parser(name, help=text, description=text)
        sub.set_defaults(command=name)
        return sub

    run = command("run", "measure one policy's delays")
    _add_model(run, lists=False)
    run.add_argument(
        "--trace", metavar="FILE", help="record every packet and report, as JSON Lines"
    )
    run.add_argument("--json", action="store_true", help="print one JSON object")

    sweep = command("sweep", "compare policies at every combination of the listed values")
    _add_model(sweep, lists=True)
    sweep.add_argument("--format", choices=("png", "pdf", "svg"), help="of the figures (png)")

    figures = command("figures", "reproduce the paper's figures, claims and theorems")
    figures.add_argument(
        "--quick", action="store_true", help=f"{QUICK_FRAMES} frames a point, not {FIGURE_FRAMES}"
    )
    _add_explain(command("explain", "draw a feedback matrix's graph, and show the vertex search"))

    for sub in (sweep, figures):
        sub.add_argument(
            "-o", "--output", type=Path, required=True, metavar="DIR", help="where to write"
        )
    for sub in (run, sweep, figures):
        sub.add_argument(
            "--seed", type=_between(0, 2**64 - 1, int), default=1, help="fixes every draw (1)"
        )
    return parser
