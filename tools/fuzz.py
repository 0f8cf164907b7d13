"""Fuzzes the parsers and the state machines with atheris. By default, a quick seeded run."""

import argparse
import importlib
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from random import Random

from fuzzing.choices import Choices

from idnc_net.cli.common import EXIT_FAILED, EXIT_OK, Parser, argument, run_command
from idnc_net.errors import UsageError
from idnc_net.testbed import values
from idnc_net.text import read_bytes

TOOLS = Path(__file__).resolve().parent
FINDINGS = TOOLS.parent / "build" / "fuzz"
# Inputs in the quick run: under fifteen seconds for each target.
QUICK_RUNS = {"receiver": 400, "sender": 300, "one_way": 400, "live": 150, "parsers": 20_000}
QUICK_ATTEMPTS = 6
# Random inputs to start from. Grown from nothing, they would take minutes to get this long.
FIRST_INPUTS, MAX_INPUT = 100, 2048
# An input takes milliseconds and the process about 150 MB, so these mean "unbounded".
INPUT_SECONDS, MEMORY_MB = 10, 1024
# For the quick run, and for the start and end of a timed one, on a busy machine.
SLACK_SECONDS = 300
MAX_SECONDS = 7 * 24 * 3600


def fuzz(target: str, seconds: int | None, seed: int) -> bool:
    """Which states a short run reaches is partly chance, so it goes on until it has seen all."""
    reached: set[str] = set()
    for attempt in range(1 if seconds else QUICK_ATTEMPTS):
        done = run_worker(target, seconds, seed + attempt)
        missed = report(target, done, reached) if done else None
        if not missed:
            return missed is not None
    print(f"{target}: too shallow: no input reached {', '.join(sorted(missed or ()))}")
    return False


def run_worker(
    target: str, seconds: int | None, seed: int
) -> subprocess.CompletedProcess[str] | None:
    with tempfile.TemporaryDirectory(prefix="idnc-corpus-") as corpus:
        random = Random(seed)
        for number in range(FIRST_INPUTS):
            Path(corpus, str(number)).write_bytes(random.randbytes(random.randrange(MAX_INPUT)))
        flags = [
            f"-max_total_time={seconds}" if seconds else f"-runs={QUICK_RUNS[target]}",
            f"-seed={seed}",
            f"-max_len={MAX_INPUT}",
            f"-timeout={INPUT_SECONDS}",
            f"-rss_limit_mb={MEMORY_MB}",
            f"-artifact_prefix={FINDINGS}/{target}-",
            "-reload=0",
        ]
        try:
            return subprocess.run(
                [sys.executable, "-m", "fuzzing.worker", target, FINDINGS, *flags, corpus],
                cwd=TOOLS,
                env={**os.environ, "PYTHONHASHSEED": "0"},
                capture_output=True,
                text=True,
                errors="replace",
                timeout=(seconds or 0) + SLACK_SECONDS,
            )
        except subprocess.TimeoutExpired:
            print(f"{target}: the fuzzer did not end")
            return None


def report(
    target: str, done: subprocess.CompletedProcess[str], reached: set[str]
) -> set[str] | None:
    """The milestones still not in `reached`, or None if something was found."""
    said: dict[str, list[str]] = {"expects": [], "reached": []}
    problems = []
    for kind, *fields in (line.split("\t") for line in done.stdout.splitlines()):
        said[kind] = fields
        if kind == "finding":
            problems.append(f"{fields[1]}\n    again: make fuzz ARGS='--replay {fields[0]}'")
    finished = re.search(r"^Done (\d+) ", done.stderr, re.MULTILINE)
    if done.returncode or not finished:
        problems.append(f"the fuzzer stopped:\n{done.stderr[done.stderr.rfind('exec/s') + 1 :]}")
    reached.update(said["reached"])
    inputs = f"{int(finished[1]):,} inputs, " if finished else ""
    print(f"{target}: {inputs}{len(problems)} findings", *problems, sep="\n  ", flush=True)
    return None if problems else set(said["expects"]) - reached


def replay(saved: Path) -> None:
    target = saved.name.partition("-")[0]
    if target not in QUICK_RUNS:
        raise UsageError(f"the name of {saved} does not start with a target")
    importlib.import_module(f"fuzzing.{target}").run(Choices(read_bytes(saved)))
    print(f"{saved} passes")


def parse_arguments() -> argparse.Namespace:
    parser = Parser(prog="fuzz.py", description=__doc__)
    add = parser.add_argument
    add("--targets", nargs="+", choices=list(QUICK_RUNS), default=list(QUICK_RUNS))
    add("--seconds", type=argument(values.whole(1, MAX_SECONDS)), help="for each target")
    add("--seed", type=argument(values.whole(1, 1 << 31)), default=1)
    add("--replay", type=Path, metavar="FILE", help="run a saved input, and show its traceback")
    return parser.parse_args()


def main() -> int:
    arguments = parse_arguments()
    if arguments.replay:
        replay(arguments.replay)
        return EXIT_OK
    FINDINGS.mkdir(parents=True, exist_ok=True)
    one = partial(fuzz, seconds=arguments.seconds, seed=arguments.seed)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return EXIT_OK if all(list(pool.map(one, arguments.targets))) else EXIT_FAILED


if __name__ == "__main__":
    sys.exit(run_command("fuzz.py", main))
