"""What is down, as nodes and edges like the topology's. An edge here stands for both directions."""

from collections.abc import Mapping

from controller.api.names import labels_of
from controller.api.service import Document
from controller.fabric.fabric import Fabric
from controller.fabric.outages import Bridge
from topology.links import Port, switch_id


def down_document(fabric: Fabric, names: Mapping[str, str], now_s: float) -> Document:
    fabric.outages.follow(fabric.version, now_s)  # something may have gone since the last tick
    labels = labels_of(names)
    nodes: list[Document] = []
    edges: list[Document] = []
    for part, since_s in fabric.outages.since_s.items():
        down = {"down_s": now_s - since_s}
        if isinstance(part, Bridge):
            nodes.append({"id": switch_id(part.dpid), "kind": "switch", "label": part.label} | down)
            continue
        near, far = part
        edge = {"source": switch_id(near.dpid), "source_port": near.number} | down
        if isinstance(far, Port):
            edges.append(edge | {"target": switch_id(far.dpid), "target_port": far.number})
        else:
            nodes.append({"id": far, "kind": "host", "label": labels.get(far)} | down)
            edges.append(edge | {"target": far, "target_port": None})
    return {"nodes": nodes, "edges": edges}
