"""The names of nodes, which networks and coflows must spell alike."""

import unicodedata
from collections.abc import Hashable
from numbers import Integral, Real

from topology.errors import InputError
from topology.limits import MAX_NAME_LENGTH
from topology.text.places import quoted

_MAX_NUMBER = 2**128


def parse_name(value: object, place: str = "") -> Hashable:
    """Text, a whole number, or a tuple of those, such as NetworkX gives the nodes of a grid.

    >>> parse_name(" 007 "), parse_name(7.0), parse_name([0, 1])
    ('007', 7, (0, 1))
    """
    if isinstance(value, list | tuple) and 0 < len(value) <= MAX_NAME_LENGTH:
        return tuple(parse_simple_name(part, place) for part in value)
    return parse_simple_name(value, place)


def parse_simple_name(value: object, place: str = "") -> str | int:
    """Text or a whole number."""
    if isinstance(value, str):
        if not (name := value.strip()):
            raise InputError(place, "the name is empty")
        if len(name) > MAX_NAME_LENGTH:
            raise InputError(place, f"{quoted(name)} is longer than {MAX_NAME_LENGTH} characters")
        if name.isascii():
            return name
        if any(unicodedata.category(character) == "Cs" for character in name):
            raise InputError(place, f"{quoted(name)} holds half of a Unicode character")
        return unicodedata.normalize("NFC", name)  # macOS writes an accent as a character of its own
    if isinstance(value, Real) and not isinstance(value, bool) and abs(value) < _MAX_NUMBER:
        if isinstance(value, Integral):
            return int(value)
        if float(value).is_integer():
            return int(float(value))
    raise InputError(place, f"{quoted(value)} is not a name; give text or a whole number")
