"""The OVSDB operations that take a port, bring its rows to a shape, and give it back."""

from collections.abc import Mapping
from typing import Any

from controller.ports.inventory import FORMAT, FORMAT_KEY, BridgePort, Found, Hold, Inventory, is_ours
from controller.ports.ovsdb import Operation
from controller.ports.shaping import Shape


def take(port: BridgePort, found: Found, shape: Shape) -> list[Operation]:
    """Give the port a QoS of ours. The operator's may serve other ports too, so it is set aside and never edited."""
    name = _row_name(port)
    operations, queues = _queues(port, shape, {}, {})
    row = {"type": "linux-htb", "external_ids": _map(found.external_ids()), **_qos_columns(shape, queues)}
    operations.append({"op": "insert", "table": "QoS", "uuid-name": name, "row": row})
    return [*operations, _set_qos(port, ["named-uuid", name])]


def reshape(inventory: Inventory, port: BridgePort, hold: Hold, shape: Shape) -> list[Operation]:
    """What it takes to bring our rows to `shape`: nothing, if they have it."""
    present = _our_queues(inventory, hold)
    configs = {queue_id: inventory.queues[uuid]["other_config"] for queue_id, uuid in present.items()}
    operations, queues = _queues(port, shape, present, configs)
    same_queues = queues == {queue_id: ["uuid", uuid] for queue_id, uuid in hold.row["queues"].items()}
    if not same_queues or hold.row["other_config"] != _qos_config(shape):
        operations.append(_update("QoS", hold.uuid, _qos_columns(shape, queues)))
    return operations + [_delete("Queue", uuid) for queue_id, uuid in present.items() if queue_id not in shape.ours]


def demoted(inventory: Inventory, hold: Hold, shape: Shape) -> set[int]:
    """The ids of our queues to which `shape` gives a later priority than their rows have."""
    rows = {queue_id: inventory.queues[uuid] for queue_id, uuid in _our_queues(inventory, hold).items()}
    both = rows.keys() & shape.ours.keys()
    return {n for n in both if shape.ours[n]["priority"] > rows[n]["other_config"].get("priority", "0")}


def detach(inventory: Inventory, port: BridgePort) -> Operation:
    """Give the port the QoS that it had, or none."""
    uuid = inventory.operators_qos(port)
    return _set_qos(port, ["uuid", uuid] if uuid else ["set", []])


def remember(hold: Hold, found: Found) -> Operation:
    return _update("QoS", hold.uuid, {"external_ids": _map(found.external_ids())})


def forget(inventory: Inventory, hold: Hold) -> list[Operation]:
    return [_delete("QoS", hold.uuid), *(_delete("Queue", uuid) for uuid in _our_queues(inventory, hold).values())]


def delete_stray_queues(inventory: Inventory) -> list[Operation]:
    """Delete our Queue rows whose QoS someone else has destroyed."""
    used = {uuid for row in inventory.qos.values() for uuid in row["queues"].values()}
    return [_delete("Queue", uuid) for uuid, row in inventory.queues.items() if uuid not in used and is_ours(row)]


def _our_queues(inventory: Inventory, hold: Hold) -> dict[int, str]:
    return {queue_id: uuid for queue_id, uuid in hold.row["queues"].items() if is_ours(inventory.queues[uuid])}


def _queues(
    port: BridgePort, shape: Shape, present: Mapping[int, str], configs: Mapping[int, dict[str, str]]
) -> tuple[list[Operation], dict[int, list[str]]]:
    """The operations that make or change our Queue rows, and a reference to every queue of the shape."""
    operations = []
    references = {queue_id: ["uuid", uuid] for queue_id, uuid in shape.operators.items()}
    for queue_id, config in shape.ours.items():
        if queue_id in present:
            references[queue_id] = ["uuid", present[queue_id]]
            if config != configs[queue_id]:
                operations.append(_update("Queue", present[queue_id], {"other_config": _map(config)}))
        else:
            name = f"{_row_name(port)}_{queue_id}"
            references[queue_id] = ["named-uuid", name]
            row = {"other_config": _map(config), "external_ids": _map({FORMAT_KEY: FORMAT})}
            operations.append({"op": "insert", "table": "Queue", "uuid-name": name, "row": row})
    return operations, references


def _qos_config(shape: Shape) -> dict[str, str]:
    return {"max-rate": str(shape.link_bps)}


def _qos_columns(shape: Shape, queues: Mapping[int, list[str]]) -> dict[str, Any]:
    return {"other_config": _map(_qos_config(shape)), "queues": _map(queues)}


def _set_qos(port: BridgePort, reference: list[Any]) -> Operation:
    """Set the port's QoS, unless someone has changed it since we looked."""
    operation = _update("Port", port.uuid, {"qos": reference})
    operation["where"].append(["qos", "==", ["uuid", port.qos] if port.qos else ["set", []]])
    return operation


def _row_name(port: BridgePort) -> str:
    return "row_" + port.uuid.replace("-", "_")


def _update(table: str, uuid: str, row: dict[str, Any]) -> Operation:
    return {"op": "update", "table": table, "where": [["_uuid", "==", ["uuid", uuid]]], "row": row}


def _delete(table: str, uuid: str) -> Operation:
    return {"op": "delete", "table": table, "where": [["_uuid", "==", ["uuid", uuid]]]}


def _map(mapping: Mapping[Any, Any]) -> list[Any]:
    return ["map", list(mapping.items())]
