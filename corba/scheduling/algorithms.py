"""The algorithms by name, and the one way to run them."""

from collections.abc import Callable
from functools import cache, partial
from pkgutil import resolve_name

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.bounds import lower_bound_s
from corba.scheduling.options import Options
from corba.scheduling.plugins.finding import check_plugin
from corba.scheduling.problem import Problem, Routes, Routing
from topology.arcs import build_arcs
from topology.errors import InputError

# Named rather than imported, so that listing them loads no solver.
ALGORITHMS = {
    "corba-plus": "corba.scheduling.plus:corba_plus",
    "corba": "corba.scheduling.paper:corba",
    "corba-fast": "corba.scheduling.paper:corba_fast",
    "mincct-s": "corba.scheduling.mincct:mincct_s",
    "mincct-m": "corba.scheduling.mincct:mincct_m",
    "mincct-sm": "corba.scheduling.mincct:mincct_sm",
    "ecmp": "corba.scheduling.ecmp:ecmp",
}
DEFAULT_ALGORITHM = "corba-plus"
DEFAULT_OPTIONS = Options()

_KEPT_BITS = 38
_SMALLEST_RATIO = 1e-100


def route(problem: Problem, algorithm: str, options: Options = DEFAULT_OPTIONS) -> Routing:
    """Choose one route for each flow. Raises NoRouteError for the first flow that has none."""
    choose_routes = load_algorithm(algorithm)
    if options.prove and algorithm != "corba-plus":
        raise InputError("prove", f"{algorithm} cannot prove its plans; use corba-plus")
    if len(problem.bits) == 0:
        return Routing(Routes.of([]))
    if algorithm not in ALGORITHMS:
        return choose_routes(problem, options)
    bits, unit_bits = _without_unit(problem.bits)
    available_bps, unit_bps = _without_unit(problem.available_bps)
    src, dst = np.array(problem.src, np.int32), np.array(problem.dst, np.int32)
    routing = choose_routes(Problem(problem.arcs, available_bps, src, dst, bits), options)
    times = (routing.relaxed_cct_s, routing.lower_bound_s)
    return Routing(routing.routes, *(time and time * unit_bits / unit_bps for time in times))


@cache
def warm_up(algorithm: str, solver: str = DEFAULT_OPTIONS.solver) -> None:
    """Import and compile all that planning with an algorithm needs, so that the first real plan is as quick as any."""
    # Three pairs of links in a row. The outer pairs are hard to pack and the middle one is narrow, so every phase runs.
    tail = np.arange(3, dtype=np.int32).repeat(2)
    arcs = build_arcs(np.ones(4, np.bool_), tail, tail + 1, directed=True, duplex=True)
    src, dst = np.zeros(5, np.int32), np.full(5, 3, np.int32)
    problem = Problem(arcs, np.array([2.0, 2, 1, 1, 2, 2]), src, dst, np.array([3.0, 3, 2, 2, 2]))
    load_algorithm(algorithm)
    if algorithm in ALGORITHMS:  # a user's may count on the shape of its own network
        route(problem, algorithm, Options(solver=solver))
    lower_bound_s(problem)


def check_algorithm(algorithm: str) -> None:
    """Raise InputError unless there is an algorithm of this name. A user's own is imported."""
    check_plugin("algorithm", algorithm, ALGORITHMS)


@cache
def load_algorithm(algorithm: str) -> Callable[[Problem, Options], Routing]:
    """Import an algorithm by its name."""
    check_algorithm(algorithm)
    if algorithm in ALGORITHMS:
        return resolve_name(ALGORITHMS[algorithm])
    from corba.scheduling.plugins.routing import route_by_plugin  # imports NetworkX

    return partial(route_by_plugin, algorithm)


def _without_unit(values: NDArray[np.float64]) -> tuple[NDArray[np.float64], float]:
    """Values as fractions of the largest, less their last few bits, so that no tie depends on the unit."""
    unit = float(values.max(initial=0)) or 1.0
    mantissa, exponent = np.frexp(np.maximum(values / unit, _SMALLEST_RATIO))
    return np.ldexp(np.rint(mantissa * 2.0**_KEPT_BITS), exponent - _KEPT_BITS) * (values > 0), unit
