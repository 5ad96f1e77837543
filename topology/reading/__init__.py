"""Networks from files, generator text and Python values."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

from topology.errors import InputError, UnknownFormatError
from topology.model import Network
from topology.reading.attributes import LINK_TABLE, parse_capacity
from topology.reading.draft import Draft, build_network
from topology.reading.edge_list import draft_edge_list
from topology.reading.generator_text import generate, is_generator_text
from topology.reading.gml import draft_gml
from topology.reading.graphml import draft_graphml
from topology.reading.miniedit import draft_miniedit, is_miniedit
from topology.reading.networkx_edges import draft_networkx_edges
from topology.reading.node_link import draft_networkx, draft_node_link
from topology.reading.ns3 import draft_ns3
from topology.reading.ryu_links import draft_ryu_links, is_ryu_link
from topology.text.decoding import decode, name_of, read_bytes
from topology.text.documents import parse_json, parse_yaml
from topology.text.foreign import naming_foreign
from topology.text.formats import Format, format_of
from topology.text.frames import frame_records
from topology.text.places import listing_formats, naming_file, quoted
from topology.units import measure_of

if TYPE_CHECKING:
    import networkx

NetworkSource: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | networkx.Graph[Any] | Network"

_FORMATS = (
    "A network is node-link JSON or YAML, GraphML, GML, a table of links (CSV, TSV, pandas' JSON or JSON Lines), "
    "a NetworkX edge list, an ns-3 topology (HPCC, ConWeave or SimAI), MiniEdit's file, Ryu's list of links, "
    "or a generator such as fattree:k=4"
)
_DRAFTERS: dict[Format, Callable[[str], Draft]] = {
    "json": lambda text: _draft_document(parse_json(text)),
    "yaml": lambda text: _draft_document(parse_yaml(text)),
    "graphml": draft_graphml,
    "gml": draft_gml,
    "csv": draft_edge_list,
    "edgelist": draft_networkx_edges,
    "ns3-topology": draft_ns3,
}


def read_network(
    source: NetworkSource,
    capacity_bps: float | str | None = None,
    *,
    capacity_unit: str | None = None,
    hosts: Iterable[Hashable] = (),
) -> Network:
    """Read a network from a file, standard input ("-"), generator text, a node-link dict or a NetworkX graph.

    `capacity_bps` is for the links that state none, and may be text with a unit. `capacity_unit` is what the plain
    rates count, unless the source says. `hosts` names nodes that never forward, besides those that it marks.

    >>> read_network({"edges": [{"source": "a", "target": "b"}]}, "10 Gbps").links
    (Link(source=0, target=1, capacity_bps=10000000000.0, available_bps=10000000000.0),)
    """
    default_bps = None if capacity_bps is None else parse_capacity(capacity_bps, "capacity")
    if capacity_unit and not measure_of(capacity_unit):
        raise InputError("capacity unit", f"{quoted(capacity_unit)} is not a unit; give one such as Mbps")
    network = _read(source, default_bps, capacity_unit or "")
    if not (named := {network.position_of(name, "hosts") for name in hosts}):
        return network
    nodes = (replace(node, is_host=True) if at in named else node for at, node in enumerate(network.nodes))
    return replace(network, nodes=tuple(nodes))


def _read(source: NetworkSource, default_bps: float | None, unit: str) -> Network:
    if isinstance(source, Network):
        return source
    if isinstance(source, str) and is_generator_text(source):
        with naming_file(source):
            return generate(source, default_bps)
    if isinstance(source, str | os.PathLike):
        return parse_network(read_bytes(source), name_of(source), default_bps, unit)
    if isinstance(source, Mapping):
        return build_network(_draft_document(source), default_bps, unit)
    import networkx

    if not isinstance(source, networkx.Graph):
        raise InputError("network", f"expected a path, generator text, a dict or a graph, not {quoted(source)}")
    return build_network(draft_networkx(source), default_bps, unit)


def parse_network(data: bytes, source: str = "", capacity_bps: float | None = None, capacity_unit: str = "") -> Network:
    """Read a network from the bytes of a file. `source` is the name that errors give it."""
    with naming_file(source), listing_formats(_FORMATS), naming_foreign(text := decode(data)):
        if (drafter := _DRAFTERS.get(format_of(text, source))) is None:
            raise UnknownFormatError("", "this looks like a coflow, and the network comes first")
        return build_network(drafter(text), capacity_bps, capacity_unit)


def _draft_document(document: object) -> Draft:
    if isinstance(document, Mapping) and is_miniedit(document):
        return draft_miniedit(document)
    if isinstance(document, list) and document and is_ryu_link(document[0]):
        return draft_ryu_links(document)
    return draft_node_link(frame_records(document, LINK_TABLE) or document)
