"""Files that are read line by line, and not as tables."""

import io
from collections.abc import Callable, Iterator

from topology.errors import InputError
from topology.limits import check_values
from topology.text.places import warn

Line = tuple[str, str]  # a place, and the trimmed text


def read_lines(text: str) -> Iterator[Line]:
    """Each line that is neither blank nor a comment."""
    check_values(text.count("\n"))
    for number, line in enumerate(io.StringIO(text), 1):
        if (line := line.strip()) and not line.startswith("#"):
            yield f"line {number}", line


def counted_lines(lines: Iterator[Line], count: int, things: str, is_one: Callable[[str], object]) -> Iterator[Line]:
    """As many lines as the file's first announces. Its own readers stop there, so notes and spare lines may follow."""
    for found in range(count):
        if (line := next(lines, None)) is None:
            raise InputError("", f"the first line counts {count:,} {things}, but the file ends after {found:,}")
        yield line
    if (spare := next(lines, None)) and is_one(spare[1]):
        warn(spare[0], f"not read from here on, as the first line counts {count:,} {things}; raise that to read more")
