"""Judges a plan from the JSON documents alone. It imports nothing of the project, and counts in exact fractions."""

from collections import Counter
from fractions import Fraction
from math import isclose

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

ROUNDING = 1e-7


def graph_of(network):
    """Each way that a link can be crossed, keyed by the link's number, with the channel that it draws on."""
    graph = nx.MultiDiGraph()
    graph.add_nodes_from((node["id"], {"forwards": node["kind"] != "host"}) for node in network["nodes"])
    for number, edge in enumerate(network["edges"]):
        ends = edge["source"], edge["target"]
        for tail, head in [ends] if network["directed"] else [ends, ends[::-1]]:
            if edge["available"]:
                channel = (number, tail if network["graph"]["duplex"] else None)
                graph.add_edge(tail, head, number, channel=channel, bps=Fraction(edge["available"]))
    return graph


def check_plan(network, coflow, plan):
    """Assert that the plan sends the coflow, fits the network, has OptBA's rates and reports its true times."""
    graph, flows = graph_of(network), plan["flows"]
    asked = [(flow["src"], flow["dst"], flow["size"]) for flow in coflow["flows"]]
    assert [(flow["src"], flow["dst"], flow["bytes"]) for flow in flows] == asked, "not the flows that were asked for"

    routes = [_route_of(graph, flow) for flow in flows]
    busy_s, used = Counter(), Counter()
    for flow, route in zip(flows, routes, strict=True):
        for hop in route:
            busy_s[hop["channel"]] += 8 * flow["bytes"] / hop["bps"]
            used[hop["channel"]] += Fraction(flow["rate_bps"]) / hop["bps"]
    assert max(used.values()) <= 1 + ROUNDING, f"overloaded: {used.most_common(1)}"

    # Under OptBA a flow lasts as long as the busiest channel on its route.
    for flow, route in zip(flows, routes, strict=True):
        lasts_s = max(busy_s[hop["channel"]] for hop in route)
        assert isclose(flow["rate_bps"] * lasts_s, 8 * flow["bytes"], rel_tol=ROUNDING), f"not OptBA's rate: {flow}"
        assert isclose(flow["finish_s"], lasts_s, rel_tol=ROUNDING), f"a false finish: {flow}"
    cct_s = max(busy_s.values())
    assert isclose(plan["cct_s"], cct_s, rel_tol=ROUNDING), f"a false CCT: it is {float(cct_s)}"
    assert plan["lower_bound_s"] <= cct_s * (1 + ROUNDING), "a false bound: the plan itself beats it"
    full = {link for (link, _), seconds in busy_s.items() if isclose(seconds, cct_s, rel_tol=ROUNDING)}
    assert plan["bottleneck_links"] == sorted(full), f"false bottlenecks: they are {full}"


def _route_of(graph, flow):
    path = flow["path"]
    assert path[:1] + path[-1:] == [flow["src"], flow["dst"]], f"a route between other ends: {flow}"
    assert len(flow["links"]) == len(path) - 1, f"not one link for each hop: {flow}"
    hops = list(zip(path, path[1:], flow["links"], strict=False))
    assert all(graph.has_edge(*hop) for hop in hops), f"a hop over no usable link: {flow}"
    assert max(Counter(path).values()) == 1, f"a loop: {flow}"
    assert all(graph.nodes[node]["forwards"] for node in path[1:-1]), f"a host forwards: {flow}"
    return [graph.edges[hop] for hop in hops]


def split_optimum_s(network, coflow):
    """The least CCT if flows could split: a linear program over the part of each flow that takes each arc."""
    graph, flows = graph_of(network), coflow["flows"]
    arcs = list(graph.edges(keys=True, data=True))
    channels = dict.fromkeys(arc["channel"] for *_, arc in arcs)
    leaves = -nx.incidence_matrix(graph, edgelist=[arc[:3] for arc in arcs], oriented=True)
    supply = [(node == flow["src"]) - (node == flow["dst"]) for flow in flows for node in graph]
    byte_s = [[float(8 / arc["bps"]) * (arc["channel"] == channel) for *_, arc in arcs] for channel in channels]
    allowed = [graph.nodes[tail]["forwards"] or tail == flow["src"] for flow in flows for tail, *_ in arcs]
    # The last variable is the CCT.
    return linprog(
        [0] * len(allowed) + [1],
        sparse.hstack([sparse.kron([[flow["size"] for flow in flows]], byte_s), -np.ones((len(channels), 1))]),
        np.zeros(len(channels)),
        sparse.hstack([sparse.kron(sparse.eye(len(flows)), leaves), np.zeros((len(supply), 1))]),
        supply,
        [(0, int(may)) for may in allowed] + [(0, None)],
    ).fun
