"""Where a command's events go: plain lines or a live terminal, JSON, and metrics."""

import argparse
import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import TextIO

from idnc_net.cli import wording
from idnc_net.events import Event, Joined, Progress, Summary
from idnc_net.text import printable

# A log gets a line of progress this often.
_PROGRESS_PERIOD = 5.0


def _write(line: str, stream: TextIO) -> None:
    """A log on a full disk must not end a transfer. A reader that has left does."""
    try:
        stream.write(line + "\n")
        stream.flush()
    except OSError as error:
        if isinstance(error, BrokenPipeError) and stream is sys.stdout:
            raise


def print_json(kind: str, fields: dict[str, object]) -> None:
    _write(json.dumps({"event": kind, **fields}, default=vars), sys.stdout)


class PlainLines:
    def __init__(self, program: str, verbosity: int) -> None:
        self._program = program
        self._verbosity = verbosity
        self._progress_at: float | None = None

    def _print(self, level: int, text: str) -> None:
        if level <= self._verbosity:
            _write(f"{self._program}: {printable(text)}", sys.stderr)

    def show(self, event: Event) -> None:
        if isinstance(event, Progress):
            now = time.monotonic()
            self._progress_at = self._progress_at or now
            if now - self._progress_at >= _PROGRESS_PERIOD:
                self._progress_at = now
                self._print(wording.NORMAL, wording.progress_line(event))
        elif isinstance(event, Summary):
            for receiver in event.receivers:
                text = f"{wording.outcome(receiver)}, {receiver.loss:.1%} loss"
                self._print(wording.NORMAL, f"{wording.who(receiver)}: {text}")
            for text in wording.summary_lines(event):
                self._print(wording.NORMAL, text)
        elif said := wording.line(event):
            self._progress_at = None
            self._print(wording.NORMAL if isinstance(event, Joined) else said[0], said[1])


@contextmanager
def reporting(program: str, arguments: argparse.Namespace) -> Iterator[Callable[[Event], None]]:
    verbosity = wording.VERBOSE if arguments.verbose else wording.NORMAL
    verbosity = wording.QUIET if arguments.quiet else verbosity
    sinks: list[Callable[[Event], None]] = []
    with ExitStack() as stack:
        if arguments.metrics:
            from idnc_net.cli.metrics import Metrics

            sinks.append(stack.enter_context(closing(Metrics(arguments.metrics))).record)
        shared = arguments.json and sys.stdout.isatty()  # JSON lines would tear a live display
        if sys.stderr.isatty() and os.environ.get("TERM") != "dumb" and verbosity and not shared:
            from idnc_net.cli.terminal import LiveTerminal  # rich is slow to import

            sinks.append(stack.enter_context(closing(LiveTerminal(verbosity))).show)
        else:
            sinks.append(PlainLines(program, verbosity).show)
        if arguments.json:
            sinks.append(lambda event: print_json(event.kind, vars(event)))

        def emit(event: Event) -> None:
            for sink in sinks:
                sink(event)

        yield emit
