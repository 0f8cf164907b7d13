"""Reads a feedback matrix, as typed or as saved from a spreadsheet."""

import csv
import io
import os
import re
import unicodedata
from typing import NamedTuple

from idnc_net.errors import UsageError
from idnc_net.text import printable, read_text

_NUMBER = re.compile(r"[+-]?\d{1,9}(?:[.,]0*)?(?:e[+-]?0+)?", re.ASCII | re.IGNORECASE)
# A comment, Excel's hint or a Markdown fence. A bare # could start a cell such as #REF!.
_NOT_DATA = re.compile(r"\s*(#+(\s|$)|sep=|```)")
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
# The corner cell that marks the column below it as names, even if those are numbers.
_CORNER = re.compile(r"|(receivers?|rx|hosts?|users?|names?|id)\b.*", re.IGNORECASE)


class Table(NamedTuple):
    cells: list[list[int]]
    receivers: list[str]
    packets: list[str]


class _Row(NamedTuple):
    line: int
    fields: list[str]


def read_matrix(path: str | os.PathLike[str]) -> Table:
    """Rows of 0, 1 and -1. A title, a row of packet names and a column of names are optional."""
    text = read_text(path)
    try:
        return _table(_rows(text))
    except (UsageError, csv.Error) as error:
        raise UsageError(f"{os.fspath(path)}: {error}") from None


def _number(field: str) -> int | None:
    field = field.translate(_DASHES).removeprefix("'")  # how a spreadsheet marks -1 as text
    return int(re.split("[.,eE]", field)[0]) if _NUMBER.fullmatch(field) else None


def _is_text(field: str) -> bool:
    return any(map(str.isalpha, field)) and _number(field) is None


def _rows(text: str) -> list[_Row]:
    if "\0" in text:
        raise UsageError("this is not text; save it as CSV in UTF-8")
    text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    lines = ["" if _NOT_DATA.match(line) else line for line in text.split("\n")]
    # The last row decides, as a title may hold any punctuation. A comma may be a decimal one.
    last = next((line.strip(" ") for line in reversed(lines) if re.search("[01]", line)), "")
    delimiter = next((d for d in ";|" if d in last), "\t" if "\t" in last.strip() else ",")
    if delimiter == "," and "," not in last and len(last.split()) > 1:
        delimiter, lines = " ", [" ".join(line.split()) for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows = [_Row(reader.line_num, [field.strip() for field in fields]) for fields in reader]
    rows = [row for row in rows if any(row.fields)]
    while len(rows) > 1 and _is_title(rows[0], rows[-1]):
        del rows[0]
    # A sheet's table need not start in its first column, nor end in its last.
    used = [n for row in rows for n, field in enumerate(row.fields) if field]
    start, end = min(used, default=0), max(used, default=0) + 1
    return [_Row(line, fields[start:end]) for line, fields in rows]


def _is_title(row: _Row, last: _Row) -> bool:
    """Words that do not line up with the matrix's columns."""
    filled, width = [field for field in row.fields if field], sum(map(bool, last.fields))
    if not _is_text(filled[0]) or any(_number(field) in (-1, 0, 1) for field in filled):
        return False
    return len(filled) not in (width, width - _is_text(next(filter(None, last.fields))))


def _counts_up(fields: list[str], reaching: int) -> bool:
    """Whether the fields number things, from 0 or 1 to at least `reaching`."""
    numbers = [_number(field) for field in fields]
    return any(
        numbers == list(range(first, first + len(fields))) and first + len(fields) > reaching
        for first in (0, 1)
    )


def _table(rows: list[_Row]) -> Table:
    header: list[str] = []
    if rows and _is_header(rows[0].fields):
        header, rows = rows[0].fields, rows[1:]
    if not rows:
        raise UsageError("no matrix: write a row of 0 (has), 1 (wants) and -1 (lacks) per receiver")
    firsts = [(row.fields or [""])[0] for row in rows]
    named = (
        all(map(_is_text, firsts))
        or _counts_up(firsts, 3)
        or bool(header and _CORNER.fullmatch(header[0]))
    )
    cells = [_cells(row, named, rows[0]) for row in rows]
    width = len(cells[0])
    if not width:
        raise UsageError(f"line {rows[0].line} has no cell that is 0, 1 or -1")
    if header and len(header) not in (width, width + named):
        raise UsageError(f"the header has {len(header)} cells, but the rows have {width + named}")
    return Table(
        cells,
        _names(firsts if named else [""] * len(rows), "r"),
        _names(header[-width:] or [""] * width, "p"),
    )


def _is_header(fields: list[str]) -> bool:
    """A row with one mistyped cell must not pass for a header, and vanish."""
    if all(map(_is_text, fields[1:])) and any(map(_is_text, fields)):
        return len(fields) == 1 or _number(fields[0]) is None
    if _CORNER.fullmatch(fields[0]) and not re.search(r"\d", fields[0]):
        return _counts_up(fields[1:], 1 if fields[0] and len(fields) > 2 else 2)
    return _counts_up(fields, 3) or (_is_text(fields[0]) and _counts_up(fields[1:], 3))


def _cells(row: _Row, named: bool, first: _Row) -> list[int]:
    cells = []
    for column, field in list(enumerate(row.fields, 1))[named:]:
        value = _number(field)
        if value is None or value not in (-1, 0, 1):
            found = repr(field[:20]) if field else "an empty cell"
            raise UsageError(
                f"line {row.line}, column {column}: {found} is not 0 (has), 1 (wants) or -1 (lacks)"
            )
        cells.append(value)
    if len(row.fields) != len(first.fields):
        raise UsageError(
            f"line {row.line} has {len(row.fields)} cells, "
            f"but line {first.line} has {len(first.fields)}"
        )
    return cells


def _names(fields: list[str], prefix: str) -> list[str]:
    return [
        printable(field) if _is_text(field) else f"{prefix}{field or place}"
        for place, field in enumerate(fields, 1)
    ]
