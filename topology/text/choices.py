"""Checking a name that must be one of a few."""

from collections.abc import Collection

from topology.errors import InputError, did_you_mean
from topology.text.places import quoted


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
