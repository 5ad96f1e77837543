"""The switch ports that are interfaces of this machine, where tc can be read and changed."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from controller.ports.messages import Interface, Queue
from controller.ports.netlink import Level, Netlink, Node
from controller.ports.steering import as_made, filters_for
from controller.ports.tree import OVS_QDISC, Tree


@dataclass(frozen=True)
class Device:
    """A local interface, and the tree that it had when we looked."""

    netlink: Netlink
    index: int
    tree: Tree
    writable: bool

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

    def set_buffers(self, buffers: Iterable[Node]) -> None:
        """Give classes the qdiscs in `buffers`. One that is only resized keeps its packets."""
        present = {(node.parent, node.kind, node.options) for node in self.tree.nodes}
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
        return [node for _, node in self.netlink.dump(Level.FILTER, self.index, parent)]


class Devices:
    """One look at the local interfaces. The kernel lists the qdiscs of all at once, so a look serves many ports."""

    def __init__(self, netlink: Netlink | None) -> None:
        self._netlink = netlink

    def find(self, interface: Interface) -> Device | None:
        """The local interface with this name and MAC address."""
        if self._netlink is None:
            return None
        try:
            index, mac = self._netlink.find_link(interface.name)
        except OSError:
            return None
        if mac != interface.mac.lower():
            return None
        classes = (node for _, node in self._netlink.dump(Level.CLASS, index))
        return Device(self._netlink, index, Tree.from_nodes(self._qdiscs[index], classes), self._writable)

    @cached_property
    def _qdiscs(self) -> Mapping[int, Sequence[Node]]:
        assert self._netlink
        by_index = defaultdict(list)
        for index, node in self._netlink.dump(Level.QDISC):
            by_index[index].append(node)
        return by_index

    @cached_property
    def _writable(self) -> bool:
        assert self._netlink
        return self._netlink.may_change()
