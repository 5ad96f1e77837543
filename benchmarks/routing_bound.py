"""A mean CCT that no routing and no schedule can beat, on a network whose hosts have one link each.

What leaves a rack must cross its uplinks, and what enters it its downlinks. Pooled, each is one machine, on which
sending the shortest remainder first gives the least sum of times. Any coflow may instead be counted at its time alone.
"""

import heapq
from math import inf

import numpy as np

from corba.scheduling.problem import Floats
from corba.simulation.traces import Trace
from topology.model import Network


def least_mean_cct_s(trace: Trace, network: Network) -> float:
    coflows = sorted(trace.coflows, key=lambda coflow: coflow.arrival_s)
    arrival_s = np.array([coflow.arrival_s for coflow in coflows])
    busy_s = _rack_times_s(Trace(trace.ports, tuple(coflows)), network)
    alone_s = busy_s.max(axis=1)
    there_s = max(busy_s.T, key=lambda column: _least_sum_s(arrival_s, column))
    queues, best_s = np.ones(len(coflows), np.bool_), _least_sum_s(arrival_s, there_s)
    for coflow in np.argsort(alone_s):
        queues[coflow] = False
        sum_s = _least_sum_s(arrival_s[queues], there_s[queues]) + alone_s[~queues].sum()
        queues[coflow], best_s = sum_s <= best_s, max(sum_s, best_s)
    return best_s / len(coflows)


def _rack_times_s(trace: Trace, network: Network) -> Floats:
    """For each coflow, the time that each rack needs to send its part, and then each to receive."""
    arcs, hosts = network.arcs, np.array(network.hosts)
    racks, rack_of_host = np.unique(arcs.head[arcs.first[hosts]], return_inverse=True)
    rack_of_port = rack_of_host[trace.host_of_port(len(hosts))]
    inner_bps = network.available_bps[arcs.channel] * (arcs.forwards[arcs.tail] & arcs.forwards[arcs.head])
    width_bps = np.concatenate([np.bincount(end, inner_bps)[racks] for end in (arcs.tail, arcs.head)])
    rows = []
    for coflow in trace.coflows:
        src, dst = rack_of_port[coflow.src_port], rack_of_port[coflow.dst_port]
        bits = 8 * coflow.size_bytes * (src != dst)
        rows.append(np.concatenate([np.bincount(end, bits, len(racks)) for end in (src, dst)]) / width_bps)
    return np.array(rows)


def _least_sum_s(arrival_s: Floats, needed_s: Floats) -> float:
    """The sum of the times from arrival to end on one machine, with the shortest remainder first."""
    waiting: list[tuple[float, float]] = []
    now_s = sum_s = 0.0
    for next_s, needs_s in [*zip(arrival_s.tolist(), needed_s.tolist(), strict=True), (inf, 0.0)]:
        while waiting and now_s + waiting[0][0] <= next_s:
            left_s, arrived_s = heapq.heappop(waiting)
            now_s += left_s
            sum_s += now_s - arrived_s
        if waiting:
            waiting[0] = waiting[0][0] - (next_s - now_s), waiting[0][1]
        now_s = next_s
        heapq.heappush(waiting, (needs_s, next_s))
    return sum_s
