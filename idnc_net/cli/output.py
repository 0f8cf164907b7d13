"""Where a command's events go: plain lines or a live terminal, JSON, and metrics."""

import argparse
import asyncio
import json
import logging
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager

from idnc_net import FeedStatus
from idnc_net.cli import streams, wording
from idnc_net.cli.lines import Lines
from idnc_net.events import Event, Fleet, Notice, Progress, Scanning, Summary, Waiting
from idnc_net.text import printable

# The next one of its kind says it all again, so these are left out while a reader is behind.
_PASSING = (Progress, Scanning, Waiting, FeedStatus)
_LOOK_PERIOD = 0.2


def print_json(kind: str, fields: dict[str, object]) -> None:
    sys.stdout.write(json.dumps({"event": kind, **fields}, default=vars) + "\n")


class _JsonLines:
    """A fleet's state says it all again too, but may be the last for long: so the newest waits."""

    def __init__(self) -> None:
        self._fleet: Fleet | None = None

    def show(self, event: Event) -> None:
        behind = streams.backed_up(sys.stdout)
        if isinstance(event, Fleet) and (behind or self._fleet):
            if not self._fleet:
                asyncio.get_running_loop().call_later(_LOOK_PERIOD, self._look_again)
            self._fleet = event
        elif not (behind and isinstance(event, _PASSING)):
            if isinstance(event, Summary):  # it may be the last line
                self.close()
            print_json(event.kind, vars(event))

    def _look_again(self) -> None:
        if streams.backed_up(sys.stdout):
            asyncio.get_running_loop().call_later(_LOOK_PERIOD, self._look_again)
        else:
            self.close()

    def close(self) -> None:
        fleet, self._fleet = self._fleet, None
        if fleet:
            print_json(fleet.kind, vars(fleet))


def _debugging() -> bool:
    return os.environ.get("IDNC_DEBUG", "") not in ("", "0")


class _DebugLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not streams.backed_up(sys.stderr):
            try:
                sys.stderr.write(printable(self.format(record)) + "\n")
            except Exception:
                self.handleError(record)


@contextmanager
def _debug_log(program: str) -> Iterator[None]:
    logger, handler = logging.getLogger("idnc_net"), _DebugLog()
    layout = f"{program}: %(asctime)s.%(msecs)03d %(name)s: %(message)s"
    handler.setFormatter(logging.Formatter(layout, "%H:%M:%S"))
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.setLevel(logging.NOTSET)
        logger.removeHandler(handler)


def _display(program: str, arguments: argparse.Namespace) -> Lines:
    verbosity = wording.VERBOSE if arguments.verbose else wording.NORMAL
    verbosity = wording.QUIET if arguments.quiet else verbosity
    given = vars(arguments)
    kind = {"standing": bool(given.get("watch")), "dry_run": bool(given.get("dry_run"))}
    shared = _debugging() or (arguments.json and sys.stdout.isatty())  # lines tear a live display
    if sys.stderr.isatty() and os.environ.get("TERM") != "dumb" and verbosity and not shared:
        from idnc_net.cli.terminal import LiveTerminal  # rich is slow to import

        return LiveTerminal(program, verbosity, **kind)
    return Lines(program, verbosity, **kind)


@contextmanager
def reporting(program: str, arguments: argparse.Namespace) -> Iterator[Callable[[Event], None]]:
    sinks: list[Callable[[Event], None]] = []
    streams.start_queues(program, with_stdout=bool(arguments.json))
    with ExitStack() as stack:
        if _debugging():
            stack.enter_context(_debug_log(program))
        if arguments.metrics:
            from idnc_net.cli.metrics import Metrics

            sinks.append(stack.enter_context(closing(Metrics(arguments.metrics))).record)
        sinks.append(stack.enter_context(closing(_display(program, arguments))).show)
        if arguments.json:
            sinks.append(stack.enter_context(closing(_JsonLines())).show)
        warnings = [Notice("config", warning) for warning in arguments.warnings]

        def emit(event: Event) -> None:
            """The config's warnings follow the first event, so that a refusal stays one line."""
            batch = [event, *warnings]
            warnings.clear()
            for each in batch:
                for sink in sinks:
                    try:
                        sink(each)
                    except Exception:  # a bug in reporting must not end a transfer
                        traceback.print_exc()

        yield emit
