"""The words in which an error says where it happened and what stood there."""

import reprlib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from topology.errors import InputError, InputWarning, UnknownFormatError

_SOURCE = ContextVar("source", default="")


def quoted(value: object) -> str:
    """A value as a message shows it: short, and with no control characters.

    >>> print(quoted("4 gb"), quoted(None), quoted([1, 2]))
    "4 gb" null a list
    """
    if isinstance(value, str):
        return f'"{printable(value[:60])}{"..." if len(value) > 60 else ""}"'
    if value is None or isinstance(value, bool):
        return "null" if value is None else str(value).lower()
    if isinstance(value, Mapping | list):
        return "a list" if isinstance(value, list) else "an object"
    return "a huge number" if isinstance(value, int) and value.bit_length() > 200 else reprlib.repr(value)


def printable(text: str) -> str:
    r"""Text with its control characters spelt out, so that a terminal shows them and does not obey them.

    >>> print(printable("Zürich\x1b[2J"))
    Zürich\x1b[2J
    """
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def printable_lines(text: str) -> str:
    """As `printable`, but keeping the line ends."""
    return "\n".join(map(printable, text.split("\n")))


def in_file(source: str, place: str) -> str:
    """A place, behind the name of its file if it has one."""
    return f"{source}: {place}" if source and place else source or place


def field_of(place: str, field: str) -> str:
    """The place of a record's field.

    >>> field_of("flows[3]", "size"), field_of("line 4", "size"), field_of("", "name")
    ('flows[3].size', 'line 4, size', 'name')
    """
    if not place or not field:
        return place or field
    return f"{place}, {field}" if place[-1].isdigit() else f"{place}.{field}"


@contextmanager
def naming_file(source: str) -> Iterator[None]:
    """Put the file's name before the place of any input error or warning."""
    outer = _SOURCE.set(in_file(_SOURCE.get(), source))
    try:
        yield
    except InputError as error:
        raise type(error)(in_file(source, error.place), error.cause) from None
    finally:
        _SOURCE.reset(outer)


@contextmanager
def listing_formats(formats: str) -> Iterator[None]:
    """End the refusal of an unknown format by saying which are read."""
    try:
        yield
    except UnknownFormatError as error:
        raise InputError(error.place, f"{error.cause}. {formats}") from None


def warn(place: str, cause: str) -> None:
    """Say that a reading is unlikely, and how to say what was meant."""
    warnings.warn(in_file(in_file(_SOURCE.get(), place), cause), InputWarning, stacklevel=2)


def as_cell(value: object) -> object:
    """Keep a spreadsheet from running a user's text as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@")) else value
