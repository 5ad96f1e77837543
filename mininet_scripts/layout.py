"""A network as Mininet builds it: a name for each node, an address for each host, and rates for each cable."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv4Interface

from corba.coflow import Flow
from topology.errors import InputError
from topology.model import Link, Network, Node, NodeId
from topology.units import format_rate

DEFAULT_SCALE = 1e-3
MAX_RATE_BPS = 1e9  # above it, TCLink leaves a link unshaped
MIN_RATE_BPS = 1e4  # below it, one frame takes over a second

_SUBNET = IPv4Address("10.0.0.0")
_MOST_IN_A_RACK = 253
_HOST_NAME = re.compile(r"h[1-9][0-9]{0,4}")
_SWITCH_NAME = re.compile(r"(?!h[0-9])[A-Za-z]+[0-9][A-Za-z0-9._]*")
_LONGEST_NAME = 8  # with "-eth123", the 15 characters of an interface's name
_QUEUE_S = 0.06  # a switch port's queue; the default of 1,000 packets is over a second at 10 Mbit/s
_FEWEST_PACKETS, _MOST_PACKETS = 20, 1000
_FRAME_BITS = 1514 * 8


@dataclass(frozen=True)
class Cable:
    """A veth pair between two nodes, and the rate at which each of them sends."""

    ends: tuple[str, str]
    rates_bps: tuple[float, float]


class Layout:
    """Hosts are h1, h2... at 10.0.0.1 onwards. A network with no hosts gets one on each switch.

    Nodes keep their ids where Mininet can take them as names. Links get what is available of them, times `scale`.
    With `subnets`, the hosts of the Nth switch that has any are 10.0.N.2/24 onwards, and their gateway is 10.0.N.1.

    >>> from topology.generators import fat_tree
    >>> layout = Layout(fat_tree(k=4, alpha=2), scale=1 / 1000)
    >>> layout.address("h9"), layout.cables[0]
    ('10.0.0.9', Cable(ends=('h1', 't0.0'), rates_bps=(10000000.0, 10000000.0)))
    """

    def __init__(self, network: Network, scale: float = 1.0, *, subnets: bool = False) -> None:
        if not network.duplex:
            raise InputError("network", "Mininet's links are full duplex, and this network's are not")
        self._source = network
        self._names = _name_nodes(network)
        self.hosts = [self._names[position] for position in network.hosts]
        self.switches = [name for name, node in zip(self._names, network.nodes, strict=True) if not node.is_host]
        self.cables = _lay_cables(network, self._names, scale)
        self._host_of = {host: host for host in self.hosts} or self._attach_hosts()
        self._check_hosts()
        flat = {host: IPv4Interface((_SUBNET + int(host[1:]), 8)) for host in self.hosts}
        self.interfaces = self._address_by_rack() if subnets else flat
        self.gateways = {host: interface.network[1] for host, interface in self.interfaces.items() if subnets}
        self._host_at = {str(interface.ip): host for host, interface in self.interfaces.items()}

    def name(self, node: NodeId, place: str = "") -> str:
        """What Mininet calls a node, given its id, its label, that name or its address."""
        if node in self._host_at:
            return self._host_at[str(node)]
        try:
            return self._names[self._source.position_of(node, place)]
        except InputError:
            if node in self.hosts or node in self.switches:
                return str(node)
            raise

    def host(self, node: NodeId, place: str = "") -> str:
        """The name of the host that sends and receives for a node."""
        name = self.name(node, place)
        if name not in self._host_of:
            raise InputError(place, f'"{node}" is a switch; in Mininet a flow runs between hosts')
        return self._host_of[name]

    def address(self, node: NodeId, place: str = "") -> str:
        """The IPv4 address of that host."""
        return str(self.interfaces[self.host(node, place)].ip)

    def addressed(self, flow: Flow) -> Flow:
        """The flow between addresses, as the controller takes it."""
        return replace(flow, src=self.address(flow.src, flow.place), dst=self.address(flow.dst, flow.place))

    def dpid(self, switch: NodeId) -> str:
        """A switch's datapath id, which is its id in the REST API."""
        return f"{self.switches.index(self.name(switch)) + 1:016x}"

    def network(self) -> Network:
        """What is built, with Mininet's names."""
        nodes = [Node(name, is_host=True) for name in self.hosts] + [Node(name) for name in self.switches]
        position = {node.id: number for number, node in enumerate(nodes)}
        links = [
            Link(position[cable.ends[end]], position[cable.ends[1 - end]], rate_bps, rate_bps)
            for cable in self.cables
            for end, rate_bps in enumerate(cable.rates_bps)
        ]
        return Network(tuple(nodes), tuple(links), directed=True)

    def _attach_hosts(self) -> dict[str, str]:
        total_bps: dict[str, float] = defaultdict(float)
        for cable in self.cables:
            for name in cable.ends:
                total_bps[name] += max(cable.rates_bps)
        self.hosts = [f"h{number + 1}" for number in range(len(self.switches))]
        for host, switch in zip(self.hosts, self.switches, strict=True):
            rate_bps = min(total_bps.get(switch, MAX_RATE_BPS), MAX_RATE_BPS)  # so that it is not the bottleneck
            self.cables.append(Cable((host, switch), (rate_bps, rate_bps)))
        return dict(zip(self.hosts + self.switches, self.hosts * 2, strict=True))

    def _address_by_rack(self) -> dict[str, IPv4Interface]:
        far_end = {near: far for cable in self.cables for near, far in (cable.ends, cable.ends[::-1])}
        racks = defaultdict(list)
        for host in self.hosts:
            racks[far_end[host]].append(host)
        if crowded := next((switch for switch, hosts in racks.items() if len(hosts) > _MOST_IN_A_RACK), None):
            raise InputError("--subnets", f"a subnet holds {_MOST_IN_A_RACK} hosts, and {crowded} has more")
        return {
            host: IPv4Interface((_SUBNET + (rack << 8) + number, 24))
            for rack, hosts in enumerate(racks.values(), 1)
            for number, host in enumerate(hosts, 2)
        }

    def _check_hosts(self) -> None:
        neighbours = defaultdict(list)
        for first, second in (cable.ends for cable in self.cables):
            neighbours[first].append(second)
            neighbours[second].append(first)
        switches = set(self.switches)
        for position in self._source.hosts:
            found = neighbours[self._names[position]]
            if len(found) != 1 or found[0] not in switches:
                host = self._source.nodes[position].id
                raise InputError("network", f'in Mininet a host has one link, to a switch, and "{host}" does not')


