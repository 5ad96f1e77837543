"""The names of nodes, which networks and coflows must spell alike."""

import re
import unicodedata
from collections.abc import Hashable

from topology.errors import InputError
from topology.limits import MAX_NAME_LENGTH
from topology.text.numbers import whole_number
from topology.text.places import quoted

_UNDECODED = re.compile(r"[\ufffd\ud800-\udfff]")
_INVISIBLE = re.compile(r"[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060]")


def parse_name(value: object, place: str = "") -> Hashable:
    """Text, a whole number, or a tuple of those, such as NetworkX gives the nodes of a grid.

    >>> parse_name(" 007 "), parse_name(7.0), parse_name([0, 1])
    ('007', 7, (0, 1))
    """
    if isinstance(value, (list, tuple)) and 0 < len(value) <= MAX_NAME_LENGTH:
        return tuple(parse_simple_name(part, place) for part in value)
    return parse_simple_name(value, place)


def parse_simple_name(value: object, place: str = "") -> str | int:
    """Text or a whole number."""
    if isinstance(value, str):
        if len(name := value.strip()) > MAX_NAME_LENGTH:
            raise InputError(place, f"{quoted(name)} is longer than {MAX_NAME_LENGTH} characters")
        if not (name := name if name.isascii() else _as_it_looks(name, place)):
            raise InputError(place, "the name is empty")
        return name
    if (number := whole_number(value)) is not None:
        return number
    raise InputError(place, f"{quoted(value)} is not a name; give text or a whole number")


def _as_it_looks(name: str, place: str) -> str:
    """One spelling for names that look the same, whether pasted from a web page or saved on macOS."""
    if _UNDECODED.search(name):
        raise InputError(place, f"{quoted(name)} is in an unknown encoding; save the file as UTF-8")
    return unicodedata.normalize("NFC", re.sub(r"[^\S\t\n]", " ", _INVISIBLE.sub("", name)).strip())
