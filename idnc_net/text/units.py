"""Quantities as people type and read them. k, M, G are powers of 1000; Ki, Mi, Gi of 1024."""

import re
from contextlib import suppress

from idnc_net.errors import UsageError

_PREFIXES = "kMGT"
_QUANTITY = re.compile(r"(\d{1,18}(?:\.\d*)?|\.\d+)\s*(?:([kmgt])(i?))?(.*)", re.I | re.A)
_BIT_UNITS = ("", "b", "bit", "bits", "bps", "b/s", "bit/s", "bits/s")
_BYTE_UNITS = ("b", "byte", "bytes")
_SECONDS = {
    **dict.fromkeys(("ms", "msec"), 0.001),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
}


def _split(text: str) -> tuple[float, str] | None:
    match = _QUANTITY.fullmatch(text.strip())
    if not match:
        return None
    number, prefix, binary, unit = match.groups()
    power = _PREFIXES.lower().index(prefix.lower()) + 1 if prefix else 0
    return float(number) * (1024 if binary else 1000) ** power, unit.strip()


def parse_size(text: str) -> int:
    """Bytes, from `1400`, `20M`, `1.5GB` or `64KiB`."""
    parts = _split(text)
    if parts is None or parts[1].lower() not in ("", *_BYTE_UNITS):
        raise UsageError(f"{text!r} is not a size in bytes, such as 1400, 20M or 1.5GiB")
    return round(parts[0])


def parse_rate(text: str) -> float:
    """Bits a second, from `100M`, `100mbit`, `1.5G` or `100Mbps`. A capital B means bytes."""
    parts = _split(text)
    if parts is not None and parts[0] > 0:
        value, unit = parts
        if unit in ("B", "B/s", "Bps"):
            return value * 8
        if unit.lower() in _BIT_UNITS:
            return value
    raise UsageError(f"{text!r} is not a rate in bit/s, such as 100M, 100mbit or 1.5G")


def parse_duration(text: str) -> float:
    """Seconds, from `90`, `90s`, `5m`, `1.5h` or `1h30m`."""
    with suppress(ValueError):
        return float(text)
    part, lowered = r"(\d{1,18}(?:\.\d*)?|\.\d+) *([a-z]+) *", text.strip().lower()
    if re.fullmatch(f"(?:{part})+", lowered, re.A):
        with suppress(KeyError):
            return sum(float(count) * _SECONDS[unit] for count, unit in re.findall(part, lowered))
    raise UsageError(f"{text!r} is not a duration, such as 90s, 5m or 1h")


def parse_share(text: str) -> float:
    """From `0.1` or `10%`."""
    number, percent, rest = text.partition("%")
    with suppress(ValueError):
        if not rest.strip():
            return float(number) / (100 if percent else 1)
    raise UsageError(f"{text!r} is not a share, such as 0.1 or 10%")


def format_duration(seconds: float, decimals: int = 1) -> str:
    if seconds < 99.5:
        return f"{seconds:.{decimals}f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


def _scaled(value: float, unit: str) -> str:
    prefix = ""
    for larger in _PREFIXES:
        if value < 999.95:
            break
        value, prefix = value / 1000, larger
    return f"{value:.1f} {prefix}{unit}" if prefix else f"{value:.0f} {unit}"


def format_size(size: float) -> str:
    return _scaled(size, "B")


def format_rate(bits_per_second: float) -> str:
    return _scaled(bits_per_second, "bit/s")
