"""Traffic matrices, in which rows send and columns receive."""

import re
from collections.abc import Iterable, Iterator
from itertools import takewhile
from typing import NamedTuple

from topology.errors import InputError
from topology.limits import MAX_COLUMNS, check_limit
from topology.text.fields import with_unit
from topology.text.numbers import is_zero, narrow, split_quantity
from topology.text.places import quoted
from topology.text.rows import DELIMITERS, Row, TableKind, has_empty_diagonal, is_remark, opening_rows, read_rows
from topology.text.tables import TOTAL, TableRecord, check_unit_is_stated, settle_marks, title_unit_in
from topology.units import measure_of

_NOTHING = re.compile(r"[-\u2013\u2014]*|nan", re.IGNORECASE)
_UNIT_AFTER = re.compile(r"(.*?) ?[(\[](?:in )?([^()\[\]]{1,20})[)\]]|(.*?) ?\bin (\w{1,20})")
_UNIT_WORD = re.compile(r"(?<![a-z])[kmgtp]i?b[a-z]*+(?:/s\b)?", re.IGNORECASE)


class _Layout(NamedTuple):
    delimiter: str
    margin: int  # how many empty columns stand to the left
    titles: list[Row]
    header: Row | None
    first: Row  # of those with sizes


def parse_matrix(text: str, kind: TableKind) -> list[TableRecord] | None:
    """A flow for each cell that is neither empty nor 0, or None if the text is no matrix."""
    layouts = filter(None, (_layout(text, delimiter, kind) for delimiter in DELIMITERS))
    # Spaces also stand beside any other delimiter.
    layout = max(layouts, key=lambda each: (each.delimiter != " ", len(each.first.cells)), default=None)
    if layout is None:
        return None
    below = _rows(read_rows(text, layout.delimiter), layout.margin)
    rows = [row for row in below if row.line > (layout.header.line if layout.header else layout.first.line - 1)]
    if not (labelled := _labelled(layout, rows, kind)):
        return None
    header, rows = labelled
    check_limit(len(header.cells), MAX_COLUMNS, "columns", header.place)
    records, units = [], []
    for place, flow, unit in _flows(header, rows, layout.delimiter, kind):
        records.append((place, flow))
        units.append(unit)
        check_limit(len(records), kind.max_rows, kind.things)
    settle_marks(records, ["size"], layout.delimiter)
    for (_, flow), unit in zip(records, units, strict=True):
        flow["size"] = str(with_unit(flow["size"], unit))
    if title_unit := next(filter(None, map(title_unit_in, layout.titles)), ""):
        check_unit_is_stated(records, "size", title_unit, f'write "{title_unit}" in the top left cell')
    return records


def _rows(rows: Iterable[Row], margin: int) -> Iterator[Row]:
    for row in rows:
        if any(row.cells[:margin]):
            raise InputError(row.place, "this row starts further left than those above it")
        if not row.is_comment:
            yield Row(row.line, row.cells[margin:])


def _layout(text: str, delimiter: str, kind: TableKind) -> _Layout | None:
    """The header is the widest row above the first that holds sizes."""
    opening = opening_rows(text, delimiter)
    wide = [row for row in opening if len(row.cells) > 1 and not row.is_comment]
    margin = min((next(at for at, cell in enumerate(row.cells) if cell) for row in wide), default=0)
    rows = [row for row in _rows(wide, margin) if len(row.cells) > 1]
    above = list(takewhile(lambda row: not _holds_sizes(row, kind), rows))
    if len(above) == len(rows):
        return None
    first = rows[len(above)]
    header = max(above, key=lambda row: (_is_corner(row.cells[0], kind), len(row.cells)), default=None)
    return _Layout(delimiter, margin, [row for row in opening if row.line < (header or first).line], header, first)


def _holds_sizes(row: Row, kind: TableKind) -> bool:
    sizes = [bool(split_quantity(cell)) or kind.is_word(cell) for cell in row.cells[1:MAX_COLUMNS] if cell.strip("-")]
    return not _is_corner(row.cells[0], kind) and any(sizes) and sum(sizes) >= len(sizes) / 2


def _is_corner(cell: str, kind: TableKind) -> bool:
    return not cell or bool(_ends_in(cell, kind) or _name_and_unit(cell, kind)[1])


def _ends_in(corner: str, kind: TableKind) -> list[str | None]:
    r"""What a corner such as "from\to" calls the rows, and then the columns."""
    fields = [kind.fields.field(word) for word in re.findall(r"[^\W_]+", corner[:100])]
    return [field for field in fields if field in kind.columns[:2]]


