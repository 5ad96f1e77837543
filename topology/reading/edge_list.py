"""Tables with one link to a row."""

from collections import Counter

from topology.errors import InputError
from topology.limits import MAX_LINKS
from topology.reading.attributes import LINK_FIELDS, MIXED_DIRECTIONS
from topology.reading.draft import Draft
from topology.text.rows import TableKind
from topology.text.tables import parse_table

_LINK_TABLE = TableKind("links", MAX_LINKS, LINK_FIELDS, ("source", "target", "capacity"))


def draft_edge_list(text: str) -> Draft:
    """Each row is a link both ways, unless every row has its reverse: read so, that table would double each link."""
    rows = parse_table(text, _LINK_TABLE)
    links = [(place, LINK_FIELDS.read(cells, place)) for place, cells in rows]
    pairs = Counter((link.get("source"), link.get("target")) for _, link in links)
    lists_both_ways = all(pairs[target, source] == count for (source, target), count in pairs.items())
    types = {link.get("type", "").lower() for _, link in links}  # Gephi's column
    if "directed" in types and len(types) > 1:
        raise InputError("", MIXED_DIRECTIONS)
    directed = "directed" in types or (lists_both_ways and "undirected" not in types)
    return Draft({"directed": directed}, links=list(links))
