"""Networks from files, generator text and Python values."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from topology.errors import InputError
from topology.model import Network
from topology.reading.attributes import parse_capacity
from topology.reading.draft import Draft, build_network
from topology.reading.edge_list import draft_edge_list
from topology.reading.generator_text import generate, is_generator_text
from topology.reading.gml import draft_gml
from topology.reading.graphml import draft_graphml
from topology.reading.node_link import draft_networkx, draft_node_link
from topology.text.decoding import decode, name_of, read_bytes
from topology.text.documents import parse_json, parse_yaml
from topology.text.formats import Format, format_of
from topology.text.places import naming_file, quoted

if TYPE_CHECKING:
    import networkx

NetworkSource: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | networkx.Graph[Any] | Network"

_DRAFTERS: dict[Format, Callable[[str], Draft]] = {
    "json": lambda text: draft_node_link(parse_json(text)),
    "yaml": lambda text: draft_node_link(parse_yaml(text)),
    "graphml": draft_graphml,
    "gml": draft_gml,
    "csv": draft_edge_list,
}


def read_network(source: NetworkSource, capacity_bps: float | str | None = None) -> Network:
    """Read a network from a file, standard input ("-"), generator text, a node-link dict or a NetworkX graph.

    `capacity_bps` is for the links that state none, and may be text with a unit.

    >>> read_network({"edges": [{"source": "a", "target": "b"}]}, "10 Gbps").links
    (Link(source=0, target=1, capacity_bps=10000000000.0, available_bps=10000000000.0),)
    """
    default_bps = None if capacity_bps is None else parse_capacity(capacity_bps, "capacity")
    if isinstance(source, Network):
        return source
    if isinstance(source, str) and is_generator_text(source):
        with naming_file(source):
            return generate(source, default_bps)
    if isinstance(source, str | os.PathLike):
        return parse_network(read_bytes(source), name_of(source), default_bps)
    if isinstance(source, Mapping):
        return build_network(draft_node_link(source), default_bps)
    import networkx

    if not isinstance(source, networkx.Graph):
        raise InputError("network", f"expected a path, generator text, a dict or a graph, not {quoted(source)}")
    return build_network(draft_networkx(source), default_bps)


def parse_network(data: bytes, source: str = "", capacity_bps: float | None = None) -> Network:
    """Read a network from the bytes of a file. `source` is the name that errors give it."""
    with naming_file(source):
        text = decode(data)
        return build_network(_DRAFTERS[format_of(text, source)](text), capacity_bps)
