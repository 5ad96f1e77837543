"""Policies that are plain functions of the coflows: our simplest, and users' own. Every result is checked."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import islice
from math import inf
from numbers import Real
from typing import Any

import numpy as np

from corba.scheduling.optba import along, channel_load
from corba.scheduling.plugins.calling import BadResultError, call
from corba.scheduling.plugins.finding import find
from corba.scheduling.policy.views import CoflowView, Views
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.allocator import Allocator
from corba.scheduling.sharing.batch import Demands, Numbers, Shares
from topology.text.places import quoted
from topology.units import format_rate

# We cannot know when a user's order would change. So it is asked for again once some coflow has sent this part more,
# or at first this part of what it has left.
_MORE_SENT, _FIRST_SENT = 0.2, 0.02
_ROUNDING = 1e-6


def fifo(coflows: list[CoflowView]) -> list[CoflowView]:
    """The oldest first."""
    return sorted(coflows, key=lambda coflow: -coflow.age_s)


def varys(coflows: list[CoflowView]) -> list[CoflowView]:
    """The smallest remaining bottleneck first."""
    return sorted(coflows, key=lambda coflow: (coflow.alone_s, -coflow.age_s))


def by_our_own(function: Callable[..., Any], allocator: Allocator, demands: Demands) -> Shares:
    """Share by an order that changes only when a coflow or a flow comes or goes."""
    views = Views(allocator, allocator.all_routed(demands))
    order = _order(views, function(list(views.coflows)))
    return Shares(views.demands, _rates_in_order(views, order), np.argsort(order))


def by_a_users(name: str, allocator: Allocator, demands: Demands) -> Shares:
    """Raises PluginError."""
    function, views = find("policy", name), Views(allocator, allocator.all_routed(demands))
    demands = views.demands
    if not len(demands):
        return Shares(demands, np.zeros(0), np.zeros(0, np.intp))
    _ = views.coflows[0].alone_s  # so that loading a kernel is not counted as the function's time
    order, rate_bps = call("policy", name, partial(_ask, function, views))
    if rate_bps is None:
        rate_bps = _rates_in_order(views, order)
    step_bits = np.maximum(_MORE_SENT * demands.sent_bits, _FIRST_SENT * demands.by_coflow(demands.bits))
    with np.errstate(divide="ignore"):
        stale_s = (step_bits / demands.by_coflow(rate_bps)).min() if len(demands) > 1 else inf
    return Shares(demands, rate_bps, np.argsort(order), stale_s=float(stale_s))


def _ask(function: Callable[..., Any], views: Views) -> tuple[Numbers, Floats | None]:
    coflows = list(views.coflows)
    result = function(coflows, views.free_bps) if _takes_links(function) else function(coflows)
    return _rates(views, result) if isinstance(result, Mapping) else (_order(views, result), None)


def _takes_links(function: Callable[..., Any]) -> bool:
    second = [*inspect.signature(function).parameters.values()][1:2]
    return any(p.kind <= p.POSITIONAL_OR_KEYWORD and (p.default is p.empty or p.name == "links") for p in second)


def _rates_in_order(views: Views, order: Numbers) -> Floats:
    """Each coflow in turn gets the least that ends it soonest; then, in the same order, whatever is left."""
    allocator, free_bps = views.allocator, views.allocator.unpromised_bps.copy()
    return allocator.take_least(views.demands, order, free_bps) + allocator.take(views.demands, order, free_bps)


def _order(views: Views, result: object) -> Numbers:
    if not isinstance(result, Iterable) or isinstance(result, str | set | frozenset):
        shown = "nothing" if result is None else "a set" if isinstance(result, set | frozenset) else quoted(result)
        raise BadResultError(f"returned {shown}; return the coflows in a list, the first to be served first")
    given = list(islice(result, len(views.coflows) + 1))
    numbers = list(map(views.number_of, given))
    if None in numbers:
        stranger = given[numbers.index(None)]
        shown = "a coflow of an earlier call" if isinstance(stranger, CoflowView) else quoted(stranger)
        raise BadResultError(f"has {shown} in its order, which must hold the coflows that it was given")
    order = np.array(numbers, np.intp)
    counts, names = np.bincount(order, minlength=len(views.coflows)), views.demands.name
    if (counts > 1).any():
        raise BadResultError(f"has coflow {quoted(names[counts.argmax()])} twice in its order")
    if not counts.all():
        raise BadResultError(f"left coflow {quoted(names[counts.argmin()])} out of its order; to hold one, put it last")
    return order


def _rates(views: Views, result: Mapping[object, object]) -> tuple[Numbers, Floats]:
    """The rates, and the order in which they name the coflows, which is what priority classes carry."""
    demands, number_of = views.demands, {id(flow): number for number, flow in enumerate(views.flows)}
    rate_bps, place = np.zeros(len(demands.bits)), np.full(len(demands.bits), len(result))
    least_bps = -_ROUNDING * views.allocator.available_bps.max()
    for position, (flow, rate) in enumerate(result.items()):
        if (number := number_of.get(id(flow))) is None:
            shown = "a coflow" if isinstance(flow, CoflowView) else quoted(flow)
            raise BadResultError(f"gave a rate to {shown}; the keys must be from the flows of this call's coflows")
        if not (isinstance(rate, Real) and least_bps <= float(rate) < inf):
            ends = views.flows[number]
            raise BadResultError(f"gave the flow from {ends.src} to {ends.dst} {quoted(rate)}, which is not a rate")
        rate_bps[number], place[number] = (rate, position) if float(rate) > 0 else (0.0, len(result))
    rate_bps[demands.routes.hops == 0] = 0.0
    allocator = views.allocator
    load_bps, free_bps = channel_load(allocator.arcs, demands.routes, rate_bps), allocator.unpromised_bps
    if (excess_bps := load_bps - free_bps - _ROUNDING * allocator.available_bps).max(initial=0.0) > 0:
        worst = int(excess_bps.argmax())
        rates = f"{format_rate(load_bps[worst])}, and it has {format_rate(free_bps[worst])}"
        raise BadResultError(f"overloaded the link {views.links[worst]}: its rates there add up to {rates}")
    if not (rate_bps.any() or allocator.taken.any()):
        _check_nothing_could_move(views)
    return np.argsort(-demands.most_by_coflow(-place), kind="stable"), rate_bps


def _check_nothing_could_move(views: Views) -> None:
    """A simulation would never end."""
    allocator, routes = views.allocator, views.demands.routes
    routes = routes.select(np.flatnonzero(routes.hops))
    if len(routes) and along(np.minimum, allocator.arcs, routes, allocator.unpromised_bps).any():
        raise BadResultError("gave no flow a rate, though some could send")
