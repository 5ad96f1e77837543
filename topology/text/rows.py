"""Finding the rows, the delimiter and the header of a table."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice
from typing import NamedTuple

from topology.errors import InputError, UnknownFormatError
from topology.limits import MAX_COLUMNS, check_limit, check_values
from topology.text.fields import Fields
from topology.text.numbers import is_zero, narrow, split_quantity
from topology.text.places import warn
from topology.units import measure_of

DELIMITERS = ",;\t| "
_MAX_TITLE_ROWS = 50
_OPENING_LENGTH = 200_000
_END = "\0"  # decoded text has none, so a cell that holds it ran to the end of the file
_RULE = re.compile(r"[-=:+ ]*+|```\w*")  # what Markdown and PowerShell draw in and around a table
_COMMENT = re.compile(r"#++(?:$|\s|.*[a-z])")  # but not #7, nor a spreadsheet's #N/A
_REMARKS = re.compile(r"|#|unnamed: \d+|index|row|(?:note|comment|remark|description)s?", re.IGNORECASE)


@dataclass(frozen=True)
class TableKind:
    """What a table lists: `columns` are its two ends and its quantity, in their order when there is no header."""

    things: str
    max_rows: int
    fields: Fields
    columns: tuple[str, str, str]
    words: tuple[str, ...] = ()  # what may stand in place of the quantity, in small letters
    header: str = ""  # one to show as an example, if the table must have one
    needs_quantity: bool = True
    is_kept: Callable[[str], bool] = lambda heading: False  # for columns that are no field, but worth a warning
    is_unit: Callable[[str], object] = measure_of

    def is_word(self, cell: str) -> bool:
        return narrow(cell).casefold() in self.words


class Row(NamedTuple):
    """The trimmed cells of a row, and the number of its first line."""

    line: int
    cells: list[str]

    @property
    def place(self) -> str:
        return f"line {self.line}"

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.cells[0]))


def read_rows(text: str, delimiter: str) -> Iterator[Row]:
    """Each row that holds something."""
    check_values(text.count("\n") + text.count(delimiter))
    reader = csv.reader(chain(io.StringIO(text), [_END]), delimiter=delimiter, skipinitialspace=True)
    line = 1
    with suppress(csv.Error):
        for row in reader:
            if row == [_END]:
                return
            if row and row[-1].endswith(_END):
                break
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if not _RULE.fullmatch("".join(cells)):
                yield Row(line, cells)
            line = reader.line_num + 1
    raise InputError(f"line {line}", "a cell starts here and does not end; look for an unclosed quotation mark")


def find_header(text: str, kind: TableKind) -> tuple[str, Row]:
    """The delimiter and the header, which is on line 0 if the table has none."""
    openings = {delimiter: opening_rows(text, delimiter) for delimiter in DELIMITERS}
    for delimiter, rows in openings.items():
        if headers := [row for row in rows if _is_header(row, delimiter, kind)]:
            return delimiter, max(headers, key=lambda row: (not row.is_comment, len(_fields_in(row, kind))))
    for delimiter, rows in openings.items():
        if not kind.header and _starts_with_data(rows, kind):
            check_not_matrix([row.cells for row in rows if not row.is_comment], kind)
            return delimiter, Row(0, list(kind.columns))
    for delimiter, rows in openings.items():
        if not kind.needs_quantity and _holds_only_ends(rows, kind):
            return delimiter, Row(0, list(kind.columns[:2]))
    raise _no_header([*chain.from_iterable(openings.values())], kind)


def check_not_matrix(rows: Sequence[Sequence[object]], kind: TableKind) -> None:
    """Refuse rows of three values with no header, if they may as well be something else."""
    cells = [[str(cell) if isinstance(cell, str | int | float) else "?" for cell in row] for row in rows[:4]]
    mend = f'put the header "{",".join(kind.columns)}" above the {kind.things}'
    if len(cells) > 1 and cells[0] == ["0", "1", "2"]:
        raise InputError("", f"the first row, 0,1,2, could be how pandas heads columns; {mend}, in its place if so")
    if len(cells) != 3 or not all(len(row) == 3 and all(map(split_quantity, row)) for row in cells):
        return
    cause = f"this could be a matrix or three {kind.things}; {mend}"
    if kind.needs_quantity:
        cause += ", or name the rows and columns of a matrix"
    if has_empty_diagonal(cells):
        raise InputError("", cause)
    if {row[2] for row in cells} <= {end for row in cells for end in row[:2]}:
        warn("", f"read as {kind.things}, but {cause}")


def has_empty_diagonal(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the rows are a square in which nothing goes from a node to itself."""
    is_square = len(rows) > 1 and all(at < len(row) <= len(rows) for at, row in enumerate(rows))
    return is_square and all(not row[at].strip("-") or is_zero(row[at]) for at, row in enumerate(rows))


