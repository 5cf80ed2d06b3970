"""Edge lists, as people and spreadsheets save them. One row is one link."""

import csv
import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice, pairwise
from typing import NamedTuple

from mcnode.model.errors import InputError, at, counted, listed, quoted
from mcnode.model.limits import MAX_COLUMNS, MAX_TOPOLOGY_LINKS, check_count
from mcnode.topology import spaced
from mcnode.topology.attributes import EdgeReader, is_blank
from mcnode.topology.decimals import Decimals
from mcnode.topology.graphs import from_graph
from mcnode.topology.headings import MEASURES, ROLES, Heading, Headings
from mcnode.topology.network import Edge, Network, check_size, tidy
from mcnode.topology.speeds import technology_speed

_DELIMITERS = "\t;|,"  # On a tie the comma loses, since it may be a decimal comma.
_TOP_ROWS = 50
_NUMERIC = re.compile(r"[-+]?[.,]?\d|(?i:inf|infinity|unlimited)$")
_PLAINLY_SPACED = re.compile(r'[^\s,;|"]++\s++[^\s,;|"]++\s++[\d.]++(?:,\d++)?(?: ?[A-Za-z/]++)?')
_SYNTAX = re.compile(r"[{}<>=]|:$|^-+$|\s--\s")
_NAME_THE_COLUMNS = "name the columns in a header row, such as from,to,capacity"


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_edge_list(text: str, headings: Headings) -> Network:
    check_count(text.count("\n"), MAX_TOPOLOGY_LINKS, "lines")
    if spaced.has_attributes(text):
        return from_graph(spaced.read_attribute_list(text), headings)
    delimiter = _delimiter(text[: 2**16], headings)
    notes: list[str] = []
    everything = _spaced_rows(text, headings) if delimiter == " " else _rows(text, delimiter)
    rows = _without_comments(everything, headings, notes)
    header, titles, rows = _split_header(rows, headings, notes, spaces=delimiter == " ")
    with at(f"line {header.line}"):
        headings.check_met(header.cells)
        columns, spares = _columns(titles, notes)
    ends = [columns["from"], columns["to"]]
    nodes = dict.fromkeys(cell for row in rows for cell in _pick(row, ends))
    check_size(nodes=len(nodes))
    numeric = [columns[role] for role in MEASURES if role in columns]
    decimals = Decimals((cell for row in rows for cell in _pick(row, numeric)), delimiter)
    reader = EdgeReader()
    for row in rows:
        with at(f"line {row.line}"):
            cells = _checked_cells(row, titles, columns, delimiter)
            for column in numeric:
                cells[column] = decimals.plain(cells[column])
        for column in spares:
            with suppress(InputError):
                cells[column] = decimals.plain(cells[column])
        values = [(titles[column], cells[column]) for column in (*columns.values(), *spares)]
        reader.read(f"line {row.line}", cells[ends[0]], cells[ends[1]], values)
    notes += decimals.notes()
    edges = _both_ways(reader.finish(notes), notes)
    return Network(list(nodes), edges, reader.in_bits, reader.per_bit, notes)


def _delimiter(text: str, headings: Headings) -> str:
    """csv.Sniffer is misled by titles and decimal commas, so see which delimiter makes a table."""

    def fit(delimiter: str) -> tuple[bool, int]:
        rows = list(islice(_rows(text, delimiter, strict=False), _TOP_ROWS))
        wide = sum(len(row.cells) > 1 and row.cells[0][:1] != "#" for row in rows)
        return any(_is_header(row.cells, headings) for row in rows), wide

    best = max(_DELIMITERS, key=fit)
    headed, wide = fit(best)
    top = [line for _, line in islice(spaced.lines_of(text), _TOP_ROWS)]
    data = [line.partition(" #")[0].strip() for line in top if line[0] != "#"]
    if headed and wide:
        return best
    plainly = all(map(_PLAINLY_SPACED.fullmatch, data))
    if plainly or any(_spaced_header(line, headings) for line in top if line[0] != "#"):
        return " "
    return best if 2 * wide >= len(data) else " "


def _spaced_header(line: str, headings: Headings) -> list[str]:
    """From and to must be neighbours, or any remark on links from here to there would do."""
    cells = spaced.with_units(spaced.cells_of(line.lstrip("# "))[:MAX_COLUMNS])
    roles = [headings(cell).role for cell in cells]
    return cells if ("from", "to") in pairwise(roles[: 2 if line[0] == "#" else None]) else []


