"""How much input the readers take. Every refusal fits in 1 GB of memory."""

from topology.errors import TooLargeError

MAX_FILE_BYTES = 32 * 2**20
MAX_VALUES = 3_000_000  # keys count too
MAX_DEPTH = 32
MAX_COLUMNS = 1_000
MAX_NAME_LENGTH = 256
MAX_FLOWS = 1_000_000
MAX_REQUEST_FLOWS = 200_000  # a controller reads requests beside its other work
MAX_NODES = 200_000
MAX_LINKS = 300_000


def check_values(count: int) -> None:
    """Refuse a file with more keys and values than memory allows for, whatever they describe."""
    check_limit(count, MAX_VALUES, "keys and values")


def check_depth(depth: int, place: str = "") -> None:
    """Refuse nesting that no network or coflow needs."""
    check_limit(depth, MAX_DEPTH, "levels of nesting", place)


def check_limit(count: int, limit: int, things: str, place: str = "") -> None:
    """Refuse a count of `things` that is past its limit."""
    if count > limit:
        raise TooLargeError(place, f"more than the limit of {limit:,} {things}")
