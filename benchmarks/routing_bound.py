"""A mean CCT that no routing and no schedule can beat, on a network whose hosts have one link each.

What leaves or enters a host or a rack must cross its links. Pooled, those are one machine, on which sending the
shortest remainder first gives the least sum of times. Any coflow may instead be counted at its time alone.
"""

import heapq
from math import inf

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.problem import Floats
from corba.simulation.traces.model import Trace
from topology.model import Network


def least_mean_cct_s(trace: Trace, network: Network) -> float:
    coflows = sorted(trace.coflows, key=lambda coflow: coflow.arrival_s)
    arrival_s = np.array([coflow.arrival_s for coflow in coflows])
    arcs, itself, hosts = network.arcs, np.arange(len(network.nodes)), np.array(network.hosts)
    rack = itself.copy()
    rack[hosts] = arcs.head[arcs.first[hosts]]
    busy_s = np.hstack([_times_s(Trace(trace.ports, tuple(coflows)), network, group) for group in (itself, rack)])
    alone_s = busy_s.max(axis=1)
    there_s = max(busy_s.T, key=lambda column: _least_sum_s(arrival_s, column))
    queues, best_s = np.ones(len(coflows), np.bool_), _least_sum_s(arrival_s, there_s)
    for coflow in np.argsort(alone_s):
        queues[coflow] = False
        sum_s = _least_sum_s(arrival_s[queues], there_s[queues]) + alone_s[~queues].sum()
        queues[coflow], best_s = sum_s <= best_s, max(sum_s, best_s)
    return best_s / len(coflows)


def _times_s(trace: Trace, network: Network, group_of_node: NDArray[np.intp]) -> Floats:
    """For each coflow, the time that each group of nodes needs to send its part out, and then each to receive."""
    arcs, hosts = network.arcs, np.array(network.hosts)
    groups, group_of_host = np.unique(group_of_node[hosts], return_inverse=True)
    group_of_port = group_of_host[trace.host_of_port(len(hosts))]
    tail, head = group_of_node[arcs.tail], group_of_node[arcs.head]
    outer_bps = network.available_bps[arcs.channel] * (tail != head)
    width_bps = np.concatenate([np.bincount(end, outer_bps)[groups] for end in (tail, head)])
    rows = []
    for coflow in trace.coflows:
        src, dst = group_of_port[coflow.src], group_of_port[coflow.dst]
        bits = coflow.bits * (src != dst)
        rows.append(np.concatenate([np.bincount(end, bits, len(groups)) for end in (src, dst)]) / width_bps)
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
