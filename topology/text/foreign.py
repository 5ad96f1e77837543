"""Other simulators' files that we do not read. They are named, so that nobody tries to mend one line by line."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise

from topology.errors import InputError, UnknownFormatError

_OPENING_LENGTH = 10_000
_SIGNS = {
    "a workload of ASTRA-sim or SimAI": r"\A\s*+(?:DATA|MODEL|MICRO|HYBRID_\w++)\b.*+\n\s*+\d++\s*+\S++\s++-1\s",
    "a topology of ASTRA-sim": r'^npus_count *+:|"topologies-per-dim"\s*+:',
    "a topology of htsim": r"\A\s*+Nodes \d++\s++Tiers \d",
    "a connection matrix of htsim": r"\A\s*+Nodes \d++\s++Connections \d",
    "a topology of NetBench": r"^\|V\| ?= ?\d",
}
_SIZES = "this looks like a distribution of flow sizes, and names no hosts; corba workload --size takes it"
_SIZE_AND_SHARE = re.compile(r"(\d++(?:\.\d++)?(?:e\+?\d{1,2})?)[\s,;]++(?:1[\s,;]++)?(\d++(?:\.\d++)?)")


@contextmanager
def naming_foreign(text: str) -> Iterator[None]:
    """Refuse such a file. A table of sizes has no sure sign, so it is suspected only once reading it has failed."""
    for name, sign in _SIGNS.items():
        if re.search(sign, text[:_OPENING_LENGTH], re.MULTILINE):
            raise UnknownFormatError("", f"this looks like {name}, which is not read")
    try:
        yield
    except InputError:
        if len(text) < _OPENING_LENGTH and _is_distribution(text):
            raise UnknownFormatError("", _SIZES) from None
        raise


def _is_distribution(text: str) -> bool:
    """Sizes, each with the share of flows up to it, which rises to 1 or 100."""
    lines = [line for line in map(str.strip, text.split("\n")) if line and not line.startswith("#")]
    rows = [(float(row[1]), float(row[2])) for row in map(_SIZE_AND_SHARE.fullmatch, lines) if row]
    if len(rows) < len(lines) or len({share for _, share in rows}) < 3:
        return False
    is_rising = all(low[0] <= high[0] and low[1] <= high[1] for low, high in pairwise(rows))
    return is_rising and rows[-1][1] in (1, 100) and rows[-1][0] > 100
