"""Finding the rows, the delimiter and the header of a table."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

from topology.errors import InputError
from topology.limits import MAX_COLUMNS, check_limit, check_values
from topology.text.fields import Fields
from topology.text.numbers import narrow, split_quantity

_DELIMITERS = ",;\t| "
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
    openings = {delimiter: _opening_rows(text, delimiter) for delimiter in _DELIMITERS}
    for delimiter, rows in openings.items():
        if headers := [row for row in rows if _is_header(row, delimiter, kind)]:
            return delimiter, max(headers, key=lambda row: (not row.is_comment, len(_fields_in(row, kind))))
    for delimiter, rows in openings.items():
        if not kind.header and _starts_with_data(rows, kind):
            return delimiter, Row(0, list(kind.columns))
    raise _no_header([*chain.from_iterable(openings.values())], kind)


def headings_to_read(header: Row, fields: Fields) -> dict[int, str]:
    """The headings by position, less those of row numbers, remarks and other columns to ignore."""
    check_limit(len(header.cells), MAX_COLUMNS, "columns", header.place)
    headings: dict[int, str] = {}
    for position, key in enumerate(header.cells):
        if not _REMARKS.fullmatch(key) and fields.known_heading(key, header.place):
            for earlier in headings.values():
                if fields.field(earlier) == fields.field(key):
                    raise fields.given_twice(earlier, key, header.place)
            headings[position] = key
    return headings


def _opening_rows(text: str, delimiter: str) -> list[Row]:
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
    if first is None or len(first.cells) != 3:
        return False
    quantity = split_quantity(first.cells[2])
    # A comment above plain numbers may be a header that gives their unit.
    if quantity is None:
        return kind.is_word(first.cells[2]) and first is rows[0]
    return bool(quantity[1]) or first is rows[0]


def _no_header(rows: list[Row], kind: TableKind) -> InputError:
    nearest = max(rows, key=lambda row: len(_fields_in(row, kind)), default=Row(1, []))
    fields = _fields_in(nearest, kind)
    missing = [field for field in kind.columns[:2] if field not in fields]
    if not fields or not missing:
        example = kind.header or ",".join(kind.columns)
        return InputError("", f'not a known format; a table needs a header such as "{example}"')
    headings_to_read(nearest, kind.fields)  # a misspelt heading is the likelier cause
    return InputError(nearest.place, f'the header has no "{missing[0]}" column')
