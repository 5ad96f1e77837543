"""The records of a data frame, in each of the shapes in which pandas writes one as JSON."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

from topology.errors import InputError
from topology.limits import MAX_COLUMNS, check_limit
from topology.text.fields import squashed
from topology.text.rows import TableKind, check_not_matrix, is_remark


def frame_records(document: object, kind: TableKind) -> list[Any] | None:
    """The rows as objects, or None if the document is no frame of this kind."""
    if isinstance(document, list) and document and all(isinstance(row, list) and len(row) == 3 for row in document):
        check_limit(len(document), kind.max_rows, kind.things)
        check_not_matrix(document, kind)
        return [dict(zip(kind.columns, row, strict=True)) for row in document]
    match document:
        case {"schema": {"fields": _}, "data": list(rows)}:
            pass
        case {"columns": list(columns), "data": list(data)}:
            rows = _split_rows(columns, data, kind)
        case Mapping() if any(squashed(key) in ("flows", "edges", "links") for key in document if isinstance(key, str)):
            return None
        case Mapping() if _has_ends(document, kind):
            # PowerShell unwraps a list of one, and JSON Lines may be one line.
            is_one_row = not all(isinstance(part, dict | list) for part in document.values())
            rows = [document] if is_one_row else _column_rows(document, kind)
        case Mapping() if document and all(_has_ends(row, kind) for row in document.values()):
            rows = list(document.values())
        case _:
            return None
    check_limit(len(rows), kind.max_rows, kind.things)
    return [_without_remarks(row) if isinstance(row, Mapping) else row for row in rows]


def _has_ends(record: object, kind: TableKind) -> bool:
    keys = islice(record, MAX_COLUMNS) if isinstance(record, Mapping) else ()
    return {kind.fields.field(key) for key in keys if isinstance(key, str)} >= set(kind.columns[:2])


def _split_rows(columns: list[Any], data: list[Any], kind: TableKind) -> list[Any]:
    check_limit(len(data), kind.max_rows, kind.things)
    if not all(isinstance(name, str) for name in columns) or len(set(columns)) < len(columns):
        raise InputError("columns", f"give each column its own name, such as {', '.join(kind.columns)}")
    for number, row in enumerate(data):
        if not isinstance(row, list) or len(row) != len(columns):
            raise InputError(f"data[{number}]", f"expected a list of {len(columns)} values, one for each column")
    return [dict(zip(columns, row, strict=True)) for row in data]


def _column_rows(columns: Mapping[Any, Any], kind: TableKind) -> list[Any]:
    """A column is a list, or an object by the rows' labels."""
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError("", "the columns differ in length; give each a value, or null, for every row")
    rows: dict[str, dict[Any, Any]] = {}
    for name, column in columns.items():
        cells: Iterable[tuple[Any, Any]] = column.items() if isinstance(column, dict) else enumerate(column)
        for label, value in cells:
            rows.setdefault(str(label), {})[name] = value
            check_limit(len(rows), kind.max_rows, kind.things)
    return list(rows.values())


def _without_remarks(row: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: value for key, value in row.items() if not (isinstance(key, str) and is_remark(key))}
