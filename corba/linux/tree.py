"""The qdiscs and classes of one interface: the rate that they give it, and whether we could build them again."""

import struct
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from corba.linux.netlink import ROOT, Level, Node, pack_attribute, unpack_attributes

OVS_QDISC = 0x1_0000  # linux-htb is the qdisc 1:
OVS_TOP_CLASS = 0x1_FFFE
_CLASSFUL = {"htb", "hfsc"}
_REBUILDABLE = _CLASSFUL | {"tbf", "netem", "pfifo", "bfifo", "fq_codel"}  # red, for one, never shows all its options
_BLIND = _REBUILDABLE | {"red", "sfq", "fq", "codel"}  # these never read the DSCP, as cake or an offloaded prio may
_HTB_INIT, _HTB_VERSION = 2, 3
# By kind: the attribute that has the rate in 32 bits, 8 bytes into it, and the one that has it in 64 if it needs them.
_RATE_ATTRIBUTES = {"tbf": (1, 4), "htb": (1, 6), "hfsc": (3, -1)}
_RATE_OVERFLOW = 0xFFFFFFFF
_NETEM_HEAD_BYTES, _NETEM_RATE = 24, 6  # its attributes follow a struct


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

    @cached_property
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

    @property
    def is_blind(self) -> bool:
        """Whether only a filter could choose one of its queues by the DSCP."""
        return all(node.kind in _BLIND for node in self.nodes)

    @property
    def leaves(self) -> set[int]:
        """The classes in which packets wait."""
        return self.classes - {node.parent for node in self.nodes if node.level is Level.CLASS}

    def netem_under(self, parent: int) -> Node | None:
        """A copy of the qdisc that gives the link its delay and loss, if there is one."""
        return next((node._replace(handle=0, parent=parent) for node in self.nodes if node.kind == "netem"), None)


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
    tops = [node for node in nodes if node.level is Level.CLASS and node.parent in (ROOT, root.handle)]
    if root.kind != "tbf" and (root.kind not in _CLASSFUL or len(tops) != 1):
        return None
    return rate_of(root if root.kind == "tbf" else tops[0])


def rate_of(shaper: Node) -> float | None:
    """The rate of a tbf, or of a class of htb or hfsc."""
    attributes = unpack_attributes(shaper.options)
    narrow, wide = _RATE_ATTRIBUTES[shaper.kind]
    rate = int.from_bytes(attributes.get(wide) or attributes.get(narrow, b"")[8:12], sys.byteorder)
    return None if rate in (0, _RATE_OVERFLOW) else 8.0 * rate


def limits_rate(netem: Node) -> bool:
    return any(unpack_attributes(netem.options[_NETEM_HEAD_BYTES:]).get(_NETEM_RATE, b"")[:4])
