"""Plain Linux routers in place of switches. They hash each connection over the shortest paths."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

import networkx
from mininet.net import Mininet
from mininet.node import Switch

from corba.linux.classes import UNREGISTERED_SHARE, class_commands, run_batch
from mininet_scripts.layout import Layout, queue_packets
from mininet_scripts.namespaces import network_of

_ADDRESSES = IPv4Address("10.255.0.0")  # one for each router, on its loopback; the links have none
_SHAPER = "parent 5:1"  # TCLink's class
_FRAME_BYTES = 1514
_BY_PORTS = 0x37  # addresses, protocol and ports


class Router(Switch):
    def __init__(self, name: str, **options: Any) -> None:
        super().__init__(name, **options | {"inNamespace": True})

    def start(self, _controllers: object) -> None:
        """`set_up_routing` does it, once all have their links."""


def set_up_routing(net: Mininet, layout: Layout, dscp: Sequence[int], *, all_mark: bool) -> None:
    """With `dscp`, each router's ports serve those classes as docs/switch-queues.md says. Or else they are FIFOs.

    Unless the hosts `all_mark`, jobs' bulk goes with other traffic, which then needs a whole buffer.
    """
    addresses = {name: _ADDRESSES + number for number, name in enumerate(layout.switches, 1)}
    graph = networkx.Graph([cable.ends for cable in layout.cables])
    ports = defaultdict(list)  # by node: each interface, and the node at its far end
    for link in net.links:
        for near, far in (link.intf1, link.intf2), (link.intf2, link.intf1):
            ports[near.node.name].append((near, far.node.name))
    distances = {host: networkx.single_source_shortest_path_length(graph, host) for host in layout.hosts}
    for number, router in enumerate(layout.switches, 1):
        routes = ["link set lo up", f"address add {addresses[router]}/32 dev lo"]
        for host, distance in distances.items():
            onward = [(port, far) for port, far in ports[router] if distance.get(far, 0) < distance.get(router, 0)]
            hops = (f"nexthop via {addresses[far]} dev {port} onlink" for port, far in onward if far != host)
            if onward:
                routes.append(f"route add {layout.address(host)}/32 {' '.join(hops) or f'dev {onward[0][0]}'}")
        with network_of(net[router].pid):
            _forward(number, [port.name for port, _ in ports[router]])
            run_batch("ip", routes)
            run_batch("tc", [command for port, _ in ports[router] for command in _queues(port, dscp, all_mark)])
    for host in layout.hosts:
        ((port, router),) = ports[host]
        with network_of(net[host].pid):
            run_batch("ip", ["route flush table main", f"route add default via {addresses[router]} dev {port} onlink"])


def _forward(seed: int, interfaces: list[str]) -> None:
    """Each router has a seed of its own, or those in a row would all choose alike. Linux before 6.11 has none."""
    settings = Path("/proc/sys/net/ipv4")
    (settings / "ip_forward").write_text("1")
    (settings / "fib_multipath_hash_policy").write_text("1")
    for interface in "all", *interfaces:
        (settings / "conf" / interface / "rp_filter").write_text("0")
    with suppress(OSError):
        (settings / "fib_multipath_hash_seed").write_text(str(seed))
        (settings / "fib_multipath_hash_fields").write_text(str(_BY_PORTS))
        (settings / "fib_multipath_hash_policy").write_text("3")  # under 1, it reuses the hash of the sender's socket


def _queues(port: Any, dscp: Sequence[int], all_mark: bool) -> list[str]:
    rate_bps = port.params["bw"] * 1e6

    def fifo(share: float = 1.0) -> str:
        packets = round(queue_packets(rate_bps) * share)
        return f"bfifo limit {packets * _FRAME_BYTES}" if port.params["txo"] else f"pfifo limit {packets}"

    if not dscp:
        return [f"qdisc add dev {port} {_SHAPER} {fifo()}"]
    leaves = [fifo(UNREGISTERED_SHARE if all_mark else 1.0), *[fifo()] * len(dscp)]
    return class_commands(port.name, _SHAPER, rate_bps, dscp, leaves)
