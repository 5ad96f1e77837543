"""NetworkX's node-link documents, and its graphs themselves."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from topology.errors import InputError, UnknownFormatError
from topology.reading.attributes import LINK_FIELDS, NODE_FIELDS
from topology.reading.draft import Draft
from topology.text.fields import Fields
from topology.text.numbers import whole_number
from topology.text.places import quoted

if TYPE_CHECKING:
    import networkx

_DOCUMENT_FIELDS = Fields(
    {"edges": ["links"], "nodes": [], "graph": [], "directed": [], "duplex": []},
    guarded=["nodes", "directed", "duplex"],
)


def draft_node_link(document: object) -> Draft:
    """Read a node-link document, or just its list of edges."""
    parts = _DOCUMENT_FIELDS.read({"edges": document} if isinstance(document, list) else document)
    if "edges" not in parts:
        swapped = isinstance(document, Mapping) and "flows" in document
        hint = "; this looks like a coflow, and the network comes first" if swapped else ""
        raise UnknownFormatError("", f'a network needs a list of "edges" or "links"{hint}')
    match document:
        case [{**first}, *_] if not LINK_FIELDS.read(first, "edges[0]").keys() & {"source", "target"}:
            raise UnknownFormatError("edges[0]", "this is no link, as it has neither a source nor a target")
    graph = parts.get("graph") or {}
    if not isinstance(graph, Mapping):
        raise InputError("graph", f"expected an object, not {quoted(graph)}")
    draft = Draft({**graph, **{flag: parts[flag] for flag in ("directed", "duplex") if flag in parts}})
    if isinstance(document, Mapping) and isinstance(hosts := document.get("hosts"), list | Mapping):
        draft.hosts = frozenset(str(name) for name in hosts if isinstance(name, str) or whole_number(name) is not None)
    nodes = _listed(parts.get("nodes", []), "nodes")
    for number, node in enumerate(nodes):
        draft.add_node(f"nodes[{number}]", node if isinstance(node, Mapping) else {"id": node})
    key = "links" if isinstance(document, Mapping) and "links" in document else "edges"
    for number, edge in enumerate(_listed(parts["edges"], key)):
        draft.add_link(f"{key}[{number}]", _link(edge))
    if not any("id" in NODE_FIELDS.read(node, place) for place, node in draft.nodes):
        _supply_ids(draft)
    return draft


def draft_networkx(graph: "networkx.Graph[Any]") -> Draft:
    """Read a graph. Its links are numbered in the order of `graph.edges`."""
    draft = Draft({**graph.graph, "directed": graph.is_directed()})
    for number, (name, attributes) in enumerate(graph.nodes(data=True)):
        draft.add_node(f"nodes[{number}]", {**attributes, "id": name})
    for number, (source, target, attributes) in enumerate(graph.edges(data=True)):
        draft.add_link(f"edges[{number}]", {**attributes, "source": source, "target": target})
    return draft


def _listed(value: object, place: str) -> list[Any] | tuple[Any, ...]:
    if isinstance(value, Mapping) and not any(isinstance(part, Mapping) for part in value.values()):
        return [value]  # PowerShell unwraps a list of one
    if not isinstance(value, list | tuple):
        raise InputError(place, f"expected a list, not {quoted(value)}")
    return value


def _link(edge: Any) -> Any:
    """An object as it is, or a row such as ["a", "b", "10 Gbps"] as an object."""
    if not isinstance(edge, list | tuple) or len(edge) not in (2, 3):
        return edge
    return dict(zip(("source", "target", "capacity"), edge, strict=False))


def _supply_ids(draft: Draft) -> None:
    """D3's nodes have no ids, and its links count their positions. Links that name nodes mean those names."""
    ends = (LINK_FIELDS.read(link, place).get("source") for place, link in draft.links)
    by_position = all(isinstance(end, int) for end in ends)
    for number, (place, node) in enumerate(draft.nodes):
        name = NODE_FIELDS.read(node, place).get("name")
        draft.nodes[number] = place, {**node, "id": number if by_position and not isinstance(name, int) else name}
