"""Seeded networks and coflows as JSON documents, each built round a hidden routing that ends within `REACHED_S`."""

import random
from collections import Counter
from itertools import product

import networkx as nx

from tests.corba.plan_check import graph_of

REACHED_S = 10


def fat_tree(k):
    pods, half = range(k), range(k // 2)
    return [
        *((f"h{pod}.{rack}.{host}", f"rack{pod}.{rack}") for pod, rack, host in product(pods, half, half)),
        *((f"rack{pod}.{rack}", f"up{pod}.{up}") for pod, rack, up in product(pods, half, half)),
        *((f"up{pod}.{up}", f"core{up}.{core}") for pod, up, core in product(pods, half, half)),
    ]


def leaf_spine():
    """Its uplinks are doubled, and each host is on two leaves, so that it would be a short cut if it forwarded."""
    hosts = [(f"h{host}", f"leaf{(host + side) % 6}") for host, side in product(range(12), range(2))]
    return hosts + [(f"leaf{leaf}", f"spine{spine}") for leaf, spine in product(range(6), range(2))] * 2


def one_way_torus():
    return [(f"s{x}.{y}", f"s{(x + dx) % 4}.{(y + 1 - dx) % 4}") for x, y, dx in product(range(4), range(4), range(2))]


SHAPES = {
    "fat-tree": {"links": fat_tree(4), "flows": 30},
    "fat-tree-of-shared-links": {"links": fat_tree(4), "flows": 50, "duplex": False},
    "large-fat-tree": {"links": fat_tree(6), "flows": 60},
    "leaf-spine": {"links": leaf_spine(), "flows": 40},
    "one-way-torus": {"links": one_way_torus(), "flows": 30, "directed": True},
}


def case_of(name):
    """A network and a coflow."""
    return _planted(random.Random(name), **SHAPES[name])


def _planted(rng, links, flows, directed=False, duplex=True):
    nodes = sorted({node for link in links for node in link})
    hosts = [node for node in nodes if node.startswith("h")]
    edges = [{"source": source, "target": target, "capacity": 1e12, "available": 1} for source, target in links]
    network = {
        "directed": directed,
        "graph": {"duplex": duplex},
        "nodes": [{"id": node, "kind": "host" if node in hosts else "switch"} for node in nodes],
        "edges": edges,
    }
    graph, coflow, load_bits = graph_of(network), [], Counter()
    for _ in range(flows):
        (src, dst), size = rng.sample(hosts or nodes, 2), rng.randrange(10**8, 10**9)
        coflow.append({"src": src, "dst": dst, "size": size})
        paths = nx.all_shortest_paths(graph.subgraph({*nodes} - {*hosts} | {src, dst}), src, dst)
        for tail, head in nx.utils.pairwise(rng.choice(sorted(paths))):
            load_bits[rng.choice(list(graph[tail][head].values()))["channel"]] += 8 * size
    # A link has a little more than the hidden routing needs, and nothing if that does without it.
    for number, edge in enumerate(edges):
        needed_bits = max((bits for (link, _), bits in load_bits.items() if link == number), default=0)
        edge["available"] = needed_bits / REACHED_S * rng.uniform(1, 1.25)
    return network, {"flows": coflow}