def queue_packets(rate_bps: float) -> int:
    """How many packets a switch's port holds."""
    return min(max(round(rate_bps * _QUEUE_S / _FRAME_BITS), _FEWEST_PACKETS), _MOST_PACKETS)


def _name_nodes(network: Network) -> list[str]:
    names: dict[int, str] = {}
    for is_host, prefix, pattern in ((True, "h", _HOST_NAME), (False, "s", _SWITCH_NAME)):
        ids = {position: str(node.id) for position, node in enumerate(network.nodes) if node.is_host == is_host}
        usable = all(pattern.fullmatch(name) and len(name) <= _LONGEST_NAME for name in ids.values())
        names |= ids if usable else {position: f"{prefix}{number + 1}" for number, position in enumerate(ids)}
    return [names[position] for position in range(len(network.nodes))]


def _lay_cables(network: Network, names: list[str], scale: float) -> list[Cable]:
    rates_bps: dict[tuple[int, int], list[float]] = defaultdict(list)
    for link in network.links:
        if link.source != link.target and link.available_bps > 0:
            rates_bps[link.source, link.target].append(link.available_bps * scale)
            if not network.directed:
                rates_bps[link.target, link.source].append(link.available_bps * scale)
    cables = []
    for source, target in list(rates_bps):
        there, back = rates_bps.pop((source, target), []), rates_bps.pop((target, source), [])
        place = f'link from "{network.nodes[source].id}" to "{network.nodes[target].id}"'
        if len(there) != len(back):
            raise InputError(place, "Mininet's links run both ways, and this one has no way back")
        for rate_bps in there + back:
            _check_rate(rate_bps, scale, place)
        cables += [Cable((names[source], names[target]), pair) for pair in zip(there, back, strict=True)]
    return cables


def _check_rate(rate_bps: float, scale: float, place: str) -> None:
    if not MIN_RATE_BPS <= rate_bps <= MAX_RATE_BPS:
        raise InputError(
            place,
            f"at scale {scale:g} it runs at {format_rate(rate_bps)}, and TCLink shapes only from "
            f"{format_rate(MIN_RATE_BPS)} to {format_rate(MAX_RATE_BPS)}; "
            f"give a {'smaller' if rate_bps > MAX_RATE_BPS else 'larger'} --scale",
        )
