"""Text from outside: files that people save, and strings on their way to a terminal."""

import codecs
import os
import re
from typing import Any

from idnc_net.errors import UsageError, describe

# Typed files are small. The bound stops a mistyped path such as /dev/zero.
MAX_TEXT_BYTES = 16 << 20
# Two lines of a terminal.
_LONGEST_PATH_SHOWN = 160

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def printable(text: str | bytes) -> str:
    """One line that is safe on a terminal: control characters and stray bytes become escapes."""
    if isinstance(text, bytes):
        text = text.decode("utf-8", "backslashreplace")
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def shortened(text: str, limit: int = _LONGEST_PATH_SHOWN) -> str:
    """Without its middle, if it is long. Both ends of a path tell more than the rest."""
    kept = (limit - len("...")) // 2
    return text if len(text) <= limit else f"{text[:kept]}...{text[-kept:]}"


def shorten_paths(message: str) -> str:
    """A message whose cause can be found, however long the paths in it are."""
    message = re.sub(rf"\S{{{_LONGEST_PATH_SHOWN},}}", lambda word: shortened(word[0]), message)
    return re.sub(r"/(?:[^,:;/]*/){20,}", lambda folders: shortened(folders[0]), message)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """A small file that the user named."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot read {os.fspath(path)}: {describe(error)}") from None
    if len(data) > MAX_TEXT_BYTES:
        raise UsageError(f"{os.fspath(path)} is larger than {MAX_TEXT_BYTES >> 20} MiB")
    return data


def decode(data: bytes) -> str:
    """Decode by the byte-order mark, else as UTF-8, with every line ending as a newline."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: str | os.PathLike[str]) -> str:
    data = read_bytes(path)
    try:
        return decode(data)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{os.fspath(path)}, line {line}: not UTF-8; save it as UTF-8") from None


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    import tomllib  # few runs have a config file, and every start would pay for it

    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{os.fspath(path)} is not valid TOML: {error}") from None
