"""Keeping promises under any policy: coflows with deadlines get what they need first, and the policy gives the rest."""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.deadlines.fitting import ROUNDING, Deadlines, Speeds
from corba.scheduling.deadlines.margin import NO_MARGIN, Margin
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.allocator import Allocator
from corba.scheduling.sharing.batch import Demands, Numbers, Shares
from corba.scheduling.sharing.demand import GUARD_SHARE

# A promise that is lost still comes first while it can end no more than this part of its deadline late.
GRACE = 0.2
_ALL_BUT_ROUNDING = 1 - 1e-7

Rule = Callable[[Allocator, Demands], Shares]


def keeping_promises(rule: Rule, margin: Margin, allocator: Allocator, demands: Demands) -> Shares:
    """Give the promises their rates, and let `rule` share what is left among all the coflows."""
    demands = routed_for_promises(allocator, demands)
    (numbers, due), room = promised(allocator, demands), room_for_promises(allocator, demands)
    modest = replace(due, busy_s=due.busy_s / room)
    kept, speeds = fit_together(modest, margin)
    if not kept.all() and (room < 1).any():
        modest, (kept, speeds) = due, fit_together(due, margin)
    parts_per_s = np.zeros(len(demands))
    parts_per_s[numbers[kept]] = speeds.now / modest.alone_s[kept]
    rate_bps = demands.bits * demands.by_flow(parts_per_s)
    if not kept.all():
        rate_bps += allocator.take(demands, numbers[~kept], allocator.after(demands, rate_bps).unpromised_bps)
    rest = rule(allocator.after(demands, rate_bps), demands)
    holds_s, first = min(speeds.holds_s, rest.holds_s), np.append(numbers[kept], numbers[~kept])
    return Shares(rest.demands, rate_bps + rest.rate_bps, rest.rank, holds_s, first, numbers[kept], rest.stale_s)


def routed_for_promises(allocator: Allocator, demands: Demands) -> Demands:
    """Route those that ask. A promise was made on its routes, so it keeps them while they are quick enough."""
    if demands.reroute.any():
        is_free = (demands.due_s == inf) | (allocator.alone_s(demands) > demands.due_s * (1 + ROUNDING))
        demands = replace(demands, reroute=demands.reroute & is_free)
    return replace(allocator.all_routed(demands), reroute=np.zeros(len(demands), np.bool_))


def promised(allocator: Allocator, demands: Demands) -> tuple[Numbers, Deadlines]:
    """The coflows whose deadlines still count, the soonest first."""
    numbers = np.flatnonzero((demands.due_s < inf) & demands.is_routed)
    numbers = numbers[np.argsort(demands.due_s[numbers], kind="stable")]
    whole_s = np.maximum(demands.age_s + demands.due_s, 0.0)[numbers]
    due = Deadlines(allocator.loads(demands, numbers).table(), demands.due_s[numbers], whole_s)
    counts = (due.alone_s > 0) & (due.alone_s <= due.due_s + GRACE * whole_s)
    return numbers[counts], due[counts]


def room_for_promises(allocator: Allocator, demands: Demands) -> Floats:
    """The part of each channel that promises should keep within, so that they starve no coflow that has none."""
    room, has_none = np.ones(len(allocator.available_bps)), (demands.due_s == inf) | (demands.due_s <= 0)
    if (has_none & (demands.waited_s > 0)).any():
        overdue = np.flatnonzero(has_none & (demands.until_overdue_s(allocator.alone_s(demands)) == 0))
        room[allocator.loads(demands, overdue).channel] -= GUARD_SHARE
    return room


def fit_together(due: Deadlines, margin: Margin = NO_MARGIN) -> tuple[NDArray[np.bool_], Speeds]:
    """Which promises can be kept together, and their speeds. The ways to find those are tried from the gentlest."""
    kept, may_solve = due.within_channels(), True
    while True:
        trying = due[kept]
        if trying.can_run_at(steady := trying.steady(margin)):
            return kept, Speeds(steady, inf)
        # One that steady speeds would hold up is hurried, and so are all before it.
        held_up = np.flatnonzero(trying.in_turn(steady)[1] > trying.alone_s / steady * (1 + ROUNDING))
        steady[: held_up.max(initial=-1) + 1] = 1.0
        for at_first in steady, None:
            speeds, ends_s = trying.in_turn(at_first)
            if not (is_late := ends_s > trying.latest_s).any():
                return kept, speeds
        if may_solve and (solved := trying.by_program(_ALL_BUT_ROUNDING)):
            return kept, solved
        kept[np.flatnonzero(kept)[is_late.argmax()]] = may_solve = False
