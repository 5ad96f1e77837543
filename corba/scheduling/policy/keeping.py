"""Keeping promises under any policy: coflows with deadlines get what they need first, and the policy gives the rest."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from corba.scheduling.demand import GUARD_SHARE, PATIENCE_S
from corba.scheduling.policy.allocator import Allocator
from corba.scheduling.policy.batch import Demands, Numbers, Shares
from corba.scheduling.problem import Floats

# A coflow is paced to end this part of its deadline early, and is still hurried while it can end no more than as late.
MARGIN = 0.2
# A promise that would leave no more than this part unsent is short only by rounding.
ROUNDING = 1e-6


class Promised(NamedTuple):
    """The coflows whose deadlines still count, the soonest first."""

    numbers: Numbers
    busy_s: Floats  # a row for each, by channel
    due_s: Floats
    margin_s: Floats

    @classmethod
    def of(cls, allocator: Allocator, demands: Demands) -> "Promised":
        numbers = np.flatnonzero((demands.due_s < inf) & demands.is_routed)
        numbers = numbers[np.argsort(demands.due_s[numbers], kind="stable")]
        busy_s, due_s = allocator.busy_s(demands, numbers), demands.due_s[numbers]
        # Of the whole deadline, since a part of what is left of it would shrink to nothing.
        margin_s = MARGIN * np.maximum(demands.age_s[numbers] + due_s, 0.0)
        alone_s = busy_s.max(axis=1, initial=0.0)
        counts = (alone_s > 0) & (alone_s <= due_s + margin_s)
        return cls(numbers[counts], busy_s[counts], due_s[counts], margin_s[counts])

    def speeds(self, busy_s: Floats) -> tuple[Floats, Floats, float]:
        """For each: its speed, as a part of it a second, and the part that may go unsent. And how long they hold."""
        alone_s = busy_s.max(axis=1, initial=0.0)
        steady = alone_s / np.maximum(self.due_s - self.margin_s, alone_s)
        unsent = (alone_s * (1 - ROUNDING) > self.due_s).astype(np.float64)
        if (steady / alone_s @ busy_s).max(initial=0.0) <= 1:
            return steady / alone_s, unsent, inf
        from corba.scheduling.policy.timetable import Timetable  # imports HiGHS

        table = Timetable(busy_s, np.where(unsent, max(self.due_s.max(), alone_s.max()), self.due_s))
        speeds = table.speeds(steady, unsent)
        while speeds is None and not unsent.all():
            # Of those that cannot all end in time, the one that falls furthest short is given up, and so on.
            short = table.least_unsent(1 - unsent, np.ones(len(unsent)))
            short = (1 - unsent) * (1.0 if short is None else short)
            if short.max() > ROUNDING or (speeds := table.speeds(steady, unsent + short)) is None:
                unsent[np.argmax(short - unsent)] = 1.0
                speeds = table.speeds(steady, unsent)
            else:
                unsent += short
        return (np.zeros(len(steady)) if speeds is None else speeds) / alone_s, unsent, table.first_interval_s


def keeping_promises(rule: Callable[[Allocator, Demands], Shares], allocator: Allocator, demands: Demands) -> Shares:
    """Give the promises their rates, and let `rule` share what is left among all the coflows."""
    demands = routed_for_promises(allocator, demands)
    promised, room = Promised.of(allocator, demands), room_for_promises(allocator, demands)
    per_s, unsent, holds_s = promised.speeds(promised.busy_s / room)
    if (unsent == 1).any() and (room < 1).any():
        per_s, unsent, holds_s = promised.speeds(promised.busy_s)
    by_coflow = np.zeros(len(demands))
    by_coflow[promised.numbers] = per_s
    rate_bps = demands.bits * demands.by_flow(by_coflow)
    rest = rule(allocator.after_promising(demands, rate_bps), demands)
    holds_s, kept = min(holds_s, rest.holds_s), promised.numbers[unsent < 1]
    return Shares(rest.demands, rate_bps + rest.rate_bps, rest.rank, holds_s, promised.numbers, kept)


def routed_for_promises(allocator: Allocator, demands: Demands) -> Demands:
    """Route those that ask. A promise was made on its routes, so it keeps them while they are quick enough."""
    if demands.reroute.any():
        alone_s = allocator.cct_s(demands, np.arange(len(demands)), allocator.available_bps)
        demands = replace(demands, reroute=demands.reroute & ((demands.due_s == inf) | (alone_s > demands.due_s)))
    return replace(allocator.all_routed(demands), reroute=np.zeros(len(demands), np.bool_))


def room_for_promises(allocator: Allocator, demands: Demands) -> Floats:
    """The part of each channel that promises should keep within, so that they starve no coflow without one."""
    has_none = (demands.due_s == inf) | (demands.due_s <= 0)
    overdue = np.flatnonzero((demands.waited_s >= PATIENCE_S) & has_none)
    return np.where(allocator.busy_s(demands, overdue).any(axis=0), 1 - GUARD_SHARE, 1.0)
