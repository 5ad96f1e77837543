"""Networks with a coflow each, for the scheduling benchmarks: read from a folder, or drawn from a seed."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path

import networkx as nx
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from corba.coflow import Coflow, Flow
from corba.reading import read_coflow
from corba.simulation.paper.workloads import left_by_noise
from corba.simulation.traces.replay import endpoints
from topology.generators import fat_tree, leaf_spine
from topology.model import Link, Network, Node
from topology.reading import read_network

GB = 10**9


@dataclass(frozen=True)
class Case:
    network: Network
    coflow: Coflow
    best_known_s: float | None = None


def read_cases(folder: Path) -> dict[str, Case]:
    """Each NAME in the folder's expected.json, from NAME.network.json and NAME.coflow.json."""
    return {
        name: Case(
            read_network(folder / f"{name}.network.json"),
            read_coflow(folder / f"{name}.coflow.json"),
            expected["best_known_cct_s"],
        )
        for name, expected in json.loads((folder / "expected.json").read_text()).items()
    }


def paper(k: int, flows: int, rng: Generator) -> Case:
    """The paper's setting: a fat-tree with shared links under noise flows, and flows of much the same size."""
    network = fat_tree(k, duplex=False)
    network = _with_available(network, left_by_noise(network, 2 * k**3, 0.25, rng))
    return random_flows(network, rng.uniform(87.5, 125, flows), rng)


def fabric(k: int, sizes_gb: NDArray[np.float64], rng: Generator, failed: float = 0.0) -> Case:
    """A duplex fat-tree whose links between switches have 10 to 100% available, or have failed."""
    return random_flows(_busy(fat_tree(k), rng, failed), sizes_gb, rng)


def random_regular(switches: int, degree: int, flows: int, rng: Generator) -> Case:
    return mesh(nx.random_regular_graph(degree, switches, int(rng.integers(2**31))), flows, rng)


def mesh(graph: nx.Graph, flows: int, rng: Generator) -> Case:
    """Switches, numbered from 0, whose links have 30 to 100% available."""
    links = tuple(Link(source, target, 10e9, 10e9 * rng.uniform(0.3, 1)) for source, target in graph.edges)
    return random_flows(Network(tuple(map(Node, range(len(graph)))), links), rng.uniform(1, 10, flows), rng)


def permutation(network: Network, rng: Generator, is_ring: bool) -> Case:
    """Each host sends 1 GB to one other: round one ring, or by any permutation."""
    hosts = [network.nodes[position].id for position in rng.permutation(network.hosts)]
    receivers = [hosts[at] for at in (np.roll(range(len(hosts)), 1) if is_ring else rng.permutation(len(hosts)))]
    return Case(network, Coflow(tuple(Flow(src, dst, GB) for src, dst in zip(hosts, receivers, strict=True))))


def all_to_all(network: Network, ends: int, rng: Generator) -> Case:
    """A flow of 1 to 10 GB each way between every two of the network's first `ends` ends."""
    pairs = permutations([network.nodes[position].id for position in endpoints(network)[:ends]], 2)
    sizes = rng.integers(GB, 10 * GB, ends * (ends - 1)).tolist()
    return Case(network, Coflow(tuple(Flow(*pair, size) for pair, size in zip(pairs, sizes, strict=True))))


def incast(rng: Generator) -> Case:
    """Every host outside the first rack sends to a host in it."""
    network = _busy(fat_tree(8), rng)
    flows = (Flow(f"h{host}", f"h{host % 8 + 1}", int(GB * rng.uniform(1, 10))) for host in range(9, 257))
    return Case(network, Coflow(tuple(flows)))


FAMILIES: dict[str, Callable[[Generator], Case]] = {
    "paper-8-50": lambda rng: paper(8, 50, rng),
    "paper-14-100": lambda rng: paper(14, 100, rng),
    "fabric-4-30": lambda rng: fabric(4, rng.uniform(1, 10, 30), rng),
    "fabric-8-200": lambda rng: fabric(8, rng.uniform(1, 10, 200), rng),
    "fabric-8-1000": lambda rng: fabric(8, rng.uniform(1, 10, 1000), rng),
    "leaf-spine-8-60": lambda rng: random_flows(_busy(leaf_spine(8, 3), rng), rng.uniform(1, 10, 60), rng),
    "failed-links-8-200": lambda rng: fabric(8, rng.uniform(1, 10, 200), rng, failed=0.1),
    "equal-sizes-8-200": lambda rng: fabric(8, np.ones(200), rng),
    "unequal-sizes-8-1000": lambda rng: fabric(8, 10 ** rng.uniform(-5, 1, 1000), rng),
    "incast-8-248": incast,
    "regular-40-200": lambda rng: random_regular(40, 4, 200, rng),
    "regular-64-400": lambda rng: random_regular(64, 6, 400, rng),
}

MESHES: dict[str, Callable[[], nx.Graph]] = {
    "grid-8x8": lambda: nx.grid_2d_graph(8, 8),
    "grid-16x16": lambda: nx.grid_2d_graph(16, 16),
    "torus-8x8": lambda: nx.grid_2d_graph(8, 8, periodic=True),
    "torus-5x5x5": lambda: nx.grid_graph([5, 5, 5], periodic=True),
    "hypercube-6": lambda: nx.hypercube_graph(6),
    "small-world-100": lambda: nx.connected_watts_strogatz_graph(100, 4, 0.1, seed=0),
    "regular-100": lambda: nx.random_regular_graph(5, 100, seed=0),
    "caves-8x6": lambda: nx.connected_caveman_graph(8, 6),
    "scale-free-100": lambda: nx.barabasi_albert_graph(100, 2, seed=0),
}


def _busy(network: Network, rng: Generator, failed: float = 0.0) -> Network:
    count = len(network.links)
    free = rng.uniform(0.1, 1, count) * (rng.random(count) >= failed)
    free[[network.nodes[link.source].is_host for link in network.links]] = 1
    return _with_available(network, free * [link.capacity_bps for link in network.links])


def _with_available(network: Network, available_bps: NDArray[np.float64]) -> Network:
    links = (replace(link, available_bps=bps) for link, bps in zip(network.links, available_bps.tolist(), strict=True))
    return replace(network, links=tuple(links))


def random_flows(network: Network, sizes_gb: NDArray[np.float64], rng: Generator) -> Case:
    ends = [network.nodes[position].id for position in endpoints(network)]
    pairs = (rng.choice(len(ends), 2, replace=False) for _ in sizes_gb)
    flows = (Flow(ends[src], ends[dst], int(GB * size)) for (src, dst), size in zip(pairs, sizes_gb, strict=True))
    return Case(network, Coflow(tuple(flows)))
