"""The qdiscs and classes of one interface: the rate that they give it, and whether we could build them again."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from controller.ports.netlink import ROOT, Level, Node, pack_attribute, unpack_attributes

OVS_QDISC = 0x1_0000  # linux-htb is the qdisc 1:
OVS_TOP_CLASS = 0x1_FFFE
_CLASSFUL = {"htb", "hfsc"}
_REBUILDABLE = _CLASSFUL | {"tbf", "netem", "pfifo", "bfifo", "fq_codel"}  # red, for one, never shows all its options
_HTB_INIT, _HTB_VERSION = 2, 3
_RATE_OVERFLOW = 0xFFFFFFFF


@dataclass(frozen=True)
class Tree:
    """Nodes, each after its parent. An interface with the system's default qdisc has none."""

    nodes: tuple[Node, ...] = ()
    rate_bps: float | None = None

    @classmethod
    def from_nodes(cls, qdiscs: Iterable[Node], classes: Iterable[Node]) -> "Tree":
        """The tree of the nodes that the kernel listed."""
        children: dict[int, list[Node]] = {}
        for node in qdiscs:
            if node.handle:
                children.setdefault(node.parent, []).append(node)
        for node in classes:
            # An HTB's top class names ROOT as its parent, and an HFSC lists its own qdisc as a class.
            if node.handle & 0xFFFF:
                children.setdefault(node.handle & ~0xFFFF if node.parent == ROOT else node.parent, []).append(node)

        def descend(parent: int) -> Iterator[Node]:
            for node in children.pop(parent, []):
                if node.level is Level.QDISC or node.kind in _CLASSFUL:  # other kinds' classes come by themselves
                    yield node
                yield from descend(node.handle)

        nodes = tuple(descend(ROOT))
        return cls(nodes, _rate_bps(nodes))

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Tree":
        nodes = (
            Node(Level[level], kind, handle, parent, bytes.fromhex(options))
            for level, kind, handle, parent, options in saved["nodes"]
        )
        return cls(tuple(nodes), saved["rate_bps"])

    def to_json(self) -> dict[str, Any]:
        """What it takes to build the tree again."""
        nodes = [[node.level.name, node.kind, node.handle, node.parent, _settings(node).hex()] for node in self.nodes]
        return {"nodes": nodes, "rate_bps": self.rate_bps}

    @property
    def classes(self) -> set[int]:
        return {node.handle for node in self.nodes if node.level is Level.CLASS}

    @property
    def made_by_ovs(self) -> bool:
        return OVS_TOP_CLASS in self.classes

    @property
    def obstacle(self) -> str | None:
        """What we could not build again, if anything."""
        for node in self.nodes:
            if node.kind not in _REBUILDABLE:
                return f"{node.kind} qdisc"
        return "tc classes" if len(self.classes) > 1 else None

    def netem_under(self, parent: int) -> Node | None:
        """A copy of the qdisc that gives the link its delay and loss, if there is one."""
        return next((replace(node, handle=0, parent=parent) for node in self.nodes if node.kind == "netem"), None)


def _settings(node: Node) -> bytes:
    """A node's options, as the kernel takes them back."""
    if (node.level, node.kind) != (Level.QDISC, "htb"):
        return node.options
    attributes = unpack_attributes(node.options)
    # The kernel shows its version in full, but takes only the major number.
    attributes[_HTB_INIT] = struct.pack("I", _HTB_VERSION) + attributes[_HTB_INIT][4:]
    return b"".join(pack_attribute(*attribute) for attribute in attributes.items())


def _rate_bps(nodes: tuple[Node, ...]) -> float | None:
    """The rate of a root tbf, or of the only top class of a root htb or hfsc."""
    if not nodes:
        return None
    root = nodes[0]
    if root.kind == "tbf":
        rate = _decode(root).get_attr("TCA_TBF_PARMS")["rate"]
    else:
        tops = [node for node in nodes if node.level is Level.CLASS and node.parent in (ROOT, root.handle)]
        if root.kind not in _CLASSFUL or len(tops) != 1:
            return None
        options = _decode(tops[0])
        if root.kind == "htb":
            rate = options.get_attr("TCA_HTB_RATE64") or options.get_attr("TCA_HTB_PARMS")["rate"]
        else:
            rate = options.get_attr("TCA_HFSC_USC", {"m2": 0})["m2"]
    return None if rate in (0, _RATE_OVERFLOW) else 8.0 * rate


@lru_cache(maxsize=1024)
def _decode(node: Node) -> Any:
    from pyroute2.netlink.rtnl.tcmsg import tcmsg  # slow to import, and installed only on Linux

    message = tcmsg(node.message)
    message.decode()
    return message.get_attr("TCA_OPTIONS")
