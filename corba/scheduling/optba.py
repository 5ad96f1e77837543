"""OptBA: the best rates for flows whose routes are fixed."""

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.problem import Problem, Routes
from topology.arcs import Arcs


def optba(problem: Problem, routes: Routes) -> NDArray[np.float64]:
    """Each flow's rate, in bit/s: the least of its shares, when every channel is divided in proportion to size.

    A flow that crosses a channel with nothing available gets 0.
    """
    return problem.bits / along(np.maximum, problem.arcs, routes, drain_s(problem, routes))


def drain_s(problem: Problem, routes: Routes) -> NDArray[np.float64]:
    """How long each channel takes to send the flows that cross it."""
    load_bits = channel_load(problem.arcs, routes, problem.bits)
    with np.errstate(divide="ignore", over="ignore"):
        return np.divide(load_bits, np.maximum(problem.available_bps, 0), out=load_bits, where=load_bits > 0)


def cct_s(problem: Problem, routes: Routes) -> float:
    """When the last flow finishes under OptBA."""
    return float(drain_s(problem, routes).max(initial=0))


def channel_load(arcs: Arcs, routes: Routes, amount_by_flow: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each channel, the sum of the amounts of the flows that cross it."""
    amount_by_hop = np.repeat(amount_by_flow, routes.hops)
    load = np.bincount(arcs.channel[routes.arcs], amount_by_hop, len(arcs.link_of_channel))
    return load.astype(np.float64, copy=False)  # with no flows, bincount gives integers


def along(combine: np.ufunc, arcs: Arcs, routes: Routes, value_by_channel: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each route, its channels' values combined, such as by `np.add`."""
    return combine.reduceat(value_by_channel[arcs.channel[routes.arcs]], routes.first[:-1])
