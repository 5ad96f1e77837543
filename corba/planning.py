"""From a network and a coflow to a plan: a route and a rate for each flow."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from corba.coflow import Coflow
from corba.scheduling.algorithms import DEFAULT_ALGORITHM, DEFAULT_OPTIONS, Options, load_algorithm, warm_up
from corba.scheduling.kernels.launching import CompilerNeededError, interpreted
from corba.scheduling.problem import NoRouteError, Problem, Routes
from corba.scheduling.solution import solve
from topology.model import Network, NodeId
from topology.text.places import field_of, quoted

_MOST_INTERPRETED = 10_000  # links times flows, where indexing the network counts as ten flows


@dataclass(frozen=True, slots=True)
class PlannedFlow:
    """A flow's route and rate. One with nothing to send across the network has no links, and finishes at 0."""

    src: NodeId
    dst: NodeId
    bytes: int
    path: tuple[NodeId, ...]
    links: tuple[int, ...]  # positions in the network's edge list
    rate_bps: float
    finish_s: float
    id: str | int | None = None

    def to_json(self) -> dict[str, Any]:
        return ({} if self.id is None else {"id": self.id}) | {
            "src": self.src,
            "dst": self.dst,
            "bytes": self.bytes,
            "path": list(self.path),
            "links": list(self.links),
            "rate_bps": self.rate_bps,
            "finish_s": self.finish_s,
        }


@dataclass(frozen=True)
class Plan:
    """How to send a coflow, and how far from the best possible that can be. The flows keep their order."""

    algorithm: str
    cct_s: float
    lower_bound_s: float
    relaxed_cct_s: float | None
    solve_s: float
    flows: tuple[PlannedFlow, ...]
    bottleneck_links: tuple[int, ...]  # those that are full until the coflow ends

    @property
    def gap(self) -> float:
        """By what fraction the CCT exceeds the lower bound; 0 proves the plan optimal."""
        return self.cct_s / self.lower_bound_s - 1 if self.lower_bound_s else 0.0

    @property
    def allocated_bps(self) -> float:
        """The sum of the flows' rates."""
        return sum((flow.rate_bps for flow in self.flows), 0.0)

    @property
    def mean_hops(self) -> float:
        """The mean length of the routes, over the flows that need one."""
        hops = [len(flow.links) for flow in self.flows if flow.links]
        return sum(hops) / len(hops) if hops else 0.0

    def to_json(self) -> dict[str, Any]:
        return {
            "algorithm": self.algorithm,
            "cct_s": self.cct_s,
            "lower_bound_s": self.lower_bound_s,
            **({} if self.relaxed_cct_s is None else {"relaxed_cct_s": self.relaxed_cct_s}),
            "solve_s": self.solve_s,
            "bottleneck_links": list(self.bottleneck_links),
            "flows": [flow.to_json() for flow in self.flows],
        }


def plan_coflow(
    network: Network, coflow: Coflow, algorithm: str = DEFAULT_ALGORITHM, options: Options = DEFAULT_OPTIONS
) -> Plan:
    """Route a coflow with the named algorithm, and set its rates with OptBA.

    Raises InputError for an end that is not in the network, and NoRouteError for a flow that cannot be sent.

    >>> from corba.coflow import Flow
    >>> from topology.generators import fat_tree
    >>> plan = plan_coflow(fat_tree(k=4), Coflow((Flow("h1", "h2", 1_250_000_000),)))
    >>> plan.cct_s, plan.gap, plan.flows[0].path
    (1.0, 0.0, ('h1', 't0.0', 'h2'))
    """
    return _plan(network, coflow, algorithm, options, lambda: warm_up(algorithm, options.solver))


def plan_only_coflow(network: Network, coflow: Coflow, algorithm: str, options: Options) -> Plan:
    """The same plan, sooner in a process that makes no other: a small and easy one does not wait for Numba to load."""
    if algorithm == DEFAULT_ALGORITHM and (len(coflow.flows) + 10) * len(network.links) <= _MOST_INTERPRETED:
        with suppress(CompilerNeededError), interpreted():
            return _plan(network, coflow, algorithm, options, lambda: load_algorithm(algorithm))
    return plan_coflow(network, coflow, algorithm, options)


def _plan(network: Network, coflow: Coflow, algorithm: str, options: Options, prepare: Callable[[], object]) -> Plan:
    """`prepare` does what is not to count as solving."""
    sizes_bytes = coflow.known_sizes_bytes(
        "a plan's routes and rates come from the sizes; give an estimate, or submit the coflow to a controller"
    )
    prepare()
    started = time.perf_counter()
    src, dst = find_ends(network, coflow)
    sent = [number for number, size_bytes in enumerate(sizes_bytes) if size_bytes and src[number] != dst[number]]
    bits = np.array([8.0 * sizes_bytes[number] for number in sent])
    problem = Problem(
        network.arcs, network.available_bps, np.array(src, np.int32)[sent], np.array(dst, np.int32)[sent], bits
    )
    try:
        solution = solve(problem, algorithm, replace(options, node_ids=network.node_ids))
    except NoRouteError as error:
        number = sent[error.flow]
        flow = coflow.flows[number]
        cause = f"no route from {quoted(str(flow.src))} to {quoted(str(flow.dst))} with bandwidth available"
        raise NoRouteError(number, f"{coflow.place_of(number)}: {cause}") from None

    timings = zip(_hops(network, solution.routes), solution.rate_bps.tolist(), solution.finish_s.tolist(), strict=True)
    allotted = dict(zip(sent, timings, strict=True))
    flows = []
    for number, flow in enumerate(coflow.flows):
        (onward, links), rate_bps, finish_s = allotted.get(number, (((), ()), 0.0, 0.0))
        source, target = network.nodes[src[number]].id, network.nodes[dst[number]].id
        path = (source, *onward) if links or source == target else ()
        flows.append(PlannedFlow(source, target, sizes_bytes[number], path, links, rate_bps, finish_s, flow.id))

    full_links = tuple(sorted(set(network.arcs.link_of_channel[list(solution.bottleneck_channels)].tolist())))
    solve_s = time.perf_counter() - started
    return Plan(
        algorithm, solution.cct_s, solution.lower_bound_s, solution.relaxed_cct_s, solve_s, tuple(flows), full_links
    )


def find_ends(network: Network, coflow: Coflow) -> tuple[list[int], list[int]]:
    """The positions of the flows' sources, and of their destinations."""
    src, dst = [], []
    for number, flow in enumerate(coflow.flows):
        place = coflow.place_of(number)
        src.append(network.position_of(flow.src, field_of(place, "src")))
        dst.append(network.position_of(flow.dst, field_of(place, "dst")))
    return src, dst


def _hops(network: Network, routes: Routes) -> list[tuple[tuple[NodeId, ...], tuple[int, ...]]]:
    """For each route, the nodes after its source, and its links."""
    nodes = tuple([network.nodes[head].id for head in network.arcs.head[routes.arcs].tolist()])
    links = tuple(network.arcs.link[routes.arcs].tolist())
    return [(nodes[start:end], links[start:end]) for start, end in pairwise(routes.first.tolist())]
