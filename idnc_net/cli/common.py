"""What the commands share: exit codes, one-line errors and argument types."""

import argparse
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from idnc_net.cli.parser import Parser as Parser
from idnc_net.cli.streams import standard_streams
from idnc_net.errors import IdncError, UsageError
from idnc_net.text import printable, shorten_paths

EXIT_OK = 0
EXIT_FAILED = 1
EXIT_USAGE = 2
EXIT_INTERRUPTED = 130

T = TypeVar("T")

# No command multiplies large matrices, and starting OpenBLAS's threads delays numpy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def argument(parse: Callable[[str], T]) -> Callable[[str], T]:
    """Make a parser into an argparse type that keeps the parser's own message."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except UsageError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    convert.__name__ = parse.__name__.removeprefix("parse_")
    return convert


def run_command(program: str, body: Callable[[], int]) -> int:
    """Run a command's body, and turn its expected failures into one line and an exit code."""
    with standard_streams():
        try:
            return body()
        except IdncError as error:
            words = printable(shorten_paths(str(error)))
            code = EXIT_USAGE if isinstance(error, UsageError) else EXIT_FAILED
        except KeyboardInterrupt:
            words, code = "interrupted", EXIT_INTERRUPTED
        except BrokenPipeError:
            return EXIT_FAILED
        with suppress(OSError):  # the exit code still tells
            print(f"{program}: {words}", file=sys.stderr)
        return code
