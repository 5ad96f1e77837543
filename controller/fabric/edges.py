"""Sends frames out of the ports that lead to no switch. None crosses a link, so loops do no harm."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from controller.openflow import wire
from controller.openflow.switch import Switch
from topology.links import LinkTable, Port


class Edges:
    """An island is a set of switches that links join. A frame stays on its island, as it would on the wire."""

    def __init__(self, switches: dict[int, Switch], links: LinkTable) -> None:
        self._switches = switches
        self._links = links
        self._by_island: tuple[int, dict[int, dict[int, list[int]]]] | None = None

    def follow_ports(self) -> None:
        """Call it when a switch or a port has come or gone."""
        self._by_island = None

    def joins(self, first: Port, second: Port) -> bool:
        return self._links.island_of(first.dpid) == self._links.island_of(second.dpid)

    def send(self, port: Port, frame: bytes) -> None:
        if switch := self._switches.get(port.dpid):
            switch.dialogue.send(wire.packet_out([port.number], frame))

    def flood(self, frames: Sequence[bytes], near: Collection[int] | None, but: Collection[Port | None] = ()) -> int:
        """Send frames on the islands of the switches in `near`, or on all, and return the number of copies."""
        by_island, copies = self._edge_ports(), 0
        for island in by_island if near is None else set(map(self._links.island_of, near)):
            for dpid, numbers in by_island.get(island, {}).items():
                if ports := [number for number in numbers if (dpid, number) not in but]:
                    copies += len(ports) * len(frames)
                    for frame in frames:
                        self._switches[dpid].dialogue.send(wire.packet_out(ports, frame))
        return copies

    def _edge_ports(self) -> dict[int, dict[int, list[int]]]:
        if self._by_island is None or self._by_island[0] != self._links.version:
            found: defaultdict[int, dict[int, list[int]]] = defaultdict(dict)
            for dpid, switch in self._switches.items():
                up = (number for number, state in switch.ports.items() if state.up)
                found[self._links.island_of(dpid)][dpid] = [n for n in up if Port(dpid, n) not in self._links.peer]
            self._by_island = self._links.version, found
        return self._by_island[1]
