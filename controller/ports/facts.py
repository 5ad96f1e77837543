"""A port's rates, and why it can have no queues."""

from controller.ports.devices import Device
from controller.ports.inventory import BridgePort, Inventory, rate_of
from controller.ports.messages import FIRST_QUEUE_ID, PortFacts


def bridge_port_facts(inventory: Inventory, port: BridgePort, device: Device | None) -> PortFacts:
    """The facts of a port that an OVSDB server knows, as they would be without our queues."""
    no_queues = why_no_queues(inventory, port, device)
    if uuid := inventory.operators_qos(port):
        if max_rate := rate_of(inventory.qos[uuid], "max-rate"):
            return PortFacts(qos_bps=float(max_rate), no_queues=no_queues)
        if inventory.qos[uuid]["type"] in ("linux-htb", "linux-hfsc"):  # tc would only repeat the port's speed
            return PortFacts(no_queues=no_queues)
    hold = inventory.holds.get(port.interface.name)
    tree = hold.found.tree if hold else device and device.tree
    return PortFacts(tc_bps=tree.rate_bps if tree else None, no_queues=no_queues)


def why_no_queues(inventory: Inventory, port: BridgePort, device: Device | None) -> str | None:
    if port.type not in ("", "system"):
        return f"it is a port of type {port.type}"
    if port.bond:
        return "it is a member of a bond"
    if port.userspace and not device:
        return "the userspace datapath needs tc filters, and the port is not an interface of this machine"
    if port.userspace and device and not device.writable:
        return "the userspace datapath needs tc filters, which need CAP_NET_ADMIN"
    if uuid := inventory.operators_qos(port):
        qos = inventory.qos[uuid]
        if qos["type"] != "linux-htb":
            return f'it has a QoS of type "{qos["type"]}"'
        if max(qos["queues"], default=0) >= FIRST_QUEUE_ID:
            return f"its QoS has queue ids of {FIRST_QUEUE_ID} or more"
    elif device and port.interface.name not in inventory.holds and (obstacle := device.obstacle):
        return f"its {obstacle} could not be put back"
    return None
