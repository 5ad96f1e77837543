"""Sends frames out of the ports that lead to no switch. None crosses a link, so loops do no harm."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

from controller.openflow import wire
from controller.openflow.switch import Switch
from topology.links import LinkTable, Port

_Ports = dict[int, dict[int, list[int]]]  # port numbers, by VLAN and dpid


class Edges:
    """An island is a set of switches that links join. A frame stays on its island, as it would on the wire.

    It also stays in the VLAN of the port that it entered by, unless it `is_routed`. Links carry every VLAN.
    """

    def __init__(self, switches: dict[int, Switch], links: LinkTable) -> None:
        self.vlans: Mapping[Port, int] = {}  # of the ports that are in another than 0. A change makes a new mapping
        self._switches = switches
        self._links = links
        self._ports_version = 0
        self._by_island: tuple[object, dict[int, _Ports]] = None, {}

    @property
    def version(self) -> object:
        """Differs whenever the edge ports or their VLANs would."""
        return self._links.version, self._ports_version

    @property
    def ports(self) -> Iterator[Port]:
        by_dpid = (each for by_vlan in self._edge_ports().values() for each in by_vlan.values())
        return (Port(dpid, number) for each in by_dpid for dpid, numbers in each.items() for number in numbers)

    def follow_ports(self) -> None:
        """Call it when a switch or a port has come or gone."""
        self._ports_version += 1

    def follow_vlans(self, changed: Mapping[Port, int]) -> None:
        if any(self.vlans.get(port, 0) != vlan for port, vlan in changed.items()):
            self.vlans = {port: vlan for port, vlan in {**self.vlans, **changed}.items() if vlan}
            self.follow_ports()

    def joins(self, first: Port, second: Port, *, is_routed: bool = False) -> bool:
        """What comes over a link has been checked at its edge."""
        if self._links.island_of(first.dpid) != self._links.island_of(second.dpid):
            return False
        is_checked = is_routed or first in self._links.peer or second in self._links.peer
        return is_checked or self.vlans.get(first) == self.vlans.get(second)

    def has_one_vlan(self, dpid: int, port: Port) -> bool:
        """Whether all the edge ports of a switch are in the VLAN of `port`."""
        by_vlan = self._edge_ports().get(self._links.island_of(dpid), {}) if self.vlans else {}
        return not any(dpid in by_dpid for vlan, by_dpid in by_vlan.items() if vlan != self.vlans.get(port, 0))

    def send(self, port: Port, frame: bytes) -> None:
        if switch := self._switches.get(port.dpid):
            switch.dialogue.send(wire.packet_out([port.number], frame))

    def flood(
        self, frame: bytes, near: Collection[Port] | None, but: Collection[Port | None] = (), *, is_routed: bool = False
    ) -> int:
        """Send a frame to the edge ports that those in `near` are joined to, or to all, and return how many."""
        by_island, copies = self._edge_ports(), 0
        islands = by_island if near is None else {self._links.island_of(port.dpid) for port in near}
        # Of a frame that has come over a link, the VLAN is known only if there is no other.
        at_edges = (port for port in near or () if port not in self._links.peer)
        reached = {(self._links.island_of(port.dpid), self.vlans.get(port, 0)) for port in at_edges}
        for island in islands:
            for vlan, by_dpid in by_island.get(island, {}).items():
                if near is None or is_routed or not self.vlans or (island, vlan) in reached:
                    copies += sum(self._send_on(dpid, numbers, frame, but) for dpid, numbers in by_dpid.items())
        return copies

    def _send_on(self, dpid: int, numbers: list[int], frame: bytes, but: Collection[Port | None]) -> int:
        if ports := [number for number in numbers if (dpid, number) not in but]:
            self._switches[dpid].dialogue.send(wire.packet_out(ports, frame))
        return len(ports)

    def _edge_ports(self) -> dict[int, _Ports]:
        if self._by_island[0] != self.version:
            found: defaultdict[int, _Ports] = defaultdict(dict)
            for dpid, switch in self._switches.items():
                by_vlan = found[self._links.island_of(dpid)]
                for number, state in switch.ports.items():
                    if state.up and (port := Port(dpid, number)) not in self._links.peer:
                        by_vlan.setdefault(self.vlans.get(port, 0), {}).setdefault(dpid, []).append(number)
            self._by_island = self.version, found
        return self._by_island[1]
