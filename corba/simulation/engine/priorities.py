"""The rates that flows reach when a few priority classes carry the policy's order, and nothing sets a rate."""

from dataclasses import replace
from numbers import Integral

import numpy as np

from corba.scheduling.kernels.filling import Hops, Turns, fill_in_turn
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.allocator import Allocator
from corba.scheduling.sharing.batch import Demands, Numbers, Shares
from corba.scheduling.sharing.classes import classes_of
from topology.arcs import Arcs
from topology.errors import InputError

# Queues hand on an ended flow's bandwidth at once, but a sharing for each flow would take too long on a large trace.
# So it may lie idle for this part of the least time that any coflow still needs.
_LAG_PART = 0.01


def check_classes(count: object) -> None:
    """Raise InputError unless `count` is a number of classes, or None for ideal rates."""
    if count is not None and (isinstance(count, bool) or not isinstance(count, Integral) or int(count) < 1):
        mend = "give a whole number from 1 up, or leave it out for ideal rates"
        raise InputError("classes", f"{count!r} is not a number of priority classes; {mend}")


def by_classes(allocator: Allocator, ideal: Shares, count: int) -> tuple[Shares, float]:
    """The same routes and order at the rates that `count` classes give, and how long freed bandwidth may lie idle."""
    demands = ideal.demands
    loads = allocator.loads(demands, np.arange(len(demands)))
    # The controller also passes the classes that are held. That changes their numbers, but not which rival goes first.
    classes = classes_of(loads, ideal.rank.astype(np.float64), min(count, len(demands)))
    rate_bps = _in_strict_priority(allocator.arcs, allocator.available_bps, demands, classes)
    lag_s = _LAG_PART * float(loads.alone_s.min(initial=np.inf))
    # The policy timed its next change by its own rates. At lower ones, that time would draw ever nearer and not come.
    return replace(ideal, rate_bps=rate_bps, holds_s=max(ideal.holds_s, lag_s)), lag_s


def _in_strict_priority(arcs: Arcs, available_bps: Floats, demands: Demands, classes: Numbers) -> Floats:
    """Each class in turn takes what those before it leave. Its flows share max-min, whatever their coflow or size."""
    order = np.argsort(classes, kind="stable")
    queued, flows = demands.select(order)
    starts = np.unique(classes[order], return_index=True)[1]
    first = queued.first[np.append(starts, len(order))].view(np.uint64)
    turns = Turns(Hops.of(arcs, queued.routes), np.ones(len(flows)), first, np.arange(len(starts)))
    rate_bps = np.empty(len(flows))
    rate_bps[flows] = fill_in_turn(turns, available_bps.copy())
    return rate_bps
