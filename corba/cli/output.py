"""Printing results: tables in which users' text stays text, JSON, and progress."""

import csv
import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, ProgressColumn
from rich.table import Column, Table
from rich.text import Text

from topology.text.places import as_cell, printable

_WIDTH_IN_A_PIPE = 1000  # so that grep finds each row on one line
_RECORDS_AT_ONCE = 1000
_LOGGED_EVERY_S = 10.0


def plain_console() -> Console:
    """Standard output, with no markup."""
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _WIDTH_IN_A_PIPE
    return console


def progress_bar(*columns: str | ProgressColumn) -> Progress:
    """A bar on standard error that shows only on a terminal, and leaves no trace."""
    console = Console(stderr=True)
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


def make_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[str], *, ruled: bool = True
) -> Table:
    """The columns named in `left` hold words, and the others figures. If `ruled`, a line underlines the headings."""
    columns = [
        Column(heading, overflow="fold") if heading in left else Column(heading, justify="right", no_wrap=True)
        for heading in headings
    ]
    table = Table(*columns, box=box.SIMPLE_HEAD if ruled else None, show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def print_csv(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    writer = csv.DictWriter(sys.stdout, columns, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({key: as_cell(printable(cell)) if isinstance(cell, str) else cell for key, cell in row.items()})


def print_json(document: Mapping[str, object]) -> None:
    """One record to a line: easy to read, edit and diff, and as quick to write as a single line."""
    print("{")
    for number, (key, value) in enumerate(document.items(), 1):
        comma = "," if number < len(document) else ""
        if isinstance(value, list) and value and isinstance(value[0], dict):
            print(f' "{key}": [')
            for start in range(0, len(value), _RECORDS_AT_ONCE):
                records = ",\n  ".join(map(json.dumps, value[start : start + _RECORDS_AT_ONCE]))
                print(f"  {records}{',' if start + _RECORDS_AT_ONCE < len(value) else ''}")
            print(f" ]{comma}")
        else:
            print(f' "{key}": {json.dumps(value)}{comma}')
    print("}")


@contextmanager
def counting(things: str) -> Iterator[Callable[[int, int], None]]:
    """A bar that counts `things`, and the function that moves it. A log gets a line now and then instead."""
    due_s = time.monotonic() + _LOGGED_EVERY_S

    def report(done: int, total: int) -> None:
        nonlocal due_s
        progress.update(task, completed=done, total=total)
        if progress.disable and time.monotonic() >= due_s:
            due_s = time.monotonic() + _LOGGED_EVERY_S
            print(f"{things}: {done:,} of {total:,}", file=sys.stderr, flush=True)

    with progress_bar(*Progress.get_default_columns(), MofNCompleteColumn()) as progress:
        task = progress.add_task(things, total=None)
        yield report
