"""Numbers and aligned columns for a terminal."""

import math
import unicodedata
from collections.abc import Collection, Iterator, Sequence

from mcnode.model.errors import printable


def number(value: float | None, digits: int = 6) -> str:
    if value is None or math.isnan(value):
        return "?"
    return "inf" if value == math.inf else f"{value:.{digits}g}"


def columns(rows: Sequence[Sequence[str]], right: Collection[int] = ()) -> Iterator[str]:
    """Align rows of equal length, with the columns in `right` flush right. Text is escaped."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = []
        for index, cell in enumerate(row):
            gap = " " * (widths[index] - _width(cell))
            padded.append(gap + cell if index in right else cell + gap)
        yield "  ".join(padded).rstrip()


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
