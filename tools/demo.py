"""Sends a file to lossy receivers over loopback multicast, with coded repairs and without."""

import argparse
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy
from loopback import Event, TransferFailed, transfer

from idnc_net.cli.common import EXIT_FAILED, EXIT_OK, Parser, argument, run_command
from idnc_net.errors import UsageError
from idnc_net.options import check_range
from idnc_net.testbed import values
from idnc_net.testbed.system import interrupt_on_stop_signals
from idnc_net.text import printable

RUNS = {"coded (IDNC)": "mwvs", "uncoded": "uncoded"}
# Enough for coding to show, and few enough for a laptop's two cores.
RECEIVERS = 8
LOSS = 0.1
# Each receiver is a process of about 50 MB. Larger groups are for idnc-sim.
MAX_RECEIVERS = 64
# The most that the project's tests cover.
MAX_LOSS = 0.5
# Slow enough that the receivers' own sockets add no loss, which would blur the comparison.
RATE = "100M"
# What shrinks the file before any packet is lost, and so is no merit of the repairs.
SAVINGS = ("compression_saved_bytes", "zero_bytes", "repeated_bytes")


def sample_file() -> Path:
    """The largest file of numpy: megabytes of real data that every installation has."""
    files = Path(numpy.__file__).parent.rglob("*.so")
    if largest := max(files, key=lambda path: path.stat().st_size, default=None):
        return largest
    raise UsageError("name a file to send")


def parse_arguments() -> argparse.Namespace:
    parser = Parser(prog="demo.py", description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="what to send (a library of numpy)")
    count = argument(values.whole(1, MAX_RECEIVERS))
    parser.add_argument("--receivers", type=count, default=RECEIVERS, help="(%(default)s)")
    parser.add_argument("--loss", type=float, default=LOSS, help="at each receiver (%(default)s)")
    arguments = parser.parse_args()
    check_range("loss", arguments.loss, 0, MAX_LOSS)
    arguments.file = arguments.file or sample_file()
    if not arguments.file.is_file() or not arguments.file.stat().st_size:
        raise UsageError(f"{arguments.file} is not a file with something in it")
    return arguments


def send(file: Path, scheduler: str, receivers: int, loss: float) -> Event:
    commands = Path(sysconfig.get_path("scripts"))
    options = ["--scheduler", scheduler, "--rate", RATE]
    with tempfile.TemporaryDirectory(prefix="idnc-demo-") as folder:
        scratch = Path(folder, "run")
        return transfer(commands, file, scratch, receivers=receivers, loss=loss, send=options)[-1]


def main() -> int:
    arguments = parse_arguments()
    file, receivers, loss = arguments.file, arguments.receivers, arguments.loss
    size = file.stat().st_size
    print(f"Sending {printable(file.name)} ({size / 1e6:.1f} MB) over loopback multicast")
    print(f"to {receivers} receiver processes, each of which drops {loss:.0%} of the packets.\n")
    titles = f"{'compressed to':>14}{'repair packets':>16}{'sent':>11}{'sent/compressed':>17}"
    print(f"{'repairs':<14}{titles}  copies", flush=True)
    sent = []
    for label, scheduler in RUNS.items():
        try:
            summary = send(file, scheduler, receivers, loss)
        except TransferFailed as error:
            print(f"demo.py: {error}", file=sys.stderr)
            return EXIT_FAILED
        sent.append(summary["wire_bytes"])
        packed = max(1, size - sum(summary[key] for key in SAVINGS))
        figures = f"{packed / 1e6:>11.1f} MB{summary['repair_packets']:>16,}"
        figures += f"{sent[-1] / 1e6:>8.1f} MB{sent[-1] / packed:>17.2f}"
        print(f"{label:<14}{figures}  all {receivers} identical", flush=True)
    coded, uncoded = sent
    if coded < uncoded:
        print(f"\nCoding saved {1 - coded / uncoded:.0%} of the traffic.")
    else:
        print(
            "\nCoding saved nothing here: it needs several receivers that lose different packets."
        )
    return EXIT_OK


if __name__ == "__main__":
    interrupt_on_stop_signals()
    sys.exit(run_command("demo.py", main))
