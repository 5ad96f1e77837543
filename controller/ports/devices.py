"""The switch ports that are interfaces of this machine, where tc can be read and changed."""

from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from controller.ports.messages import Interface, Queue
from controller.ports.steering import as_made, filters_for
from corba.linux.netlink import Level, Netlink, Node, read_node
from corba.linux.tree import OVS_QDISC, Tree


@dataclass(frozen=True)
class Device:
    """A local interface, and the tree that it had when we looked."""

    netlink: Netlink
    index: int
    tree: Tree
    has_mq: bool  # a qdisc for each transmit queue

    @property
    def writable(self) -> bool:
        return self.netlink.may_change

    @property
    def obstacle(self) -> str | None:
        """What on it we could not put back after Open vSwitch had replaced it, if anything."""
        if self.tree.obstacle:
            return self.tree.obstacle
        if any(self._filters(node.handle) for node in self.tree.nodes):
            return "tc filters"
        return "qdisc, without CAP_NET_ADMIN," if self.tree.nodes and not self.writable else None

    def unsteer(self, keep: Mapping[int, Queue]) -> set[Node]:
        """Delete our filters but those of `keep`, and return those of `keep` that are missing."""
        missing = filters_for(keep)
        for node in self._filters(OVS_QDISC):
            ours = as_made(node)
            if ours in missing:
                missing.remove(ours)
            elif ours:
                self.netlink.delete(self.index, node)
        return missing

    def steer(self, queues: Mapping[int, Queue]) -> None:
        """Have a filter for each of `queues`, and no other of ours."""
        for node in self.unsteer(keep=queues):
            self.netlink.put(self.index, node)

    def set_buffers(self, buffers: Iterable[Node], emptied: Container[int] = ()) -> None:
        """Give classes the qdiscs in `buffers`. One that is only resized keeps its packets, unless it is `emptied`."""
        present = set()
        for node in self.tree.nodes:
            if node.level == Level.QDISC and node.parent in emptied and node.handle:
                self.netlink.delete(self.index, node)
            else:
                present.add((node.parent, node.kind, node.options))
        for node in buffers:
            if (node.parent, node.kind, node.options) not in present:
                self.netlink.put(self.index, node)

    def restore(self, found: Tree) -> None:
        """Build `found` again, unless someone has since given the interface a tree of their own."""
        if self.tree.made_by_ovs:  # it leaves its classes on a port that it loses
            self.netlink.delete(self.index, self.tree.nodes[0])
        elif self.tree.nodes:
            return
        for node in found.nodes:
            self.netlink.put(self.index, node)

    def _filters(self, parent: int) -> list[Node]:
        return self.netlink.dump(Level.FILTER, self.index, parent)


class Devices:
    """One look at the local interfaces. The kernel lists the qdiscs of all at once, so a look serves many ports."""

    def __init__(self, netlink: Netlink | None) -> None:
        self._netlink = netlink
        self._qdiscs: dict[int, list[bytes]] = {}

    def find(self, interface: Interface) -> Device | None:
        """The local interface with this name and MAC address."""
        with suppress(OSError):  # there is none by that name, or this kernel has no tc
            if self._netlink:
                index, mac = self._netlink.find_link(interface.name)
                if mac == interface.mac.lower():
                    return self._read(self._netlink, index)
        return None

    def _read(self, netlink: Netlink, index: int) -> Device:
        classes = netlink.dump(Level.CLASS, index)
        # A list made while other interfaces come and go can miss one, whose classes then give it away.
        if not self._qdiscs or (classes and index not in self._qdiscs):
            self._qdiscs = netlink.dump_qdiscs()
        qdiscs = [read_node(Level.QDISC, message) for message in self._qdiscs.get(index, ())]
        return Device(netlink, index, Tree.from_nodes(qdiscs, classes), any(node.kind == "mq" for node in qdiscs))
