"""Readings of a network that are allowed but unlikely. Each gets one warning, at the first link that shows it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from topology.model import Link, Node
from topology.reading.attributes import LEAST_LIKELY_BPS, LINK_FIELDS, capacity_key, looks_like_capacity
from topology.text.fields import is_plain_number
from topology.text.places import field_of, quoted, warn
from topology.units import format_rate

Record = tuple[str, Mapping[Any, Any]]  # a place, and attributes under the file's own keys


def doubt_small_capacity(records: Sequence[Record], links: Sequence[Link]) -> None:
    """For a file that gives no unit for its plain numbers."""
    for (place, attributes), link in zip(records, links, strict=True):
        if 0 < link.capacity_bps < LEAST_LIKELY_BPS:
            values = LINK_FIELDS.read(attributes, place)
            if capacity_key(values) == "capacity" and is_plain_number(values["capacity"]):
                least_bps = min(each.capacity_bps for each in links if each.capacity_bps)
                least = f" (the least is {least_bps:g} bit/s)" if least_bps < link.capacity_bps else ""
                cause = f"a plain number is bit/s, and {link.capacity_bps:g} bit/s is unlikely{least}"
                mend = "write the unit in the file, or give it as in --capacity-unit Mbps"
                weight = 'if it is a routing weight, call it so, as in the header "source target weight"'
                warn(field_of(place, "capacity"), f"{cause}; {mend}; {weight}")
                return


def doubt_unused_capacity(records: Sequence[Record], default_bps: float) -> None:
    """For the links that took the default, having no capacity under a name that we know."""
    for place, attributes in records:
        for key in _unread_keys(attributes):
            if looks_like_capacity(key):
                cause = f"{quoted(key)} was not used, so the link has the default of {format_rate(default_bps)}"
                warn(place, f'{cause}; if that is its capacity, name it "capacity", or with a unit "capacity_mbps"')
                return


def lists_both_ways(records: Sequence[Record], links: Sequence[Link], nodes: Sequence[Node]) -> bool:
    """Whether every link has its reverse, so that reading each both ways would double it. Warns if only some have."""
    pairs = Counter((link.source, link.target) for link in links if link.source != link.target)
    mirrored = next((pair for pair in pairs if pair[::-1] in pairs), None)
    if mirrored is None:
        return False
    lone = next((pair for pair, count in pairs.items() if pairs[pair[::-1]] < count), None)
    if lone is None:
        return True
    place = next(at for (at, _), link in zip(records, links, strict=True) if (link.target, link.source) == mirrored)
    a, b, c, d = (quoted(nodes[end].id) for end in (*mirrored, *lone))
    cause = f"{a} to {b} and its reverse were taken for two links, each both ways, since {c} to {d} has no reverse"
    mend = 'list that too, or set "directed" to true or false; in a table, add a Type column of Directed or Undirected'
    warn(place, f"{cause}; {mend}")
    return False


def _unread_keys(attributes: Mapping[Any, Any]) -> Iterator[str]:
    """Those with a value, in the link or in an object inside it."""
    for key, value in attributes.items():
        if isinstance(key, str) and value is not None and not LINK_FIELDS.field(key):
            yield key
            if isinstance(value, dict):
                yield from map(str, value)
