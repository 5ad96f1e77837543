"""Networks made from a few numbers."""

from topology.errors import InputError
from topology.model import Link, Network, Node


def fat_tree(k: int = 4, alpha: int = 2, capacity_bps: float = 10e9, *, duplex: bool = True) -> Network:
    """The paper's modified fat-tree: `k` pods, with `alpha` times the usual number of hosts in each rack.

    Hosts are h1, h2...; top-of-rack, aggregation and core switches are t0.0, a0.0 and c0.0 onwards.

    >>> network = fat_tree(k=4, alpha=2)
    >>> len(network.hosts), len(network.nodes)
    (32, 52)
    """
    half = range(k // 2)
    racks = [f"t{pod}.{i}" for pod in range(k) for i in half]
    rack_size = alpha * k // 2
    hosts = _host_names(len(racks) * rack_size)
    switches = racks + [f"a{pod}.{i}" for pod in range(k) for i in half] + [f"c{i}.{j}" for i in half for j in half]
    pairs = [(host, racks[number // rack_size]) for number, host in enumerate(hosts)]
    pairs += [(f"t{pod}.{i}", f"a{pod}.{j}") for pod in range(k) for i in half for j in half]
    pairs += [(f"a{pod}.{i}", f"c{i}.{j}") for pod in range(k) for i in half for j in half]
    return _network(hosts, switches, [(*pair, capacity_bps) for pair in pairs], duplex)


def fat_tree_size(k: int, alpha: int) -> tuple[int, int]:
    """How many nodes and links `fat_tree` would make. Raises InputError for a `k` that makes no fat-tree.

    >>> fat_tree_size(k=4, alpha=2)
    (52, 64)
    """
    if k < 2 or k % 2:
        raise InputError("k", f"a fat-tree needs an even k from 2 up, not {k}")
    hosts = alpha * k**3 // 4
    return hosts + 5 * k**2 // 4, hosts + k**3 // 2


def switch(ports: int, capacity_bps: float = 1e9, *, duplex: bool = True) -> Network:
    """One non-blocking switch, s1, with a host on each port."""
    hosts = _host_names(ports)
    return _network(hosts, ["s1"], [(host, "s1", capacity_bps) for host in hosts], duplex)


def leaf_spine(
    leaves: int = 4,
    spines: int = 2,
    hosts: int = 4,
    capacity_bps: float = 10e9,
    uplink_bps: float | None = None,
    *,
    duplex: bool = True,
) -> Network:
    """Leaves l1, l2... with `hosts` hosts each, and a link of `uplink_bps` from every leaf to every spine s1, s2...

    >>> network = leaf_spine(leaves=4, spines=2, hosts=8)
    >>> len(network.hosts), len(network.links)
    (32, 40)
    """
    leaf_names = [f"l{number + 1}" for number in range(leaves)]
    spine_names = [f"s{number + 1}" for number in range(spines)]
    host_names = _host_names(leaves * hosts)
    links = [(host, leaf_names[number // hosts], capacity_bps) for number, host in enumerate(host_names)]
    links += [(leaf, spine, uplink_bps or capacity_bps) for leaf in leaf_names for spine in spine_names]
    return _network(host_names, leaf_names + spine_names, links, duplex)


def _host_names(count: int) -> list[str]:
    return [f"h{number + 1}" for number in range(count)]


def _network(hosts: list[str], switches: list[str], links: list[tuple[str, str, float]], duplex: bool) -> Network:
    nodes = [Node(name, is_host=True) for name in hosts] + [Node(name) for name in switches]
    position = {node.id: number for number, node in enumerate(nodes)}
    idle = [Link(position[source], position[target], rate_bps, rate_bps) for source, target, rate_bps in links]
    return Network(tuple(nodes), tuple(idle), duplex=duplex)
