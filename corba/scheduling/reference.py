"""CoS-Relax-Cvx as the paper writes it, in CVXPY with ECOS: slow, and the reference for the solver over paths."""

import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from corba.errors import CorbaError
from corba.scheduling.bounds import lower_bound_s
from corba.scheduling.problem import Problem
from corba.scheduling.relaxation import Relaxation
from topology.errors import TooLargeError

MAX_VARIABLES = 100_000  # ECOS needs minutes at this size, and its memory grows faster than the count
_ECOS = {"solver": cp.ECOS, "max_iters": 200}
_CLARABEL = {"solver": cp.CLARABEL}  # the same kind of method, where ECOS is not installed


def relax_over_links(problem: Problem) -> Relaxation:
    """The names are the paper's. p[i, e] is what flow i sends along link e, and negative if it goes the other way."""
    forward, backward = _usable_links(problem)
    arcs, flows, links = problem.arcs, len(problem.bits), len(forward)
    if flows * links > MAX_VARIABLES:
        size = f"{flows:,} flows on {links:,} links need {flows * links:,} variables"
        raise TooLargeError("solver", f"{size}, and ecos is limited to {MAX_VARIABLES:,}; use the solver highs")
    unit_s = lower_bound_s(problem)  # keeps T near 1, and finds any flow that has no route
    V, B = problem.bits, problem.available_bps * unit_s
    two_way = backward >= 0

    T, q, p = cp.Variable(nonneg=True), cp.Variable(flows), cp.Variable((flows, links))
    link_ends = _incidence(arcs.tail[forward], arcs.head[forward], len(arcs.forwards))
    flow_ends = _incidence(problem.src, problem.dst, len(arcs.forwards))
    constraints = [q >= V, p @ link_ends == cp.diag(q) @ flow_ends]  # sources, destinations, and the nodes between
    if not two_way.any():
        constraints += [p >= 0, cp.sum(p, axis=0) <= T * B[arcs.channel[forward]]]
    elif np.array_equal(arcs.channel[forward], arcs.channel[backward]):
        constraints += [cp.sum(cp.abs(p), axis=0) <= T * B[arcs.channel[forward]]]
    else:
        constraints += [cp.sum(cp.pos(p), axis=0) <= T * B[arcs.channel[forward]]]
        constraints += [cp.sum(cp.neg(p), axis=0) <= T * B[arcs.channel[backward]]]
    if (barred := _through_other_hosts(problem, forward)).any():
        constraints += [p[barred] == 0]
    least_T = _solve(cp.Problem(cp.Minimize(T), constraints))

    x = np.asarray(p.value) / np.asarray(q.value)[:, None]
    shares = np.zeros((flows, len(arcs.tail)))
    shares[:, forward], shares[:, backward[two_way]] = x.clip(min=0), (-x[:, two_way]).clip(min=0)
    return Relaxation(least_T * unit_s, csr_array(shares))


def _usable_links(problem: Problem) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """For each link with something available, one of its arcs, and the opposite arc or -1."""
    arcs = problem.arcs
    usable = np.isin(arcs.link, arcs.link[problem.available_bps[arcs.channel] > 0]).nonzero()[0]
    forward = usable[np.unique(arcs.link[usable], return_index=True)[1]]
    last = usable[::-1][np.unique(arcs.link[usable[::-1]], return_index=True)[1]]
    return forward, np.where(last == forward, -1, last)


def _incidence(tail: NDArray[np.int32], head: NDArray[np.int32], nodes: int) -> csr_array:
    """A row for each pair of nodes, with -1 at its tail and 1 at its head."""
    rows = np.tile(np.arange(len(tail)), 2)
    return csr_array((np.repeat([-1.0, 1.0], len(tail)), (rows, np.concatenate([tail, head]))), (len(tail), nodes))


def _through_other_hosts(problem: Problem, forward: NDArray[np.int64]) -> NDArray[np.bool_]:
    """By flow and link: whether the link touches a host that could forward the flow, and must not."""
    ends = np.array([problem.arcs.tail[forward], problem.arcs.head[forward]])
    could_forward = ~problem.arcs.forwards[ends] & (np.bincount(ends.ravel())[ends] > 1)
    foreign = (ends != problem.src[:, None, None]) & (ends != problem.dst[:, None, None])
    return (could_forward & foreign).any(axis=1)


def _solve(program: cp.Problem) -> float:
    with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):  # the status tells of both
        program.solve(**(_ECOS if cp.ECOS in cp.installed_solvers() else _CLARABEL))
    if program.status != cp.OPTIMAL:
        raise CorbaError("ecos found no accurate optimum, as when bandwidths are very unequal; use the solver highs")
    return float(np.asarray(program.value))
