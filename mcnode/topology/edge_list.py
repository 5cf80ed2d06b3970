"""CSV edge lists, as people and spreadsheets save them. One row is one link."""

import csv
import difflib
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from mcnode.files.disk import decode_text
from mcnode.model.errors import InputError, at, counted, listed, quoted
from mcnode.model.limits import MAX_COLUMNS, MAX_TOPOLOGY_LINKS, check_count
from mcnode.topology.attributes import EdgeReader, is_blank
from mcnode.topology.decimals import Decimals
from mcnode.topology.headings import ROLES, Heading, heading
from mcnode.topology.network import Edge, Network, check_size, tidy

_DELIMITERS = "\t;|,"  # On a tie the comma loses, since it may be a decimal comma.
_TOP_ROWS = 50
_NUMERIC = re.compile(r"[-+]?[.,]?\d|(?i:inf|infinity|unlimited)$")
_NAME_THE_COLUMNS = "name the columns in a header row, such as from,to,capacity"


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_edge_list(data: bytes) -> Network:
    text = decode_text(data)
    delimiter = max(_DELIMITERS, key=lambda each: _fit(text, each))
    notes: list[str] = []
    check_count(text.count("\n"), MAX_TOPOLOGY_LINKS, "lines")
    header, rows = _split_header(_without_comments(_rows(text, delimiter), notes), notes)
    # Files that were joined end to end repeat their header.
    rows = [row for row in rows if row.cells != header.cells]
    with at(f"line {header.line}"):
        check_count(len(header.cells), MAX_COLUMNS, "columns")
        titles = [heading(cell) for cell in header.cells]
        columns = _columns(titles, notes)
    ends = [columns["from"], columns["to"]]
    nodes = dict.fromkeys(cell for row in rows for cell in _pick(row, ends))
    check_size(nodes=len(nodes))
    numeric = [columns[role] for role in ("capacity", "price", "length") if role in columns]
    decimals = Decimals((cell for row in rows for cell in _pick(row, numeric)), delimiter)
    reader, edges = EdgeReader(), []
    for row in rows:
        with at(f"line {row.line}"):
            cells = _checked_cells(row, titles, columns, delimiter)
            for column in numeric:
                cells[column] = decimals.plain(cells[column])
        parent, child = (cells[end] for end in ends)
        attributes = {titles[column].text: cells[column] for column in columns.values()}
        edges.append(reader.read(f"line {row.line}", parent, child, attributes))
    notes += [*decimals.notes(), *reader.notes()]
    return Network(list(nodes), _both_ways(edges, notes), reader.in_bits, notes)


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


def _without_comments(rows: Iterable[_Row], notes: list[str]) -> list[_Row]:
    kept: list[_Row] = []
    comments: list[_Row] = []
    for row in rows:
        is_comment = row.cells[0].startswith("#") and not _is_header(row.cells)
        (comments if is_comment else kept).append(row)
    if comments:
        notes.append(f"Skipped {counted(len(comments), 'row')} starting with #.")
    return kept


def _is_header(cells: list[str]) -> bool:
    return {"from", "to"} <= {heading(cell).role for cell in cells[:MAX_COLUMNS]}


def _fit(text: str, delimiter: str) -> tuple[bool, int]:
    """csv.Sniffer is misled by titles and decimal commas, so see which delimiter makes a table."""
    top = list(islice(_rows(text[: 2**16], delimiter, strict=False), _TOP_ROWS))
    return any(_is_header(row.cells) for row in top), sum(len(row.cells) > 1 for row in top)


def _pick(row: _Row, columns: list[int]) -> Iterator[str]:
    return (row.cells[column] for column in columns if column < len(row.cells))


def _split_header(rows: list[_Row], notes: list[str]) -> tuple[_Row, list[_Row]]:
    """The header, which is made up if the file has none, and the rows of links."""
    top = rows[:_TOP_ROWS]
    start = next((n for n, row in enumerate(top) if _is_header(row.cells)), None)
    headed = start is not None
    if start is None:
        start = next((n for n, row in enumerate(top) if len(row.cells) > 1), None)
    if start is None:
        raise InputError(
            "it has no links; write one to a row, as from,to,capacity, with commas, semicolons or "
            "tabs between the cells, and not just spaces"
        )
    first = rows[start]
    if start:
        notes.append(f"Skipped {counted(start, 'row')} of title above line {first.line}.")
    if headed:
        return first, rows[start + 1 :]
    with at(f"line {first.line}"):
        _check_is_link(first.cells)
    notes.append(
        f"There is no header row, so the columns are from, to and capacity, and line {first.line} "
        f"is a link from {quoted(first.cells[0])} to {quoted(first.cells[1])}."
    )
    return _Row(first.line, ["from", "to", "capacity"]), rows[start:]


def _check_is_link(cells: list[str]) -> None:
    """Refuse a header that was not understood, which would otherwise pass for a link."""
    titles = [heading(cell) for cell in cells[:MAX_COLUMNS]]
    if len(cells) == 3 and _NUMERIC.match(cells[2]):
        return
    for role, other in (("from", "to"), ("to", "from")):
        if any(title.role == other for title in titles):
            _check_spelling(titles, role, cutoff=0.5)
    surplus = len(cells) > 3 or (len(cells) == 3 and not is_blank(cells[2]))
    if surplus or all(title.role for title in titles):
        raise InputError(
            f"there are no columns named from and to among {listed(cells)}; {_NAME_THE_COLUMNS}"
        )


def _check_spelling(titles: list[Heading], role: str, cutoff: float) -> None:
    names = [name for name in ROLES[role].split()[:4] if not name.startswith("link")]
    for title in titles:
        close = [] if title.role else difflib.get_close_matches(title.word, names, 1, cutoff)
        if close:
            raise InputError(
                f"unknown column {quoted(title.text)} (did you mean {quoted(close[0])}?); "
                "correct its name, or remove it"
            )


def _columns(titles: list[Heading], notes: list[str]) -> dict[str, int]:
    """The position of each role's column."""
    columns: dict[str, int] = {}
    for column, title in sorted(enumerate(titles), key=lambda item: item[1].rank):
        if title.role:
            chosen = columns.setdefault(title.role, column)
            if chosen != column and titles[chosen].word == title.word:
                raise InputError(f"two columns are named {quoted(title.word)}; keep one")
    for role in ("capacity", "price"):
        if role not in columns:
            _check_spelling(titles, role, cutoff=0.8)
    unused = [t.text for n, t in enumerate(titles) if t.text and n not in columns.values()]
    if unused:
        notes.append(f"Ignored {counted(len(unused), 'column')}: {listed(unused)}.")
    return columns


def _checked_cells(
    row: _Row, titles: list[Heading], columns: dict[str, int], delimiter: str
) -> list[str]:
    if len(row.cells) > len(titles):
        cure = "put a name or number that has a comma in quotes, or " if delimiter == "," else ""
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
