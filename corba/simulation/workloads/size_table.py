"""A user's own table of flow sizes: each size with the share of flows up to it, or else sizes that were seen."""

import csv
import re
from bisect import bisect_left
from itertools import dropwhile
from random import Random
from typing import NamedTuple

from corba.simulation.workloads.distributions import Draw, parse_number
from topology.errors import InputError
from topology.text.decoding import decode, name_of, read_bytes
from topology.text.lines import read_lines
from topology.text.numbers import both_readings, doubtful_mark, proven_decimal_mark
from topology.text.places import naming_file
from topology.units import measure_of, parse_size

_OPENING_LENGTH = 1000
_FORM = 'give a size and the share of flows up to it on each line, such as "40000 65", or one size on each line'


class _Row(NamedTuple):
    place: str
    size_bytes: int
    share: float | None


def read_size_table(path: str) -> Draw:
    """Between two lines of a cumulative table, sizes are spread evenly."""
    data = read_bytes(path)
    with naming_file(name_of(path)):
        rows = _rows(decode(data))
        sizes = [row.size_bytes for row in rows]
        if not any(sizes):
            raise InputError("", f"no sizes in it; {_FORM}")
        if all(row.share is None for row in rows):
            return lambda random: random.choice(sizes)
        shares = _cumulative_shares(rows)

    def draw(random: Random) -> float:
        at = bisect_left(shares, share := random.random() * shares[-1])
        if at == 0:
            return sizes[0]
        return sizes[at - 1] + (sizes[at] - sizes[at - 1]) * (share - shares[at - 1]) / (shares[at] - shares[at - 1])

    return draw


def _rows(text: str) -> list[_Row]:
    """Titles, comments and a header may come first, and may give the sizes' unit."""
    lines = [(place, cells) for place, line in read_lines(text) if (cells := _cells(line.partition(" #")[0]))]
    lines = list(dropwhile(lambda line: not re.match(r"[-+.\d]", line[1][0]), lines))
    opening = " ".join(text.split("\n")[: int(lines[0][0].split()[1]) - 1]) if lines else ""
    words = re.findall(r"(?i)(?:\bin |[(\[_])([a-z]+)|\b([kmgt]i?b)\b", opening[-_OPENING_LENGTH:])
    unit = next((word for word in map("".join, reversed(words)) if measure_of(word) == "size"), "")
    marks, rows = {proven_decimal_mark(cell.removesuffix("%")) for _, cells in lines for cell in cells}, []
    for place, cells in lines:
        if len(cells) == 3 and cells[1] == "1":  # as ns-2 has it
            del cells[1]
        if len(cells) > 2:
            raise InputError(place, f"it has {len(cells)} values; {_FORM}")
        if doubtful_mark(size := cells[0]) == "." and "." not in marks:
            if "," not in marks:
                raise InputError(place, both_readings(size))
            size = size.replace(".", "")
        with naming_file(place):
            size_bytes = parse_size(f"{size} {unit}" if size[-1].isdigit() and unit else size)
            rows.append(_Row(place, size_bytes, parse_number(cells[1].removesuffix("%")) if cells[1:] else None))
    return rows


def _cells(line: str) -> list[str]:
    """Spaces part the cells unless a mark does. A unit stays with its number."""
    mark = next((mark for mark in ";\t|" if mark in line), "")
    cells = [line] if mark or re.search(r"\d,\d+\s+\d|\d\s+\d+,\d", line) else next(csv.reader([line]))
    cells = next(csv.reader([line], delimiter=mark)) if mark else cells
    if len(cells) == 1:
        cells = re.split(r"\s+(?=[-+.\d])", cells[0].strip())
    return [cell for cell in map(str.strip, cells) if cell]


def _cumulative_shares(rows: list[_Row]) -> list[float]:
    shares: list[float] = []
    for number, row in enumerate(rows):
        if row.share is None:
            raise InputError(row.place, f"it has no share, and other lines have; {_FORM}")
        if row.share < (shares or [0])[-1] or row.size_bytes < rows[max(number - 1, 0)].size_bytes:
            raise InputError(row.place, "sizes and shares must rise from line to line, as each share counts all before")
        shares.append(row.share)
    if not (0.999 <= shares[-1] <= 1.001 or 99.9 <= shares[-1] <= 100.1):
        raise InputError(rows[-1].place, f"the last share is {shares[-1]:g}, and must be 1 or 100; {_FORM}")
    return shares
