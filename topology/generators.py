"""Networks made from a few numbers."""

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
    hosts = [f"h{number + 1}" for number in range(len(racks) * rack_size)]
    switches = racks + [f"a{pod}.{i}" for pod in range(k) for i in half] + [f"c{i}.{j}" for i in half for j in half]
    pairs = [(host, racks[number // rack_size]) for number, host in enumerate(hosts)]
    pairs += [(f"t{pod}.{i}", f"a{pod}.{j}") for pod in range(k) for i in half for j in half]
    pairs += [(f"a{pod}.{i}", f"c{i}.{j}") for pod in range(k) for i in half for j in half]
    return _uniform(hosts, switches, pairs, capacity_bps, duplex)


def switch(ports: int, capacity_bps: float = 1e9, *, duplex: bool = True) -> Network:
    """One non-blocking switch, s1, with a host on each port."""
    hosts = [f"h{number + 1}" for number in range(ports)]
    return _uniform(hosts, ["s1"], [(host, "s1") for host in hosts], capacity_bps, duplex)


def _uniform(
    hosts: list[str], switches: list[str], pairs: list[tuple[str, str]], capacity_bps: float, duplex: bool
) -> Network:
    nodes = [Node(name, is_host=True) for name in hosts] + [Node(name) for name in switches]
    position = {node.id: number for number, node in enumerate(nodes)}
    links = [Link(position[source], position[target], capacity_bps, capacity_bps) for source, target in pairs]
    return Network(tuple(nodes), tuple(links), duplex=duplex)
