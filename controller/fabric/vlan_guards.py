"""Rules that drop a frame where it enters, if it is addressed to an interface in another VLAN."""

from collections import Counter
from collections.abc import Iterable
from itertools import product

from controller.fabric.edges import Edges
from controller.notices import Notices
from controller.openflow.entries import Match, Priority, Role, Rule, cookie
from controller.openflow.reconciler import Reconciler
from topology.hosts import HostTable
from topology.links import Port

MOST_GUARDS = 200_000  # about as many rules as the hosts of the largest network take
_DROP = Rule(cookie(Role.CONTROL))


class VlanGuards:
    """One for each edge port and each interface outside its VLAN, since forwarding looks only at the destination."""

    def __init__(self, edges: Edges, hosts: HostTable, reconciler: Reconciler, warnings: Notices) -> None:
        self._edges = edges
        self._hosts = hosts
        self._reconciler = reconciler
        self._warnings = warnings
        self._version: object = None
        self._ports: set[tuple[Port, int]] = set()  # each with its VLAN
        self._macs: set[tuple[str, int]] = set()

    def update(self, now_s: float) -> None:
        if not (self._edges.vlans or self._version):
            return
        inheriting = {dpid for dpid, table in self._reconciler.tables.items() if table.is_inheriting(now_s)}
        if self._version == (version := (self._edges.version, self._hosts.version, inheriting)):
            return
        self._version = version if self._edges.vlans else None
        ports, macs = self._wanted(inheriting)
        self._want(self._ports - ports, self._macs, None)
        self._want(self._ports, self._macs - macs, None)
        self._want(ports - self._ports, macs, _DROP)
        self._want(ports, macs - self._macs, _DROP)
        self._ports, self._macs = ports, macs

    def _wanted(self, inheriting: set[int]) -> tuple[set[tuple[Port, int]], set[tuple[str, int]]]:
        vlans, occupied = self._edges.vlans, set(self._hosts.port_of.values())
        # An earlier controller's rules may use a link that we have yet to find, and its guards stay meanwhile.
        sure = (port for port in self._edges.ports if port.dpid not in inheriting or port in occupied)
        ports = {(port, vlans.get(port, 0)) for port in sure}
        macs = {(mac, vlans.get(port, 0)) for mac, port in self._hosts.port_of.items()}
        sizes = Counter(vlan for _, vlan in macs)
        if (count := sum(len(macs) - sizes[vlan] for _, vlan in ports)) > MOST_GUARDS:
            text = f"keeping the VLANs apart would take {count:,} rules, so a frame with a MAC address in another VLAN"
            self._warnings.note("guards", f"{text} crosses, though broadcast and ARP do not; use a fabric for each")
            return set(), set()
        self._warnings.clear("guards")
        return ports, macs

    def _want(self, ports: Iterable[tuple[Port, int]], macs: Iterable[tuple[str, int]], rule: Rule | None) -> None:
        for (port, vlan), (mac, other_vlan) in product(ports, macs):
            if vlan != other_vlan:
                self._reconciler.want(port.dpid, Match(Priority.VLAN, port.number, eth_dst=mac), rule)
