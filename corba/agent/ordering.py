"""Serves the classes in order on the host's interface.

Our qdisc only ever takes the place of a queue that the kernel made by default: at the root, or behind the operator's
shaper. So the interface keeps its rate, nothing needs saving, and deleting our qdisc puts back what was there.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from corba.errors import CorbaError
from corba.linux.classes import QDISC, class_commands, run_batch
from corba.linux.netlink import ROOT, Level, Netlink, Node, read_node
from corba.linux.speed import read_speed
from corba.linux.tree import limits_rate, rate_of

_MINOR = 0xFFFF
_NO_PLACE = {
    "mq": "it has several transmit queues, which one qdisc would put behind one lock",
    "noqueue": "it has no queue",
    "noop": "it is down",
}


class Place(NamedTuple):
    """Where our qdisc goes, and the rate at which packets leave there."""

    interface_index: int
    parent: int
    link_bps: float


class Orderer:
    def __init__(self, interface: str, netlink: Netlink) -> None:
        self._interface = interface
        self._netlink = netlink
        self._made: tuple[Place, Sequence[int]] | None = None
        self._refused: tuple[tuple[Place, Sequence[int]], str] | None = None

    def order(self, dscp: Sequence[int]) -> None:
        """Have these classes, on the interface as it is now. Raises CorbaError with what stands in the way."""
        wanted = None
        with suppress(CorbaError):
            wanted = self.find_place(), dscp
        if wanted and wanted == self._made and self._ours():
            return
        if self._refused and self._refused[0] == wanted:  # each try would drop what waits on the interface
            raise CorbaError(self._refused[1])
        self._refused = None
        self.remove()
        place, made = self.find_place(), self.commands(dscp)
        try:
            run_batch("tc", made)
        except CorbaError as error:
            self.remove()
            self._refused = (place, dscp), str(error)
            raise
        self._made = place, dscp

    def commands(self, dscp: Sequence[int]) -> list[str]:
        """Each class queues as the interface did, so that fq still paces and fq_codel is still fair."""
        place = self.find_place()
        parent = "root" if place.parent == ROOT else f"parent {place.parent >> 16:x}:{place.parent & _MINOR:x}"
        found = next((node.kind for node in self._qdiscs() if (node.parent, node.handle) == (place.parent, 0)), "pfifo")
        leaves = [] if "fifo" in found else [found] * (len(dscp) + 1)
        return class_commands(self._interface, parent, place.link_bps, dscp, leaves)

    def remove(self) -> None:
        """Delete our qdisc, even one that an earlier agent left."""
        self._made = None
        if ours := self._ours():
            index = self._index()
            shapers = [node for node in self._qdiscs() if (node.kind, node.handle) == ("tbf", ours.parent & ~_MINOR)]
            self._netlink.delete(index, ours)
            for shaper in shapers:  # a tbf has no queue now, and makes its own again only when it is set
                self._netlink.put(index, shaper, create=False)

    def find_place(self) -> Place:
        """Follow the packets from the root, through shapers that have one way through them."""
        index, parent, rates_bps = self._index(), ROOT, []
        below, classes = {node.parent: node for node in self._qdiscs()}, self._netlink.dump(Level.CLASS, index)
        if why := _NO_PLACE.get(below[ROOT].kind if ROOT in below else "noop"):
            raise CorbaError(why)
        while (qdisc := below.get(parent)) and qdisc.handle not in (0, QDISC):
            own = [node for node in classes if node.handle & ~_MINOR == qdisc.handle]
            if qdisc.kind == "netem" and limits_rate(qdisc):
                raise CorbaError("its netem has a rate, so packets wait there in the order of their arrival")
            if qdisc.kind in ("tbf", "netem"):
                parent = qdisc.handle + 1
                rates_bps += [rate_of(qdisc)] if qdisc.kind == "tbf" else []
            elif qdisc.kind == "htb" and len(own) == 1:
                parent = own[0].handle
                rates_bps.append(rate_of(own[0]))
            else:
                raise CorbaError(f"someone has set up its {qdisc.kind} qdisc, which is left as it is")
        if not (link_bps := min(filter(None, [*rates_bps, read_speed(self._interface)[0]]), default=None)):
            raise CorbaError("neither a shaper nor its driver gives its rate")
        return Place(index, parent, link_bps)

    def _index(self) -> int:
        try:
            return self._netlink.find_link(self._interface)[0]
        except OSError:
            raise CorbaError("it has gone") from None

    def _qdiscs(self) -> list[Node]:
        return [read_node(Level.QDISC, message) for message in self._netlink.dump_qdiscs().get(self._index(), ())]

    def _ours(self) -> Node | None:
        with suppress(CorbaError):
            return next((node for node in self._qdiscs() if (node.kind, node.handle) == ("htb", QDISC)), None)
        return None