@lru_cache(maxsize=256)
def is_remark(heading: str) -> bool:
    """Whether a column holds row numbers or remarks."""
    return bool(_REMARKS.fullmatch(heading))


def headings_to_read(header: Row, fields: Fields) -> dict[int, str]:
    """The headings by position, less those of row numbers, remarks and other columns to ignore."""
    check_limit(len(header.cells), MAX_COLUMNS, "columns", header.place)
    headings: dict[int, str] = {}
    for position, key in enumerate(header.cells):
        if not is_remark(key) and fields.known_heading(key, header.place):
            for earlier in headings.values():
                if fields.field(earlier) == fields.field(key):
                    raise fields.given_twice(earlier, key, header.place)
            headings[position] = key
    return headings


def opening_rows(text: str, delimiter: str) -> list[Row]:
    """The rows among which the header may be."""
    rows: list[Row] = []
    with suppress(InputError):  # under the wrong delimiter, quotation marks need not pair up
        for row in islice(read_rows(text[:_OPENING_LENGTH], delimiter), _MAX_TITLE_ROWS):
            rows.append(row)
    return rows


def _fields_in(row: Row, kind: TableKind) -> set[str | None]:
    return {kind.fields.field(cell) for cell in row.cells[:MAX_COLUMNS]} - {None}


def _is_header(row: Row, delimiter: str, kind: TableKind) -> bool:
    fields = _fields_in(row, kind)
    # Spaces also part the words of a title, and a heading from its unit.
    return fields >= set(kind.columns[:2]) and (delimiter != " " or len(fields) == len(row.cells))


def _starts_with_data(rows: list[Row], kind: TableKind) -> bool:
    first = next((row for row in rows if not row.is_comment), None)
    if first is None or len(first.cells) != 3 or _is_matrix_corner(first.cells[0], kind):
        return False
    quantity = split_quantity(first.cells[2])
    # A comment above plain numbers may be a header that gives their unit.
    if quantity is None:
        return kind.is_word(first.cells[2]) and first is rows[0]
    return bool(quantity[1]) or first is rows[0]


def _is_matrix_corner(cell: str, kind: TableKind) -> bool:
    sides = re.split(r"[\\/]", cell, maxsplit=1)
    return not cell or bool(kind.fields.unit(cell)) or (len(sides) == 2 and bool(kind.fields.field(sides[0])))


def _holds_only_ends(rows: list[Row], kind: TableKind) -> bool:
    data = [row for row in rows if not row.is_comment]
    return bool(data) and all(len(row.cells) == 2 for row in data) and not _fields_in(data[0], kind)


def _no_header(rows: list[Row], kind: TableKind) -> InputError:
    nearest = max(rows, key=lambda row: len(_fields_in(row, kind)), default=Row(1, []))
    fields = _fields_in(nearest, kind)
    missing = [field for field in kind.columns[:2] if field not in fields]
    if len(missing) != 1:
        example = kind.header or ",".join(kind.columns)
        return UnknownFormatError("", f'not a known format; a table needs a header such as "{example}"')
    try:
        headings_to_read(nearest, kind.fields)
    except InputError as error:  # a misspelt heading is the likelier cause
        return UnknownFormatError(error.place, error.cause)
    return UnknownFormatError(nearest.place, f'the header has no "{missing[0]}" column')
