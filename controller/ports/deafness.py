"""Whether a port can be seen to serve all DSCP values alike. Where we cannot see, we say nothing.

OpenFlow's list of a port's queues proves nothing: Open vSwitch leaves out those that were made with tc.
"""

from controller.ports.devices import Device
from controller.ports.inventory import BridgePort, Inventory
from corba.linux.netlink import Level

ONE_QUEUE = "tc shows a single queue"
NO_FILTER = "no tc filter chooses among the queues"
NO_QOS = "OVSDB shows no queues of yours"

_EGRESS = 0xFFFF_FFF3  # the parent of a clsact qdisc's egress filters, which can choose a class too


def why_device_is_deaf(device: Device | None, *, is_virtual: bool) -> str | None:
    """From tc alone. Under the system's default qdisc, a card may have queues by DSCP that tc does not show."""
    if device is None or not device.tree.is_blind or not (device.tree.nodes or is_virtual):
        return None
    if len(device.tree.leaves) < 2:
        return ONE_QUEUE
    parents = [_EGRESS, *(node.handle for node in device.tree.nodes)]
    return None if any(device.netlink.dump(Level.FILTER, device.index, parent) for parent in parents) else NO_FILTER


def why_bridge_port_is_deaf(
    inventory: Inventory, port: BridgePort, device: Device | None, *, is_virtual: bool
) -> str | None:
    """As it would be without our queues, so that taking the port and giving it back change nothing."""
    qos = inventory.qos.get(inventory.operators_qos(port) or "")
    if qos and qos["type"] == "linux-noop":  # the operator keeps the queues, by other means
        return why_device_is_deaf(device, is_virtual=is_virtual)
    if qos and qos["queues"].keys() - {0}:
        return None
    has_own_tree = device and device.tree.nodes and port.interface.name not in inventory.holds
    if has_own_tree and (why := why_device_is_deaf(device, is_virtual=is_virtual)) != ONE_QUEUE:
        return why
    return NO_QOS if device or port.type in ("", "system") else None  # nothing waits at a patch port or a tunnel
