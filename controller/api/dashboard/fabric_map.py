"""The live network with a place for each node: what the dashboard draws."""

from functools import lru_cache
from typing import TYPE_CHECKING

from controller.api.service import Document
from controller.workers import Offload

if TYPE_CHECKING:
    from corba.placement import Placement


def fabric_map(topology: Document, offload: Offload) -> Document:
    """What is down keeps its place. Its edges come last, so that the others keep the topology's positions."""
    nodes, edges = (topology[key] + topology["down"][key] for key in ("nodes", "edges"))
    # In a fixed order, so that the picture does not depend on which node was discovered first.
    nodes.sort(key=lambda node: [part.zfill(3) for part in node["id"].split(".")])
    position = {node["id"]: number for number, node in enumerate(nodes)}
    ends = ((position[edge["source"]], position[edge["target"]]) for edge in edges)
    links = frozenset((min(pair), max(pair)) for pair in ends)
    placement = _placement(tuple(node["kind"] == "host" for node in nodes), links, offload)
    placed = [node | {"x": x, "y": y} for node, (x, y) in zip(nodes, placement.points, strict=True)]
    return {"tiered": placement.tiered, "nodes": placed, "edges": edges, "now_unix_s": topology["now_unix_s"]}


@lru_cache(maxsize=1)
def _placement(is_host: tuple[bool, ...], links: frozenset[tuple[int, int]], offload: Offload) -> "Placement":
    from corba.placement import place_nodes  # imports NetworkX

    return offload(place_nodes, is_host, sorted(links))
