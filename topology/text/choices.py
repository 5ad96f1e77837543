"""Checking a name that must be one of a few."""

from collections.abc import Collection

from topology.errors import InputError, did_you_mean
from topology.text.places import quoted

_FLAGS = dict.fromkeys(["true", "yes", "on", "1"], True) | dict.fromkeys(["false", "no", "off", "0"], False)


def check_choice(name: str, known: Collection[str], what: str, place: str = "") -> None:
    """Refuse a name that is not known, with the nearest one and the whole list.

    >>> check_choice("fifi", ["fair", "fifo"], "policy")
    Traceback (most recent call last):
    topology.errors.InputError: no policy "fifi"; perhaps you meant "fifo"; choose from fair, fifo
    """
    if name not in known:
        raise InputError(
            place, f"no {what} {quoted(name)}{did_you_mean(str(name), known)}; choose from {', '.join(known)}"
        )


def parse_flag(value: object, place: str = "") -> bool:
    """True or false, however the format spells them."""
    word = (value if isinstance(value, str) else quoted(value)).strip().lower()
    if word not in _FLAGS:
        raise InputError(place, f"{quoted(value)} is not true or false")
    return _FLAGS[word]
