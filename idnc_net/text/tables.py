"""CSV whose cells stay text in a spreadsheet."""

import csv
import io
import math
from collections.abc import Iterable, Mapping

from idnc_net.text import printable

Row = Mapping[str, object]


def to_csv(rows: Iterable[Row], decimals: int = 6, line_end: str = "\n") -> str:
    """The first row's keys are the header. None, and a number that is not finite, is empty."""
    output = io.StringIO()
    writer = csv.writer(output, lineterminator=line_end)
    for number, row in enumerate(rows):
        if number == 0:
            writer.writerow(_cell(key, decimals) for key in row)
        writer.writerow(_cell(value, decimals) for value in row.values())
    return output.getvalue()


def _cell(value: object, decimals: int) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return round(value, decimals) if math.isfinite(value) else None
    if value is None or isinstance(value, int):
        return value
    text = printable(str(value))
    # A spreadsheet would run these as formulas.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
