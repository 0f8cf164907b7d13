"""The values in msgpack messages. Each `as_` function checks one, or raises Malformed."""

from typing import Any, TypeVar

import msgpack

from idnc_net.protocol.wire import headers
from idnc_net.protocol.wire.headers import Buffer, Malformed
from idnc_net.text import printable

T = TypeVar("T")


def as_map(body: Buffer) -> dict[Any, Any]:
    limit = headers.MAX_DATAGRAM
    try:
        message = msgpack.unpackb(
            body,
            strict_map_key=False,
            max_str_len=limit,
            max_bin_len=limit,
            max_ext_len=limit,
            max_array_len=1024,
            max_map_len=64,
        )
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise Malformed("not msgpack") from error
    return as_type(message, dict)


def as_type(value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise Malformed(f"expected {kind.__name__}")
    return value


def as_number(value: object, low: int = 0, high: int = 1 << 62) -> int:
    if type(value) is not int or not low <= value <= high:
        raise Malformed("number out of range")
    return value


def as_items(value: object, count: int) -> list[Any]:
    """The first `count` items of an array. A later version may append more."""
    items = as_type(value, list)
    if len(items) < count:
        raise Malformed("array too short")
    return items[:count]


def as_bytes(value: object, size: int) -> bytes:
    data = as_type(value, bytes)
    if len(data) != size:
        raise Malformed("wrong length")
    return data


def as_text(value: object, limit: int) -> str:
    return printable(as_type(value, str)[:limit])


def cut_text(text: str, limit: int) -> str:
    data = printable(text).encode()
    return (data if len(data) <= limit else data[: limit - 3] + b"...").decode(errors="ignore")


def to_micros(seconds: float) -> int:
    return max(0, round(seconds * 1e6))
