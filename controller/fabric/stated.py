"""A network without OpenFlow, as the operator's file states it. Its routers hash flows over the shortest paths."""

import hashlib
from collections import Counter, defaultdict
from functools import lru_cache

from controller.fabric.capacities import Capacity
from controller.fabric.view import Leg, LiveLink, Part, View
from topology.estimator import PortDirection
from topology.links import Port
from topology.model import Network

# Each part of a flow is a flow to the solver. In a wide coflow, the flows between them fill the paths evenly.
_PARTS_PER_COFLOW, _MOST_PARTS = 256, 16
_GOLDEN = 0.6180339887498949  # its multiples fall evenly between 0 and 1, and so does every nth of them


class StatedView(View):
    """The hosts of `network` have addresses for ids. It has no switch that we control, and no port."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.switches, self.hosts, self._legs = {}, {}, {}
        self.position = {str(node.id): number for number, node in enumerate(network.nodes)}
        self.addresses = {str(network.nodes[number].id) for number in network.hosts}
        self.links = _list_links(network)
        self._index(network.arcs.forwards)
        arcs, forwards = self.arcs, self.arcs.forwards.tolist()
        self._head: list[int] = arcs.head.tolist()
        self._onward = defaultdict[int, list[int]](list)  # by node: its arcs to routers
        self._last = defaultdict[int, dict[int, list[int]]](dict)  # by host: the arcs to it, by their tails
        self._feeders = defaultdict[int, list[int]](list)  # by router: the routers with an arc to it
        for arc in (self.capacity_bps[arcs.channel] > 0).nonzero()[0].tolist():
            tail, head = int(arcs.tail[arc]), self._head[arc]
            if forwards[head]:
                self._onward[tail].append(arc)
                self._feeders[head] += [tail] * forwards[tail]
            else:
                self._last[head].setdefault(tail, []).append(arc)
        self._distances = lru_cache(4096)(self._find_distances)
        self._parts = lru_cache(1 << 16)(self._find_parts)

    def spread(self, src: str, dst: str, number: int, flow_count: int) -> tuple[Part, ...]:
        if not self.legs(src, dst):
            return ()
        most = min(max(_PARTS_PER_COFLOW // flow_count, 1), _MOST_PARTS)
        return self._parts(self.position[src], self.position[dst], most, number * _GOLDEN % 1)

    def _find_legs(self, src: str, dst: str) -> tuple[Leg, ...] | None:
        is_joined = (
            src in self.addresses and dst in self.addresses and self._steps(self.position[src], self.position[dst])
        )
        return (Leg(src, dst, ""),) if is_joined else None

    def _find_parts(self, node: int, dst: int, most: int, offset: float) -> tuple[Part, ...]:
        """Split evenly at each node. Where there are more ways on than `most` parts, `offset` chooses among them."""
        if node == dst:
            return (Part(1.0, ()),)
        steps = self._steps(node, dst)
        if len(steps) > most:
            first, offset = divmod(offset * len(steps), 1)
            steps = [steps[(int(first) + n) % len(steps)] for n in range(most)]
        return tuple(
            Part(rest.share / len(steps), (arc, *rest.arcs))
            for n, arc in enumerate(steps)
            for rest in self._find_parts(self._head[arc], dst, most // len(steps), (offset + n * _GOLDEN) % 1)
        )

    def _steps(self, node: int, dst: int) -> list[int]:
        """The arcs from a node that begin a shortest path to a host."""
        if last := self._last[dst].get(node):
            return last
        distances = self._distances(frozenset(self._last[dst]))
        onward = [(distances[self._head[arc]], arc) for arc in self._onward[node] if self._head[arc] in distances]
        least = min(onward, default=(0,))[0]
        return [arc for distance, arc in onward if distance == least]

    def _find_distances(self, ends: frozenset[int]) -> dict[int, int]:
        """By router, the hops to the nearest of these. A rack's hosts share the answer."""
        distances, rim = dict.fromkeys(ends, 0), list(ends)
        for node in rim:
            for feeder in self._feeders[node]:
                if feeder not in distances:
                    distances[feeder] = distances[node] + 1
                    rim.append(feeder)
        return distances


def _list_links(network: Network) -> list[LiveLink]:
    """A link's `direction` comes from the names of its ends, so that it means the same after the file has changed."""
    arcs, names = network.arcs, [str(node.id) for node in network.nodes]
    links, directions, parallel = [], dict[int, PortDirection](), Counter[tuple[str, str]]()
    for tail, head, channel in zip(arcs.tail.tolist(), arcs.head.tolist(), arcs.channel.tolist(), strict=True):
        ends = names[tail], names[head]
        parallel[ends] += 1
        digest = hashlib.blake2b(repr(ends).encode(), digest_size=7).digest()
        direction = directions.setdefault(channel, PortDirection(Port(int.from_bytes(digest), parallel[ends])))
        capacity = Capacity(float(network.capacity_bps[channel]), "capacities", float(network.available_bps[channel]))
        links.append(LiveLink(*ends, None, None, direction, capacity))
    return links
