"""The records of a table, as spreadsheets, scripts and people save it."""

import re

from topology.errors import InputError
from topology.limits import check_limit
from topology.text.fields import UNIT, is_plain_number
from topology.text.numbers import both_readings, doubtful_mark, narrow, proven_decimal_mark, split_quantity
from topology.text.places import field_of, quoted
from topology.text.rows import Row, TableKind, find_header, headings_to_read, read_rows

TableRecord = tuple[str, dict[str, str]]  # a place, and the cells under their headings

TOTAL = re.compile(r"(?:grand |sub-?)?totals?:?|sum:?", re.IGNORECASE)
_TITLE_UNIT = re.compile(r"(?:\bin |[(\[])([kmgt]i?b(?:its?|ytes?)?(?:ps|/s)?)\b", re.IGNORECASE)
# What the mark in 1,234 or 1.234 is, by delimiter, where no other number shows it. The other pairs are refused.
_MARK_IS_DECIMAL = {(",", "."): True, (",", ","): False, (";", ","): True, (" ", "."): True, ("|", "."): True}


def parse_table(text: str, kind: TableKind) -> list[TableRecord]:
    """The rows under the header, without their empty cells, and with no number that could be read two ways."""
    delimiter, header = find_header(text, kind)
    headings = headings_to_read(header, kind.fields)
    headings |= {at: key for at, key in enumerate(header.cells) if kind.is_kept(key)}
    ends = [at for at, key in headings.items() if kind.fields.field(key) in kind.columns[:2]]
    quantities = [at for at, key in headings.items() if kind.fields.field(key) in kind.fields.quantities]
    records: list[TableRecord] = []
    title_unit = ""
    for row in read_rows(text, delimiter):
        if row.line < header.line:
            title_unit = title_unit or title_unit_in(row)
        if row.cells == header.cells or row.is_comment:  # files that were joined repeat their header
            continue
        names = [row.cells[at] for at in ends if at < len(row.cells) and row.cells[at]]
        if row.line < header.line:
            _check_title(row, header, len(names) > 1, quantities, kind)
        elif not records and not names and (units := _units_in(row, quantities, kind)):
            headings |= {at: f"{kind.fields.field(headings[at])} ({unit})" for at, unit in units.items()}
        elif len(names) > 1 or not any(map(TOTAL.fullmatch, row.cells)):
            _check_row(row, header, names, delimiter)
            cells = {headings[at]: cell for at, cell in enumerate(row.cells) if cell and at in headings}
            records.append((row.place, cells))
            check_limit(len(records), kind.max_rows, kind.things)
    keys = [headings[at] for at in quantities]
    if title_unit and not any(kind.fields.field(key) == UNIT for key in headings.values()):
        for key in (key for key in keys if not kind.fields.unit(key)):
            check_unit_is_stated(records, key, title_unit, f'head the column "{key} ({title_unit})"')
    settle_marks(records, keys, delimiter)
    return records


def title_unit_in(row: Row) -> str:
    """The unit that a row of title speaks of, if any."""
    match = _TITLE_UNIT.search(" ".join(row.cells))
    return match[1] if match else ""


def _units_in(row: Row, quantities: list[int], kind: TableKind) -> dict[int, str]:
    """The units in a row that gives them under the header."""
    cells = {at: narrow(row.cells[at]).strip("()[] ") for at in quantities if at < len(row.cells)}
    units = {at: cell for at, cell in cells.items() if cell.strip("-")}
    if any(map(kind.is_unit, units.values())):
        return units
    if units and not any(split_quantity(cell) or kind.is_word(cell) or TOTAL.fullmatch(cell) for cell in row.cells):
        cause = f"this looks like a row of units, but {quoted(next(iter(units.values())))} is not a unit that is known"
        raise InputError(row.place, f"{cause}; correct it, or remove the row")
    return {}


def _check_title(row: Row, header: Row, has_ends: bool, quantities: list[int], kind: TableKind) -> None:
    cells = [row.cells[at] for at in quantities if at < len(row.cells)]
    if has_ends and any(split_quantity(cell) or kind.is_word(cell) for cell in cells):
        raise InputError(row.place, f"this looks like data, but the header is below it, on {header.place}; move it up")


def _check_row(row: Row, header: Row, names: list[str], delimiter: str) -> None:
    if len(row.cells) > len(header.cells):
        mend = f"name every column, and put quotation marks around a value that holds {quoted(delimiter)}"
        raise InputError(row.place, f"{len(row.cells)} cells under {len(header.cells)} headings; {mend}")
    for name in names:
        if name.startswith("#"):
            raise InputError(row.place, f'{quoted(name)} is not a node; to skip a line, start it with "# "')


def check_unit_is_stated(records: list[TableRecord], key: str, title_unit: str, mend: str) -> None:
    """Refuse a plain number under a title that speaks of a unit."""
    for place, cells in records:
        if is_plain_number(cells.get(key)) and cells[key] != "0":
            cause = f"no unit, though the title speaks of {title_unit}; {mend} if that is its unit"
            raise InputError(field_of(place, key), cause)


def settle_marks(records: list[TableRecord], keys: list[str], delimiter: str) -> None:
    """Rewrite each number such as 1,234 plainly, going by the table's other numbers or else by its delimiter."""
    doubtful = [(place, cells, key) for place, cells in records for key in keys if doubtful_mark(cells.get(key, ""))]
    if not doubtful:
        return
    proven = {proven_decimal_mark(cells.get(key, "")) for _, cells in records for key in keys} - {""}
    for place, cells, key in doubtful:
        mark = doubtful_mark(cells[key])
        is_decimal = mark in proven if proven else _MARK_IS_DECIMAL.get((delimiter, mark))
        if is_decimal is None or len(proven) > 1:
            raise InputError(field_of(place, key), both_readings(cells[key]))
        cells[key] = narrow(cells[key]).replace(mark, "." if is_decimal else "", 1)
