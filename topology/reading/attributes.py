"""What the attributes of a graph, a node and a link mean, under the names that other tools give them."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from topology.errors import InputError, did_you_mean
from topology.limits import MAX_LINKS
from topology.text.fields import UNIT, Fields, is_plain_number, squashed, with_unit
from topology.text.places import field_of, quoted
from topology.text.rows import TableKind
from topology.units import format_rate, parse_rate

# Other tools count these in Mbit/s or Gbit/s without saying so, so a small plain number is not taken for bit/s.
_LOOSE_CAPACITIES = ("bandwidth", "bw", "speed", "link_speed", "rate")
LEAST_LIKELY_BPS = 1e6
_CAPACITIES = ("capacity", "LinkSpeedRaw", *_LOOSE_CAPACITIES)
_LIKE_A_CAPACITY = re.compile(r"capacit|bandwidth|speed|throughput|(?:data|bit|line|link|max).?rate|bps|(?<![a-z])bw")
# Other tools also keep much else under these, so a word that we do not know is passed over.
_LOOSE_KINDS = ("type", "node_type", "role")

GRAPH_FIELDS = Fields({"directed": [], "duplex": [], "capacity_unit": []}, guarded=["duplex", "directed"])
NODE_FIELDS = Fields({"id": [], "kind": [], "label": [], "name": [], **dict.fromkeys(_LOOSE_KINDS, ())})
LINK_FIELDS = Fields(
    {
        "source": ["src", "from", "u", "node1", "node a", "source node"],
        "target": ["dst", "dest", "destination", "to", "v", "node2", "node b", "target node", "destination node"],
        **{name: [] for name in _CAPACITIES},
        "capacity": ["cap", "link capacity"],
        "available": ["avail", "available bandwidth", "available bw", "available capacity"],
        UNIT: ["units", "capacity unit"],
        "LinkSpeedUnits": [],
        "type": [],
        "weight": [],
    },
    quantities=[*_CAPACITIES, "available"],
    measure="rate",
    guarded=["capacity", "available"],
)


@lru_cache(maxsize=256)
def looks_like_capacity(key: str) -> bool:
    """Whether a key's name suggests a link's capacity."""
    return bool(_LIKE_A_CAPACITY.search(key.lower()))


LINK_TABLE = TableKind(
    "links", MAX_LINKS, LINK_FIELDS, ("source", "target", "capacity"), needs_quantity=False, is_kept=looks_like_capacity
)
MIXED_DIRECTIONS = "some edges are directed and some are not; make them all one or the other"

_IS_HOST = dict.fromkeys(["host", "server", "endhost", "gpu"], True) | dict.fromkeys(
    ["switch", "router", "core", "aggregation", "edge", "tor", "leaf", "spine"], False
)


def parse_capacity(value: object, place: str) -> float:
    """A rate meant for many links at once, where zero can only be a slip."""
    if not (rate_bps := parse_rate(value, place)):
        raise InputError(place, "links with no capacity carry nothing; give a rate above 0")
    return rate_bps


def is_host(node: Mapping[str, Any], place: str) -> bool:
    """Whether a node's kind, or else its type or role, makes it a host. One with none of them is a switch."""
    for key in "kind", *_LOOSE_KINDS:
        if key in node:
            word = squashed(node[key]) if isinstance(node[key], str) else ""
            if word in _IS_HOST:
                return _IS_HOST[word]
            if key == "kind":
                cause = f"{quoted(node[key])} is not host or switch{did_you_mean(word, _IS_HOST)}"
                raise InputError(field_of(place, key), cause)
    return False


def capacity_key(link: Mapping[str, Any]) -> str | None:
    """The field that gives a link's capacity, if any does."""
    return next(filter(link.__contains__, _CAPACITIES), None)


def link_rates(
    link: Mapping[str, Any], place: str, unit: object, default_bps: float | None
) -> tuple[float, float] | None:
    """A link's capacity and what is available of it, or None if nothing gives a capacity.

    `unit` is what the whole file says that its plain numbers count, if anything.
    """
    key = capacity_key(link)
    # The Topology Zoo's speeds have units of their own.
    own_unit = "" if key == "LinkSpeedRaw" else link.get("LinkSpeedUnits", unit) if key == "link_speed" else unit
    capacity_bps = default_bps if key is None else _rate(link, key, place, own_unit, doubted=key in _LOOSE_CAPACITIES)
    if capacity_bps is None:
        return None
    if "available" not in link:
        return capacity_bps, capacity_bps
    # Beside "10 Gbps", a plain 7 hardly means 7 bit/s.
    doubted = key is not None and capacity_bps > LEAST_LIKELY_BPS and not is_plain_number(link[key])
    available_bps = _rate(link, "available", place, unit, doubted=doubted)
    if available_bps > capacity_bps * (1 + 1e-9):
        cause = f"{format_rate(available_bps)} is more than the link's capacity, {format_rate(capacity_bps)}"
        raise InputError(field_of(place, "available"), cause)
    return capacity_bps, min(available_bps, capacity_bps)


def _rate(link: Mapping[str, Any], key: str, place: str, unit: object, *, doubted: bool) -> float:
    value = with_unit(link[key], unit if isinstance(unit, str) else "")
    rate_bps = parse_rate(value, field_of(place, key))
    if doubted and 0 < rate_bps <= LEAST_LIKELY_BPS and is_plain_number(value):
        cause = f'{quoted(value)} has no unit; write one, as in "{value} Mbps", or name the key "{key}_mbps"'
        raise InputError(field_of(place, key), cause)
    return rate_bps
