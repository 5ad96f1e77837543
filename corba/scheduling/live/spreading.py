"""Coflows on a network whose own hashing routes them. Each flow is planned as parts, one on each of its paths."""

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.optba import drain_s
from corba.scheduling.problem import Floats, Problem, Routes, Routing
from corba.scheduling.solution import Solution, solution_on

_DEVIATIONS = 3  # of a channel's load from its mean, which hashing seldom passes


def solution_on_spread(problem: Problem, routes: Routes, started_s: float) -> Solution:
    """Its bound is the time that its busiest host needs with all its links."""
    arcs, bound_s = problem.arcs, 0.0
    for ends, arc_ends in (problem.src, arcs.tail), (problem.dst, arcs.head):
        width_bps = np.bincount(arc_ends, problem.available_bps[arcs.channel], len(arcs.forwards))[ends]
        bound_s = (np.bincount(ends, problem.bits)[ends] / width_bps).max(initial=bound_s)
    return solution_on(problem, Routing(routes, lower_bound_s=float(bound_s)), started_s)


def bad_luck(problem: Problem, routes: Routes, flow_of_part: NDArray[np.intp], shares: Floats) -> float:
    """How many times as long as on the even spread the coflow may take, since each flow takes only one path."""
    channels = len(problem.available_bps)
    places = flow_of_part.repeat(routes.hops) * channels + problem.arcs.channel[routes.arcs]
    places, first, place_of_hop = np.unique(places, return_index=True, return_inverse=True)
    chance, bits = np.bincount(place_of_hop, shares.repeat(routes.hops)), (problem.bits / shares).repeat(routes.hops)
    mean, variance, most = (
        np.bincount(places % channels, each, channels)
        for each in (chance * bits[first], (chance * (1 - chance)).clip(0) * bits[first] ** 2, bits[first])
    )
    load_bits = np.minimum(mean + _DEVIATIONS * np.sqrt(variance), most)
    longest_s = np.divide(load_bits, problem.available_bps, out=load_bits, where=load_bits > 0).max()
    return float(longest_s / drain_s(problem, routes).max())
