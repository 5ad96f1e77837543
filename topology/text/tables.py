"""Tables as spreadsheets, scripts and people save them."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from topology.errors import InputError
from topology.limits import MAX_COLUMNS, MAX_VALUES, check_limit
from topology.text.fields import Fields
from topology.text.numbers import both_readings, doubtful_mark, proven_decimal_mark, split_quantity
from topology.text.places import field_of, quoted

Row = tuple[str, dict[str, str]]  # a place, and the cells under their headings

_DELIMITERS = ",;\t| "
_MAX_TITLE_ROWS = 50
_MAX_LINE_LENGTH = 100_000
_RULE = re.compile(r"[-=:+ ]*")  # the line that Markdown and PowerShell draw under a header
_COMMENT = re.compile(r"#+(?:$|\s|.*[a-z])")  # but not #7, nor a spreadsheet's #N/A
_REMARK_HEADING = re.compile(r"|#|unnamed: \d+|index|row|(?:note|comment|remark|description)s?", re.IGNORECASE)


@dataclass(frozen=True)
class TableKind:
    """What a table lists: `columns` are its two ends and its quantity, in their order when there is no header."""

    things: str
    max_rows: int
    fields: Fields
    columns: tuple[str, str, str]


def parse_table(text: str, kind: TableKind) -> list[Row]:
    """The rows under the header, without their empty cells, and with no number that could be read two ways."""
    check_limit(text.count("\n"), MAX_VALUES, "lines")
    delimiter, header_line, header = _find_header(text, kind)
    columns = _columns(header, kind.fields, f"line {header_line}")
    ends = [position for position, key in columns.items() if kind.fields.field(key) in kind.columns[:2]]
    rows: list[Row] = []
    values = 0
    for line, cells in _rows(text, delimiter):
        if line <= header_line or cells == header or _COMMENT.match(cells[0]):
            continue
        place = f"line {line}"
        _check_row(cells, len(header), ends, delimiter, place)
        rows.append((place, {columns[at]: cell for at, cell in enumerate(cells) if cell and at in columns}))
        check_limit(len(rows), kind.max_rows, kind.things)
        check_limit(values := values + len(cells), MAX_VALUES, "values")
    quantities = [key for key in columns.values() if kind.fields.field(key) in kind.fields.quantities]
    _settle_marks(rows, quantities, delimiter)
    return rows


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds something, with the number of its first line."""
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if not _RULE.fullmatch("".join(cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {line}", "a quotation mark opens a cell here and nothing closes it") from None


def _lines(text: str) -> Iterator[str]:
    for number, line in enumerate(io.StringIO(text), 1):
        if len(line) > _MAX_LINE_LENGTH:
            check_limit(len(line), _MAX_LINE_LENGTH, "characters in a line", f"line {number}")
        yield line


def _find_header(text: str, kind: TableKind) -> tuple[str, int, list[str]]:
    """The delimiter, the header's line (0 if the table has none) and its cells."""
    start = text[: 10 * _MAX_LINE_LENGTH]
    openings = {delimiter: list(islice(_rows(start, delimiter), _MAX_TITLE_ROWS)) for delimiter in _DELIMITERS}
    for delimiter, rows in openings.items():
        headers = [
            (len(named), not _COMMENT.match(cells[0]), -line, cells)
            for line, cells in rows
            if (named := _named_fields(cells, kind.fields)) >= set(kind.columns[:2])
        ]
        if headers and not (delimiter == " " and len(headers[0][3]) > 2 * headers[0][0]):
            *_, line, cells = max(headers)
            return delimiter, -line, cells
    for delimiter, rows in openings.items():
        first = next((cells for _, cells in rows if not _COMMENT.match(cells[0])), [])
        if len(first) == len(kind.columns) and split_quantity(first[-1]):
            return delimiter, 0, list(kind.columns)
    raise _no_header([row for rows in openings.values() for row in rows], kind)


def _no_header(rows: list[tuple[int, list[str]]], kind: TableKind) -> InputError:
    line, cells = max(rows, key=lambda row: len(_named_fields(row[1], kind.fields)), default=(1, []))
    if not (named := _named_fields(cells, kind.fields)):
        return InputError("", f'not a known format; a table needs a header such as "{",".join(kind.columns)}"')
    _columns(cells, kind.fields, f"line {line}")  # a misspelt heading is the likelier cause
    missing = next(field for field in kind.columns if field not in named)
    return InputError(f"line {line}", f'the header has no "{missing}" column')


def _named_fields(cells: list[str], fields: Fields) -> set[str | None]:
    return {fields.field(cell) for cell in cells[:MAX_COLUMNS]} - {None}


def _columns(header: list[str], fields: Fields, place: str) -> dict[int, str]:
    """The headings of the columns to read, by position."""
    check_limit(len(header), MAX_COLUMNS, "columns", place)
    columns: dict[int, str] = {}
    for position, key in enumerate(header):
        if _REMARK_HEADING.fullmatch(key) or not fields.known_heading(key, place):
            continue
        if key in columns.values():
            raise InputError(place, f"two columns are headed {quoted(key)}; keep one")
        columns[position] = key
    return columns


def _check_row(cells: list[str], width: int, ends: Sequence[int], delimiter: str, place: str) -> None:
    if len(cells) > width:
        hint = f"put quotation marks around a value that holds {quoted(delimiter)}"
        raise InputError(place, f"{len(cells)} cells under {width} headings; name every column, and {hint}")
    for position in ends:
        if position < len(cells) and cells[position].startswith("#"):
            raise InputError(place, f'{quoted(cells[position])} is not a node; to skip a line, start it with "# "')


def _settle_marks(rows: list[Row], keys: list[str], delimiter: str) -> None:
    """Rewrite each number such as 1,234 plainly, going by the table's other numbers or else by its delimiter."""
    numbers = [(place, cells, key) for place, cells in rows for key in keys if key in cells]
    doubtful = [(place, cells, key) for place, cells, key in numbers if doubtful_mark(cells[key])]
    if not doubtful:
        return
    proven = {proven_decimal_mark(cells[key]) for _, cells, key in numbers} - {""}
    for place, cells, key in doubtful:
        mark = doubtful_mark(cells[key])
        if len(proven) == 1:
            is_decimal = mark in proven
        elif not proven and (delimiter, mark) in {(",", "."), (" ", "."), ("|", "."), (";", ","), (",", ",")}:
            is_decimal = mark != delimiter
        else:
            raise InputError(field_of(place, key), both_readings(cells[key]))
        cells[key] = cells[key].replace(mark, "." if is_decimal else "", 1)
