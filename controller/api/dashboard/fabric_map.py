"""The live network with a place for each node: what the dashboard draws."""

from functools import lru_cache
from typing import TYPE_CHECKING

from controller.api.service import Document, Offload

if TYPE_CHECKING:
    from corba.layout import Layout


def fabric_map(topology: Document, offload: Offload) -> Document:
    # In a fixed order, so that the picture does not depend on which node was discovered first.
    nodes = sorted(topology["nodes"], key=lambda node: [part.zfill(3) for part in node["id"].split(".")])
    position = {node["id"]: number for number, node in enumerate(nodes)}
    links = frozenset((position[edge["source"]], position[edge["target"]]) for edge in topology["edges"])
    layout = _layout(tuple(node["kind"] == "host" for node in nodes), links, offload)
    placed = [node | {"x": x, "y": y} for node, (x, y) in zip(nodes, layout.points, strict=True)]
    return {"tiered": layout.tiered, "nodes": placed, "edges": topology["edges"]}


@lru_cache(maxsize=1)
def _layout(is_host: tuple[bool, ...], links: frozenset[tuple[int, int]], offload: Offload) -> "Layout":
    from corba.layout import lay_out  # imports NetworkX

    return offload(lay_out, is_host, sorted(links))
