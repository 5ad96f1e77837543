"""Writing results as CSV files and as plots. Importing it does not load Matplotlib."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from topology.text.places import as_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = Mapping[str, Any]

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#56b4e9", "#e69f00", "#d55e00", "#cc79a7", "#009e73", "#666666")
# A legend with more letters than this would not fit in one row, and is set in this many columns.
_ROW_LETTERS, _WRAPPED_COLUMNS = 80, 4


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows({key: as_cell(value) for key, value in row.items()} for row in rows)


def save_plot(figure: "Figure", title: str, path: Path) -> None:
    """Give the panels one style, and the figure its title and the first panel's legend."""
    for axes in figure.axes:
        axes.grid(color="#e6e6e6")
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(title, parse_math=False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    columns = len(labels) if len("".join(labels)) <= _ROW_LETTERS else _WRAPPED_COLUMNS
    for text in figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False).get_texts():
        text.set_parse_math(False)
    figure.savefig(path, dpi=100)
