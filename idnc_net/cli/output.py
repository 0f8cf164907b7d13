"""Where a command's events go: plain lines or a live terminal, JSON, and metrics."""

import argparse
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager

from idnc_net.cli import wording
from idnc_net.cli.lines import Lines
from idnc_net.events import Event, Notice


def print_json(kind: str, fields: dict[str, object]) -> None:
    """A log on a full disk must not end a transfer. A reader that has left does."""
    import json

    try:
        sys.stdout.write(json.dumps({"event": kind, **fields}, default=vars) + "\n")
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError:
        pass


def _display(program: str, arguments: argparse.Namespace) -> Lines:
    verbosity = wording.VERBOSE if arguments.verbose else wording.NORMAL
    verbosity = wording.QUIET if arguments.quiet else verbosity
    given = vars(arguments)
    kind = {"standing": bool(given.get("watch")), "dry_run": bool(given.get("dry_run"))}
    shared = arguments.json and sys.stdout.isatty()  # JSON lines would tear a live display
    if sys.stderr.isatty() and os.environ.get("TERM") != "dumb" and verbosity and not shared:
        from idnc_net.cli.terminal import LiveTerminal  # rich is slow to import

        return LiveTerminal(program, verbosity, **kind)
    return Lines(program, verbosity, **kind)


@contextmanager
def reporting(program: str, arguments: argparse.Namespace) -> Iterator[Callable[[Event], None]]:
    sinks: list[Callable[[Event], None]] = []
    with ExitStack() as stack:
        if arguments.metrics:
            from idnc_net.cli.metrics import Metrics

            sinks.append(stack.enter_context(closing(Metrics(arguments.metrics))).record)
        sinks.append(stack.enter_context(closing(_display(program, arguments))).show)
        if arguments.json:
            sinks.append(lambda event: print_json(event.kind, vars(event)))
        warnings = [Notice("config", warning) for warning in arguments.warnings]

        def emit(event: Event) -> None:
            """The config's warnings follow the first event, so that a refusal stays one line."""
            batch = [event, *warnings]
            warnings.clear()
            for each in batch:
                for sink in sinks:
                    sink(each)

        yield emit