def _spaced_rows(text: str, headings: Headings) -> Iterator[_Row]:
    header: list[str] = []
    for count, (number, line) in enumerate(spaced.lines_of(text)):
        cells = spaced.cells_of(line)
        if (count < _TOP_ROWS or line[0] == "#") and (named := _spaced_header(line, headings)):
            cells = header = named
        elif line[0] == "#":
            cells = ["#"]
        elif len(cells) > len(header):
            cells = spaced.with_units(cells)
        if any(cells):
            yield _Row(number, cells)


def _rows(text: str, delimiter: str, *, strict: bool = True) -> Iterator[_Row]:
    """The rows that hold something, without their empty cells at the end."""
    # csv's own strict mode refuses a space after a closing quote. Its lax mode lets an open quote
    # swallow the rest of the file, which shows when that takes in a blank line added at the end.
    lines = text.removesuffix("\n").split("\n")
    fed = (f"{each}\n" for each in (*lines, ""))
    reader = csv.reader(fed, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            if strict and raw and reader.line_num > len(lines):
                raise InputError(f"line {line}: a quote is not closed; close it or remove it")
            cells = [tidy(cell) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not cells[0].startswith(("```", "sep=")):
                yield _Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        if strict:
            raise InputError(
                f"line {line}: a cell is far too long; look for a quote that is not closed"
            ) from None


def _without_comments(rows: Iterable[_Row], headings: Headings, notes: list[str]) -> list[_Row]:
    kept: list[_Row] = []
    comments: list[_Row] = []
    for row in rows:
        is_comment = row.cells[0].startswith("#") and not _is_header(row.cells, headings)
        (comments if is_comment else kept).append(row)
    if comments:
        notes.append(f"Skipped {counted(len(comments), 'row')} starting with #.")
    return kept


def _is_header(cells: list[str], headings: Headings) -> bool:
    return {"from", "to"} <= {headings(cell).role for cell in cells[:MAX_COLUMNS]}


def _pick(row: _Row, columns: list[int]) -> Iterator[str]:
    return (row.cells[column] for column in columns if column < len(row.cells))


def _split_header(
    rows: list[_Row], headings: Headings, notes: list[str], *, spaces: bool
) -> tuple[_Row, list[Heading], list[_Row]]:
    """The header, whose columns are numbered if the file has none, and the rows of links."""
    top = rows[:_TOP_ROWS]
    # The 1 and 2 of "--role 1=to" name columns, and not the nodes in some row.
    start = next(
        (
            n
            for n, row in enumerate(top)
            if _is_header([cell for cell in row.cells if not cell.isdigit()], headings)
        ),
        None,
    )
    headed = start is not None
    if start is None:
        # Among spaces, nothing tells a title from a link.
        start = next((n for n, row in enumerate(top) if spaces or len(row.cells) > 1), None)
    if start is None:
        raise InputError("it has no links; write one to a row, as from,to,capacity")
    first = rows[start]
    if start:
        notes.append(f"Skipped {counted(start, 'row')} of title above line {first.line}.")
    with at(f"line {first.line}"):
        check_count(len(first.cells), MAX_COLUMNS, "columns")
    if headed:
        # Files that were joined end to end repeat their header.
        links = [row for row in rows[start:] if row.cells != first.cells]
        return first, *_with_row_of_units([headings(cell) for cell in first.cells], links)
    numbers = [str(number) for number in range(1, max(len(first.cells), 3) + 1)]
    titles = [headings(number) for number in numbers]
    chosen = any(title.rank < 0 for title in titles)
    for column, role in enumerate(("from", "to", "capacity")):
        if titles[column].rank >= 0:
            titles[column] = Heading(role, role, role)
    for row in rows[start:]:
        if (len(row.cells) < 2 and spaces) or any(map(_SYNTAX.search, row.cells[:2])):
            raise InputError(
                f"line {row.line}: {quoted(' '.join(row.cells))} is no link, and the file is in no "
                f"format that import knows; export it as GraphML, or {_NAME_THE_COLUMNS}"
            )
    if not chosen:
        with at(f"line {first.line}"):
            _check_is_link(first.cells, headings)
        notes.append(
            "There is no header row, so the columns are from, to and capacity, and line "
            f"{first.line} is a link from {quoted(first.cells[0])} to {quoted(first.cells[1])}."
            + " If the third is a weight, add --role 3=length."
            * (len(first.cells) > 2)
        )
    return _Row(first.line, numbers), titles, rows[start:]


def _with_row_of_units(titles: list[Heading], rows: list[_Row]) -> tuple[list[Heading], list[_Row]]:
    """A row under the header that names no node and no number gives the columns' units."""
    cells = (rows[0].cells if rows else []) + [""] * len(titles)
    pairs = [(title, cell.strip("()[]")) for title, cell in zip(titles, cells, strict=False)]
    if any(_NUMERIC.match(cell) for cell in cells) or not all(
        is_blank(cell) for title, cell in pairs if title.role in ("from", "to")
    ):
        return titles, rows
    return [t if t.unit or is_blank(unit) else replace(t, unit=unit) for t, unit in pairs], rows[1:]


def _check_is_link(cells: list[str], headings: Headings) -> None:
    """Refuse a header that was not understood, which would otherwise pass for a link."""
    titles = [headings(cell) for cell in cells]
    if len(cells) == 3 and (_NUMERIC.match(cells[2]) or technology_speed(cells[2])):
        return
    for role, other in (("from", "to"), ("to", "from")):
        if any(title.role == other for title in titles):
            _check_spelling(titles, role, cutoff=0.5)
    surplus = len(cells) > 3 or (len(cells) == 3 and not is_blank(cells[2]))
    if surplus or all(title.role for title in titles):
        raise InputError(
            f"there are no columns named from and to among {listed(cells)}; {_NAME_THE_COLUMNS}, "
            "or give them roles by name or number, as in --role 1=from"
        )


def _check_spelling(titles: list[Heading], role: str, cutoff: float) -> None:
    names = [name for name in ROLES[role].split()[:4] if not name.startswith(("link", "unit"))]
    for title in titles:
        known = title.role or title.rank < 0
        if not known and (close := difflib.get_close_matches(title.word, names, 1, cutoff)):
            raise InputError(
                f"unknown column {quoted(title.text)} (did you mean {quoted(close[0])}?); "
                "correct its name, or give it a role or none, as in --role NAME=ignore"
            )


def _columns(titles: list[Heading], notes: list[str]) -> tuple[dict[str, int], list[int]]:
    """The position of each role's column, and those of further units and lengths."""
    columns: dict[str, int] = {}
    spares = []
    for column, title in sorted(enumerate(titles), key=lambda item: item[1].rank):
        if title.role and (chosen := columns.setdefault(title.role, column)) != column:
            alike = title.role == "capacity" or titles[chosen].unit == title.unit
            if titles[chosen].word == title.word and alike and title.role != "unit":
                raise InputError(f"two columns are named {quoted(title.word)}; keep one")
            if title.role == "length" or title.role.endswith("unit"):
                spares.append(column)
    for role in ("from", "to"):
        if role not in columns:
            raise InputError(f"no column is {role}; say which, as in --role 2={role}")
    for role in ("capacity", "price"):
        if role not in columns:
            _check_spelling(titles, role, cutoff=0.8)
    used = {*columns.values(), *spares}
    if unused := [title.text for n, title in enumerate(titles) if title.text and n not in used]:
        notes.append(f"Ignored {counted(len(unused), 'column')}: {listed(unused)}.")
    return columns, spares


def _checked_cells(
    row: _Row, titles: list[Heading], columns: dict[str, int], delimiter: str
) -> list[str]:
    if len(row.cells) > len(titles):
        mark = {",": "comma", " ": "space"}.get(delimiter)
        cure = f"put a name or number that has a {mark} in quotes, or " if mark else ""
        raise InputError(
            f"it has {len(row.cells)} cells, but there are {len(titles)} columns; "
            f"{cure}name every column in a header row"
        )
    cells = row.cells + [""] * (len(titles) - len(row.cells))
    for end in ("from", "to"):
        if not cells[columns[end]]:
            raise InputError(
                f"{quoted(titles[columns[end]].text)} is empty in the row {listed(row.cells)}; "
                "name both ends of the link, or remove the row"
            )
    return cells


def _both_ways(edges: list[Edge], notes: list[str]) -> list[Edge]:
    given = {(edge.parent, edge.child) for edge in edges}
    back = [edge.reversed() for edge in edges if (edge.child, edge.parent) not in given]
    if back:
        paired = any(parent != child and (child, parent) in given for parent, child in given)
        unless = ", unless the way back has a row of its own" if paired else ""
        notes.append(f"Each row is a link in both directions{unless}.")
    return edges + back
