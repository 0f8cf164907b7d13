"""Checks for the values in a scenario. Each takes a TOML value or the text of a flag."""

import math
import re
import shlex
from collections.abc import Callable
from contextlib import suppress

from idnc_net.errors import UsageError
from idnc_net.testbed.scenario import Progress
from idnc_net.text.units import parse_duration, parse_rate, parse_size

# A longer time is a slip of the unit, and the run would look like a hang.
MAX_SECONDS = 86_400
# tc counts whole bytes a second, and a frame already takes over a second at this rate.
MIN_RATE = 8_000
# Far above what a veth pair carries; keeps tc's 32-bit burst size in range.
MAX_RATE = 100e9


def _number(value: object) -> float:
    """NaN for anything else, so that every range check fails on it."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return math.nan
    try:
        return float(value)
    except (ValueError, OverflowError):
        return math.nan


def _is_percentage(value: object) -> bool:
    return isinstance(value, str) and value.strip().endswith("%")


def share(value: object) -> float:
    number = _number(str(value).strip()[:-1]) / 100 if _is_percentage(value) else _number(value)
    if not 0 <= number <= 1:
        raise UsageError(f"{value!r} is not a share from 0 to 1, such as 0.1 or '10%'")
    return number


def seconds(value: object) -> float:
    number = _number(value)
    if isinstance(value, str):
        if match := re.fullmatch(r"([^a-df-z]*)(m?)s", value.strip()):  # such as 1e3ms
            number = _number(match[1]) / (1000 if match[2] else 1)
        with suppress(UsageError):
            number = parse_duration(value)
    if not 0 <= number <= MAX_SECONDS:
        raise UsageError(f"{value!r} is not a time of up to a day, such as 2.5 or '100ms'")
    return number


def period(value: object) -> float:
    if (number := seconds(value)) == 0:
        raise UsageError("must be longer than 0")
    return number


def moment(value: object) -> float | Progress:
    return Progress(share(value)) if _is_percentage(value) else seconds(value)


def burst(value: object) -> float:
    # Longer bursts would not fit often enough into the loss pattern to give the stated loss.
    if not 1 <= (number := _number(value)) <= 1000:
        raise UsageError(f"{value!r} is not a mean burst length from 1 to 1000 packets")
    return number


def size(value: object) -> int:
    return parse_size(str(value))


def rate(value: object) -> float:
    if not MIN_RATE <= (number := parse_rate(str(value))) <= MAX_RATE:
        raise UsageError(f"{value!r} is not a rate from 8k to 100G bit/s, such as 100M")
    return number


def whole(low: int, high: int) -> Callable[[object], int]:
    def integer(value: object) -> int:
        number = _number(value)
        if not (low <= number <= high and number.is_integer()):
            raise UsageError(f"{value!r} is not a whole number from {low} to {high}")
        return int(number)

    return integer


def switch(value: object) -> bool:
    if not isinstance(value, bool):
        raise UsageError(f"{value!r} is not true or false")
    return value


def text(value: object) -> str:
    if not isinstance(value, str) or "\0" in value:
        raise UsageError(f"{value!r} is not a text in quotes")
    return value


def choice(*allowed: str) -> Callable[[object], str]:
    def chosen(value: object) -> str:
        if value not in allowed:
            raise UsageError(f"{value!r} is not one of {', '.join(map(repr, allowed))}")
        return str(value)

    return chosen


def texts(value: object) -> tuple[str, ...]:
    return tuple(map(text, value if isinstance(value, list) else [value]))


def words(value: object) -> tuple[str, ...]:
    """A command line: a list of words, or one text that is split as a shell would, unexpanded."""
    if isinstance(value, list):
        return texts(value)
    try:
        return tuple(shlex.split(text(value)))
    except UsageError:
        raise
    except ValueError as error:
        raise UsageError(f"{value!r} cannot be split into words: {error}") from None
