"""Sizes and rates, as people type and read them. k, M, G are powers of 1000; Ki, Mi, Gi of 1024."""

import re

from idnc_net.errors import UsageError

_PREFIXES = "kMGT"
_QUANTITY = re.compile(r"(\d{1,18}(?:\.\d*)?|\.\d+)\s*(?:([kmgt])(i?))?(.*)", re.I | re.A)
_BIT_UNITS = ("", "b", "bit", "bits", "bps", "b/s", "bit/s", "bits/s")
_BYTE_UNITS = ("b", "byte", "bytes")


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
