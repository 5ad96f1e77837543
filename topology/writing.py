"""A network as NetworkX's node-link JSON."""

from typing import Any

from topology.model import Link, Network, Node


def network_to_json(network: Network) -> dict[str, Any]:
    """The document that reads back as the same network, with its nodes and links in the same order."""
    return {
        "directed": network.directed,
        "multigraph": True,
        "graph": {"duplex": network.duplex},
        "nodes": [_node_to_json(node) for node in network.nodes],
        "edges": [_link_to_json(link, network.nodes) for link in network.links],
    }


def _node_to_json(node: Node) -> dict[str, Any]:
    label = {} if node.label is None else {"label": node.label}
    return {"id": node.id, "kind": "host" if node.is_host else "switch", **label}


def _link_to_json(link: Link, nodes: tuple[Node, ...]) -> dict[str, Any]:
    available = {} if link.available_bps == link.capacity_bps else {"available": link.available_bps}
    return {
        "source": nodes[link.source].id,
        "target": nodes[link.target].id,
        "capacity": link.capacity_bps,
        **available,
    }