def _name_and_unit(heading: str, kind: TableKind) -> tuple[str, str]:
    if unit := kind.fields.unit(heading):
        return heading, unit
    if match := _UNIT_AFTER.fullmatch(narrow(heading[:300])):
        name, unit = match[1] or match[3] or "", match[2] or match[4]
        if measure_of(unit):
            return name, unit
    return heading, ""


def _labelled(layout: _Layout, rows: list[Row], kind: TableKind) -> tuple[Row, list[Row]] | None:
    """The header with a corner and each row with a name, whichever of those the file leaves out."""
    header, width = layout.header, len(layout.first.cells)
    if header and any(map(kind.fields.field, header.cells[1:MAX_COLUMNS])):
        return None  # a table of flows with a heading that is wrong
    if header and split_quantity(header.cells[-1]) and any(len(row.cells) >= width for row in layout.titles[-1:]):
        return None  # the header is rather that title, and this a row whose first cell is empty
    if header and _is_corner(header.cells[0], kind) and (layout.delimiter != " " or len(header.cells) == width):
        return header, rows
    if header is None and width > 3 and len(rows) == width + 1 and rows[0].cells == list(map(str, range(width))):
        header, *rows = rows  # as pandas numbers the columns
    names = header.cells if header else list(map(str, range(width)))
    if all(len(row.cells) == len(names) for row in rows) and has_empty_diagonal([row.cells for row in rows]):
        if header is None and rows[0].cells == names == [row.cells[0] for row in rows]:
            raise InputError(rows[0].place, "these could be names or sizes; name the nodes, and leave the corner empty")
        named = [Row(row.line, [name, *row.cells]) for name, row in zip(names, rows, strict=True)]
        return Row((header or layout.first).line, ["from", *names]), named
    if header and all(len(row.cells) == len(names) + 1 for row in rows):
        return Row(header.line, ["", *names]), rows  # R, and anything parted by spaces, leaves the corner out
    if header and len(names) > 2 and not any(split_quantity(row.cells[0]) for row in rows):
        return header, rows
    return None


def _flows(header: Row, rows: list[Row], delimiter: str, kind: TableKind) -> Iterator[tuple[str, dict[str, str], str]]:
    """Each with its place, and the unit that the header gives it."""
    corner, *headings = header.cells
    columns = {at: _name_and_unit(cell, kind) for at, cell in enumerate(headings, 1) if not _is_aside(cell)}
    rows = [row for row in rows if row.cells != header.cells and not (row.cells[0] and _is_aside(row.cells[0]))]
    _check_reading(header, rows, kind)
    _check_distinct([(header.place, name) for name, _ in columns.values() if name], "column")
    _check_distinct([(row.place, row.cells[0]) for row in rows if len(row.cells) > 1], "row")
    row_end, column_end = ("dst", "src") if _ends_in(corner, kind)[:1] == ["dst"] else ("src", "dst")
    common_unit = _name_and_unit(corner, kind)[1] or next(filter(measure_of, _UNIT_WORD.findall(corner)), "")
    for row in rows:
        if len(row.cells) > len(header.cells) or (delimiter == " " and len(row.cells) < len(header.cells)):
            raise InputError(row.place, f"{len(row.cells) - 1} sizes in a matrix of {len(headings)} named columns")
        for at, cell in enumerate(row.cells):
            if at in columns and not _NOTHING.fullmatch(cell) and not is_zero(cell):
                name, unit = columns[at]
                flow = {row_end: row.cells[0], column_end: name, "size": cell}
                yield f"{row.place}, column {at + 1}", flow, unit or common_unit


def _is_aside(name: str) -> bool:
    """Whether a row or a column holds sums or remarks. pandas calls its sums "All"."""
    return bool(name) and (name == "All" or bool(TOTAL.fullmatch(name)) or is_remark(name))


def _check_reading(header: Row, rows: list[Row], kind: TableKind) -> None:
    if _ends_in(header.cells[0], kind) == ["dst"]:
        mend = 'write "src/dst" there if the rows send, or "dst/src" if they receive'
        raise InputError(header.place, f"{quoted(header.cells[0])} could name the rows or the columns; {mend}")
    if header.cells == ["", "0", "1", "2"] and not has_empty_diagonal([[*row.cells, ""][1:4] for row in rows]):
        mend = 'write "src/dst" in the top left cell of a matrix, or head the flows ",src,dst,size"'
        raise InputError(header.place, f"this could be a matrix, or flows in columns with no names; {mend}")


def _check_distinct(names: list[tuple[str, str]], what: str) -> None:
    seen = set()
    for place, name in names:
        if name in seen:
            raise InputError(place, f"a second {what} of the matrix is named {quoted(name)}; give each node one")
        seen.add(name)
