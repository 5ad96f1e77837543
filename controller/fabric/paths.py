"""The shortest ways between switches, among those that cross the fewest drained links."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from functools import cached_property

from topology.links import Port

Ports = tuple[int, ...]
# A drain is a switch's dpid, or those of two in order for the links between them. Each has its switches' names.
Drains = Mapping[tuple[int, ...], tuple[str | None, ...]]

_TOLL = 1 << 16  # the length of a drained link: more than that of any path without one


class Paths:
    """Of the links at one moment."""

    def __init__(self, peer: Mapping[Port, Port], drained: Collection[tuple[int, ...]]) -> None:
        self.peer = dict(peer)
        self.drained = frozenset(drained)
        self._trees: dict[int, tuple[dict[int, Ports], dict[int, int]]] = {}

    @cached_property
    def drained_ports(self) -> frozenset[Port]:
        """Both ends of each drained link."""
        return frozenset(port for drain in self.drained for port in self.ports_of(drain))

    def ports_of(self, drain: tuple[int, ...]) -> list[Port]:
        return [near for near, far in self.peer.items() if {near.dpid, far.dpid}.issuperset(drain)]

    def ways_to(self, home: int) -> dict[int, Ports]:
        """By each other switch that can reach this one, its ports towards it."""
        return self._tree(home)[0]

    def tolls(self, dpid: int, home: int) -> int:
        """How many drained links a way between these switches must cross."""
        return self._tree(home)[1].get(dpid, 0)

    def needed_between(self, dpids: Collection[int]) -> set[Port]:
        """The drained ports by which ways between these switches leave."""
        needed = set[Port]()
        reached = set[int]()  # with no toll, from a switch that has none to pay to any other
        for home in dpids if self.drained_ports else ():
            if home in reached:
                continue
            ways, tolls = self._tree(home)
            rim = {dpid for dpid in dpids if dpid in tolls}
            reached.update(() if rim else ways)
            while rim:
                ports = [Port(dpid, number) for dpid in rim for number in ways[dpid]]
                needed.update(self.drained_ports.intersection(ports))
                rim = {far for port in ports if (far := self.peer[port].dpid) in tolls}
        return needed

    @cached_property
    def _neighbours(self) -> dict[int, list[tuple[int, int, int]]]:
        """By switch: each neighbour, its port towards this one, and the length of their link."""
        neighbours = defaultdict(list)
        for port, peer in sorted(self.peer.items()):
            neighbours[peer.dpid].append((*port, _TOLL if port in self.drained_ports else 1))
        return neighbours

    def _tree(self, home: int) -> tuple[dict[int, Ports], dict[int, int]]:
        """The ways, and the tolls of the switches that have some."""
        if home not in self._trees:
            ways, tolls = dict[int, Ports](), dict[int, int]()
            coming = defaultdict[int, defaultdict[int, list[int]]](lambda: defaultdict(list))  # by length, and switch
            coming[0][home] = []
            while coming:
                length = min(coming)
                rim = {dpid: tuple(sorted(ports)) for dpid, ports in coming.pop(length).items() if dpid not in ways}
                ways |= rim
                tolls |= dict.fromkeys(rim if length >= _TOLL else (), length // _TOLL)
                for near in rim:
                    for far, port, step in self._neighbours.get(near, ()):
                        if far not in ways:
                            coming[length + step][far].append(port)
            del ways[home]
            self._trees[home] = ways, tolls
        return self._trees[home]
