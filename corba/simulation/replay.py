"""Running a trace on a network."""

from collections.abc import Callable, Sequence

import numpy as np

from corba.simulation.events import Arrival, Outcome, Settings, Simulation
from corba.simulation.traces import Trace
from topology.arcs import Arcs
from topology.errors import InputError
from topology.model import Network


def ends_of(network: Network) -> Sequence[int]:
    """The nodes that a trace's ports map to: the hosts, or every node if there are none."""
    return network.hosts or range(len(network.nodes))


def replay(
    trace: Trace,
    network: Network,
    settings: Settings,
    count_local: bool = False,
    watch: Callable[[Simulation], None] | None = None,
) -> list[Outcome]:
    """Simulate the trace. With `count_local`, a flow from a host to itself goes out to a switch and back."""
    ends = ends_of(network)
    if len(ends) < 2:
        raise InputError("network", "a trace needs two hosts or more")
    if count_local and not network.hosts:
        raise InputError("--count-local", "the network has no hosts, so there is no port for a local flow to use")
    sender = receiver = np.array(ends, np.int32)[trace.host_of_port(len(ends))]
    arcs = network.arcs
    if count_local:
        arcs, twin = _with_receiving_twins(arcs)
        receiver = twin[sender]
    arrivals = [
        Arrival(coflow.id, coflow.arrival_s, sender[coflow.src_port], receiver[coflow.dst_port], 8 * coflow.size_bytes)
        for coflow in trace.coflows
    ]
    return Simulation(arcs, network.available_bps, settings).run(arrivals, watch)


def cct_statistics(outcomes: Sequence[Outcome]) -> dict[str, float]:
    """The figures by which schedulers are compared."""
    cct_s = [outcome.cct_s for outcome in outcomes]
    median_s, p95_s, p99_s = np.percentile(cct_s, [50, 95, 99]).tolist()
    return {
        "mean_cct_s": float(np.mean(cct_s)),
        "median_cct_s": median_s,
        "p95_cct_s": p95_s,
        "p99_cct_s": p99_s,
        "max_cct_s": max(cct_s),
        "mean_alone_s": float(np.mean([outcome.alone_s for outcome in outcomes])),
        "worst_slowdown": max(outcome.slowdown for outcome in outcomes),
    }


def coflow_rows(outcomes: Sequence[Outcome]) -> list[dict[str, object]]:
    """One row for each coflow."""
    return [
        {"id": o.name, "flows": len(o.finish_s), "arrival_s": o.arrival_s, "cct_s": o.cct_s, "alone_s": o.alone_s}
        for o in outcomes
    ]


def _with_receiving_twins(arcs: Arcs) -> tuple[Arcs, np.ndarray]:
    """Move the arcs into each host to a new node, its twin, so that a local flow has two ends like any other."""
    hosts = np.flatnonzero(~arcs.forwards)
    twin = np.arange(len(arcs.forwards), dtype=np.int32)
    twin[hosts] = len(twin) + np.arange(len(hosts))
    first = np.pad(arcs.first, (0, len(hosts)), "edge")
    return arcs._replace(first=first, head=twin[arcs.head], forwards=np.pad(arcs.forwards, (0, len(hosts)))), twin
