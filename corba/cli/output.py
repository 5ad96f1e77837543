"""Printing results: tables in which users' text stays text, and JSON."""

import json
from collections.abc import Iterable, Mapping, Sequence

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from topology.text.places import printable

_WIDTH_IN_A_PIPE = 1000  # so that grep finds each row on one line


def plain_console() -> Console:
    """Standard output, with no markup."""
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _WIDTH_IN_A_PIPE
    return console


def make_table(headings: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[str]) -> Table:
    """The columns named in `left` hold words, and the others figures."""
    columns = [
        Column(heading, overflow="fold") if heading in left else Column(heading, justify="right", no_wrap=True)
        for heading in headings
    ]
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def print_json(document: Mapping[str, object]) -> None:
    """One record to a line: easy to read, edit and diff, and as quick to write as a single line."""
    fields = []
    for key, value in document.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            text = "[\n  " + ",\n  ".join(map(json.dumps, value)) + "\n ]"
        else:
            text = json.dumps(value)
        fields.append(f' "{key}": {text}')
    print("{", ",\n".join(fields), "}", sep="\n")
