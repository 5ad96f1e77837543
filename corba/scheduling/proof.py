"""Closing the gap from both sides: negotiation goes on, while an integer program works on ever more of the network."""

import time
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from corba.scheduling.bounds import rounded_up_s
from corba.scheduling.integer_program import TOLERANCE, IntegerProgram
from corba.scheduling.negotiation import FIRM, GENTLE, Negotiation
from corba.scheduling.paper import round_to_widest_paths
from corba.scheduling.problem import Problem
from corba.scheduling.relaxation import Relaxation
from topology.arcs import Arcs

_MOST_VARIABLES = 500_000
_PART_OF_THE_TIME = 0.3  # of what is left, for each program but that of the whole network


def prove(problem: Problem, negotiation: Negotiation, bound_s: float, stop_at: float) -> float:
    """Improve the negotiation's routes until they are proven optimal or the time is up, and return the bound."""
    manners, nodes, kept = cycle([GENTLE, FIRM]), len(problem.arcs.forwards), 1

    def is_open() -> bool:
        return negotiation.cct_s > bound_s * (1 + TOLERANCE) and time.monotonic() < stop_at

    with ThreadPoolExecutor(1) as second_core:
        while is_open() and kept < 2 * nodes:
            is_whole = kept >= nodes
            part = problem if is_whole else merged(problem, negotiation.contested_nodes()[:kept])
            kept *= 2
            if not 0 < len(part.bits) * len(part.arcs.tail) <= _MOST_VARIABLES:
                continue
            program = IntegerProgram(part, bound_s, negotiation.cct_s)
            proven = second_core.submit(program.solve, (stop_at - time.monotonic()) * (is_whole or _PART_OF_THE_TIME))
            try:
                while is_open() and not proven.done():
                    negotiation.run(next(manners), bound_s, stop_at)
            finally:
                program.cancel()
            bound_s = max(bound_s, rounded_up_s(problem, proven.result() * (1 - TOLERANCE / 2)))
            if is_whole and (chosen := program.chosen_arcs()) is not None:
                negotiation.offer(round_to_widest_paths(problem, Relaxation(bound_s, chosen)))
    while is_open():
        negotiation.run(next(manners), bound_s, stop_at)
    return bound_s if negotiation.cct_s > bound_s * (1 + TOLERANCE) else negotiation.cct_s


def merged(problem: Problem, kept: NDArray[np.intp]) -> Problem:
    """An easier problem: nodes that are not kept become one wherever they are linked, and carry any load within it."""
    arcs, nodes = problem.arcs, len(problem.arcs.forwards)
    within = ~np.isin(arcs.tail, kept) & ~np.isin(arcs.head, kept)
    links = coo_array((np.ones(within.sum()), (arcs.tail[within], arcs.head[within])), shape=(nodes, nodes))
    count, group = connected_components(links, directed=False)
    left = np.flatnonzero(~within)
    left = left[np.argsort(group[arcs.tail[left]], kind="stable")]
    tail, head = group[arcs.tail[left]], group[arcs.head[left]]
    first = np.searchsorted(tail, np.arange(count + 1)).astype(np.int32)
    forwards = np.bincount(group, arcs.forwards) > 0
    fewer = Arcs(first, tail, head, arcs.link[left], arcs.channel[left], arcs.link_of_channel, forwards)
    src, dst = group[problem.src], group[problem.dst]
    return Problem(fewer, problem.available_bps, src, dst, problem.bits).select(np.flatnonzero(src != dst))
