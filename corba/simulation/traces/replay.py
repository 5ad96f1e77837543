"""Running a trace on a network."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from corba.simulation.engine.events import Outcome, Simulation
from corba.simulation.engine.network import Settings
from corba.simulation.traces.model import Trace
from topology.arcs import Arcs
from topology.errors import InputError
from topology.model import Network


def endpoints(network: Network) -> Sequence[int]:
    """The nodes that a trace's ports map to: the hosts, or every node if there are none."""
    return network.hosts or range(len(network.nodes))


@dataclass(frozen=True)
class Variation:
    """How a trace is changed before it is run."""

    load: float = 1.0  # its coflows arrive this many times as fast
    deadlines: float | None = None  # X: each gets a deadline of its time alone times 1 + U X, with U uniform in 0 to 1

    def __post_init__(self) -> None:
        if not 1e-6 <= self.load <= 1e6:
            raise InputError("--load", f"{self.load} is out of range; give a number from 0.000001 to 1000000")
        if self.deadlines is not None and not 0 <= self.deadlines <= 1e6:
            raise InputError("--deadlines", f"{self.deadlines} is out of range; give a number from 0 to 1000000")


def replay(
    trace: Trace,
    network: Network,
    settings: Settings,
    count_local: bool = False,
    watch: Callable[[Simulation], None] | None = None,
    variation: Variation | None = None,
) -> list[Outcome]:
    """Simulate the trace. With `count_local`, a flow from a host to itself goes out to a switch and back."""
    if count_local and not network.hosts:
        raise InputError("--count-local", "the network has no hosts, so there is no port for a local flow to use")
    sender = receiver = _node_of_port(trace, network)
    arcs, variation, node_ids = network.arcs, variation or Variation(), network.node_ids
    if count_local:
        arcs, twin = _with_receiving_twins(arcs)
        receiver, node_ids = twin[sender], (*node_ids, *(f"{node_ids[host]} (in)" for host in network.hosts))
    settings = replace(settings, options=replace(settings.options, node_ids=node_ids))
    arrivals = [
        replace(coflow, arrival_s=coflow.arrival_s / variation.load, src=sender[coflow.src], dst=receiver[coflow.dst])
        for coflow in trace.coflows
    ]
    if variation.deadlines is not None:
        stretch = 1 + np.random.default_rng(settings.options.seed).random(len(arrivals)) * variation.deadlines
        alone_s = [each.alone_s(arcs, network.available_bps, settings.algorithm, settings.options) for each in arrivals]
        arrivals = [replace(a, deadline_s=s) for a, s in zip(arrivals, (stretch * alone_s).tolist(), strict=True)]
    return Simulation(arcs, network.available_bps, settings, arrivals).run(watch)


def cct_statistics(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """The figures by which schedulers are compared. Times are of the admitted coflows, and None if there are none."""
    ran = [(o.cct_s, o.weight, o.alone_s, o.slowdown) for o in outcomes if o.admitted]
    cct_s, weight, alone_s, slowdown = np.array(ran).T if ran else np.full((4, 1), np.nan)
    median_s, p95_s, p99_s = np.percentile(cct_s, [50, 95, 99])
    figures = {
        "mean_cct_s": cct_s.mean(),
        "weighted_mean_cct_s": (cct_s * weight).sum() / weight.sum(),
        "median_cct_s": median_s,
        "p95_cct_s": p95_s,
        "p99_cct_s": p99_s,
        "max_cct_s": cct_s.max(),
        "mean_alone_s": alone_s.mean(),
        "worst_slowdown": slowdown.max(),
    }
    due = [outcome for outcome in outcomes if outcome.deadline_s is not None]
    return {name: float(figure) if ran else None for name, figure in figures.items()} | {
        "refused": len(outcomes) - len(ran),
        "deadlines": len(due),
        "deadlines_admitted": sum(outcome.admitted for outcome in due),
        "deadlines_met": sum(outcome.met_deadline for outcome in due),
    }


def coflow_rows(outcomes: Sequence[Outcome]) -> list[dict[str, object]]:
    """One row for each coflow. It has a weight, or a deadline and whether it was admitted, if any coflow has one."""
    names = ["arrival_s", "cct_s", "alone_s"]
    names += ["weight"] * any(outcome.weight != 1 for outcome in outcomes)
    names += ["deadline_s", "admitted"] * any(outcome.deadline_s is not None for outcome in outcomes)
    return [{"id": o.name, "flows": len(o.finish_s)} | {name: getattr(o, name) for name in names} for o in outcomes]


def _node_of_port(trace: Trace, network: Network) -> NDArray[np.int32]:
    if trace.nodes:
        return np.array([network.position_of(node, place) for node, place in trace.nodes], np.int32)
    if len(ends := endpoints(network)) < 2:
        raise InputError("network", "a trace needs two hosts or more")
    return np.array(ends, np.int32)[trace.host_of_port(len(ends))]


def _with_receiving_twins(arcs: Arcs) -> tuple[Arcs, np.ndarray]:
    """Move the arcs into each host to a new node, its twin, so that a local flow has two ends like any other."""
    hosts = np.flatnonzero(~arcs.forwards)
    twin = np.arange(len(arcs.forwards), dtype=np.int32)
    twin[hosts] = len(twin) + np.arange(len(hosts))
    first = np.pad(arcs.first, (0, len(hosts)), "edge")
    return arcs._replace(first=first, head=twin[arcs.head], forwards=np.pad(arcs.forwards, (0, len(hosts)))), twin
