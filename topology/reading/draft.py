"""A network as its file lists it, and the checks that turn it into a Network whatever the format."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from topology.errors import InputError
from topology.limits import MAX_LINKS, MAX_NODES, check_limit
from topology.model import Link, Network, Node
from topology.reading.attributes import GRAPH_FIELDS, LINK_FIELDS, NODE_FIELDS, capacity_key, is_host, link_rates
from topology.reading.doubts import Record, doubt_small_capacity, doubt_unused_capacity, lists_both_ways
from topology.text.choices import parse_flag
from topology.text.names import parse_name, parse_simple_name
from topology.text.places import field_of, quoted

_LINKS_NAMED = 5


@dataclass
class Draft:
    """Unchecked records. With no nodes listed, the links' ends are the nodes. `hosts` may name more hosts."""

    graph: Mapping[Any, Any] = field(default_factory=dict)
    nodes: list[Record] = field(default_factory=list)
    links: list[Record] = field(default_factory=list)
    hosts: frozenset[str] = frozenset()

    def add_node(self, place: str, attributes: Mapping[Any, Any]) -> None:
        self.nodes.append((place, attributes))
        check_limit(len(self.nodes), MAX_NODES, "nodes")

    def add_link(self, place: str, attributes: Mapping[Any, Any]) -> None:
        self.links.append((place, attributes))
        check_limit(len(self.links), MAX_LINKS, "links")


def build_network(draft: Draft, capacity_bps: float | None, capacity_unit: str = "") -> Network:
    """Check every record. `capacity_bps` and `capacity_unit` are for links and files that state none."""
    graph = GRAPH_FIELDS.read(draft.graph, "graph")
    unit = graph.get("capacity_unit", capacity_unit)
    nodes = _NodeTable(draft.nodes, draft.hosts)
    links, unrated, defaulted = [], [], []
    for place, attributes in draft.links:
        values = LINK_FIELDS.read(attributes, place)
        source, target = nodes.position(values, "source", place), nodes.position(values, "target", place)
        if rates := link_rates(values, place, unit, capacity_bps):
            links.append(Link(source, target, *rates))
            if rates[0] == capacity_bps and capacity_key(values) is None:
                defaulted.append((place, attributes))
        elif source == target:  # no route uses it, but it keeps its index
            links.append(Link(source, target, 0.0, 0.0))
        else:
            unrated.append((place, source, target))
    if unrated:
        raise _no_capacity(unrated, nodes.nodes, len(draft.links))
    if not nodes.nodes:
        raise InputError("", "the network has no nodes and no links")
    directed = parse_flag(graph.get("directed", False), "directed")
    duplex = parse_flag(graph.get("duplex", True), "graph.duplex")
    if "directed" not in graph and "duplex" not in graph:
        directed = lists_both_ways(draft.links, links, nodes.nodes)
    if not unit:
        doubt_small_capacity(draft.links, links)
    if capacity_bps:
        doubt_unused_capacity(defaulted, capacity_bps)
    return Network(tuple(nodes.nodes), tuple(links), directed, duplex)


class _NodeTable:
    """The nodes by id. The number 1 and the text "1" are one id, since a CSV file cannot tell them apart."""

    def __init__(self, records: list[Record], hosts: frozenset[str]) -> None:
        self._hosts = hosts
        self.nodes: list[Node] = []
        self._positions: dict[str, int] = {}
        self._by_folded_name: dict[str, Hashable] = {}
        self._listed = bool(records)
        for place, attributes in records:
            values = NODE_FIELDS.read(attributes, place)
            name = _name(values, "id", place)
            if (earlier := self._positions.get(str(name))) is not None:
                raise InputError(place, f"the id {quoted(name)} is already that of the node at {records[earlier][0]}")
            label = _label(values.get("label", values.get("name")))
            self._add(Node(name, is_host(values, place) or str(name) in hosts, label))

    def position(self, link: Mapping[str, Any], end: str, place: str) -> int:
        name = _name(link, end, place)
        if str(name) not in self._positions:
            if self._listed:
                return self._by_label.position_of(name, field_of(place, end))
            if (twin := self._by_folded_name.setdefault(str(name).casefold(), name)) != name:
                cause = f"{quoted(name)} and {quoted(twin)} differ only in letter case; spell one node one way"
                raise InputError(field_of(place, end), cause)
            self._add(Node(name, str(name) in self._hosts))
        return self._positions[str(name)]

    @cached_property
    def _by_label(self) -> Network:
        return Network(tuple(self.nodes), ())

    def _add(self, node: Node) -> None:
        self._positions[str(node.id)] = len(self.nodes)
        self.nodes.append(node)
        check_limit(len(self.nodes), MAX_NODES, "nodes")


def _name(values: Mapping[str, Any], key: str, place: str) -> Hashable:
    if key not in values:
        raise InputError(field_of(place, key), "missing; a node needs an id, and a link needs a source and a target")
    return parse_name(values[key], field_of(place, key))


def _label(value: object) -> str | None:
    """A label is only a convenience, so one that cannot serve as a name is dropped."""
    try:
        return None if value is None else str(parse_simple_name(value))
    except InputError:
        return None


def _no_capacity(unrated: list[tuple[str, int, int]], nodes: list[Node], total: int) -> InputError:
    def shown(position: int) -> str:
        return quoted(nodes[position].label or nodes[position].id)

    named = ", ".join(
        f"{shown(source)} to {shown(target)} ({place})" for place, source, target in unrated[:_LINKS_NAMED]
    )
    more = f" and {len(unrated) - _LINKS_NAMED} more" if len(unrated) > _LINKS_NAMED else ""
    mend = "give each a capacity, or one for them all with --capacity, such as --capacity 10Gbps"
    return InputError("", f"no capacity on {len(unrated)} of {total} links: {named}{more}; {mend}")
