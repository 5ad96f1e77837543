"""The errors that bad input raises, and the warning that doubtful input gives."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Input that is wrong or ambiguous: `place` says where, and `cause` says why and what to do."""

    def __init__(self, place: str, cause: str) -> None:
        super().__init__(place, cause)
        self.place = place
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}" if self.place else self.cause


class TooLargeError(InputError):
    """Input past one of the stated limits."""


class UnknownFormatError(InputError):
    """Input in no format that its reader knows."""


class InputWarning(UserWarning):
    """Input that was read, but in a way that its writer is unlikely to have meant."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """The end of a message that suggests the known word nearest to `word`, or nothing.

    >>> did_you_mean("dst_prot", ["src", "dst_port"])
    '; perhaps you meant "dst_port"'
    >>> did_you_mean("H1", ["h1", "h2"])
    '; perhaps you meant "h1"'
    """
    spellings = {name.lower(): name for name in known}
    nearest = get_close_matches(word[:100].lower(), list(spellings), n=1)
    return f'; perhaps you meant "{spellings[nearest[0]]}"' if nearest else ""
