"""Whether a new coflow's deadline can be promised, and if not, which could."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import ceil, floor, inf, log10

import numpy as np

from corba.scheduling.algorithms import DEFAULT_OPTIONS, Options
from corba.scheduling.demand import Demand
from corba.scheduling.policy import check_policy
from corba.scheduling.policy.allocator import Allocator
from corba.scheduling.policy.batch import Demands
from corba.scheduling.policy.keeping import Promised, room_for_promises, routed_for_promises
from corba.scheduling.problem import Floats, Routes
from topology.arcs import Arcs

_EXACTLY = 1 + 1e-12  # lets a coflow fill a channel, despite rounding
_NEAR = 1.01  # the search for the earliest deadline stops within this ratio
_DIGITS = 3


class Promise:
    """The answer to the last of `demands`. It holds on `routes`, which are None only if some flow has no route."""

    def __init__(self, policy: str, allocator: Allocator, demands: Demands) -> None:
        new, due_s = len(demands) - 1, float(demands.due_s[-1])
        demands = routed_for_promises(allocator, replace(demands, due_s=np.append(demands.due_s[:-1], inf)))
        self.routes: Routes | None = demands.routes_of(new) if demands.is_routed[new] else None
        promised, [busy_s] = Promised.of(allocator, demands), allocator.busy_s(demands, np.array([new]))
        room = np.where(busy_s > 0, room_for_promises(allocator, demands), 1.0)
        unsent = promised.speeds(promised.busy_s)[1]
        kept = unsent < 1
        self._others_s = promised.busy_s[kept] * (1 - unsent[kept, None]) / room
        self._others_due_s, self._busy_s = promised.due_s[kept], busy_s / room
        self._alone_s = float(self._busy_s.max(initial=0.0)) if demands.is_routed[new] else inf
        self.is_admitted: bool = self._admits(due_s)

    @cached_property
    def earliest_s(self) -> float:
        """The earliest deadline that would be admitted now, to about 1%; infinite if there is none."""
        if self._alone_s == inf or self._admits(self._alone_s):
            return _rounded_up(self._alone_s)
        refused_s, admitted_s = self._alone_s, self._in_turn_s
        while admitted_s > refused_s * _NEAR:
            due_s = (refused_s * admitted_s) ** 0.5
            refused_s, admitted_s = (refused_s, due_s) if self._admits(due_s) else (due_s, admitted_s)
        return _rounded_up(admitted_s)

    @property
    def _in_turn_s(self) -> float:
        """When it would end if it started after the last deadline."""
        return float(self._others_due_s.max(initial=0.0)) + self._alone_s

    def _admits(self, due_s: float) -> bool:
        if self._alone_s == inf or self._alone_s > due_s * _EXACTLY:
            return False
        if self._alone_s == 0 or due_s >= self._in_turn_s:
            return True
        busy_s, dues_s = np.vstack([self._others_s, self._busy_s]), np.append(self._others_due_s, due_s)
        if (1 / dues_s @ busy_s)[self._busy_s > 0].max() <= _EXACTLY:
            return True
        from corba.scheduling.policy.timetable import Timetable  # imports HiGHS

        nothing = np.zeros(len(dues_s))
        return Timetable(busy_s, dues_s).least_unsent(nothing, nothing) is not None


def promise(
    policy: str,
    arcs: Arcs,
    available_bps: Floats,
    live: Sequence[Demand],
    new: Demand,
    options: Options = DEFAULT_OPTIONS,
) -> Promise:
    """Whether `new` can end within its `due_s`, with every promise to the `live` demands still kept."""
    return promise_batch(policy, arcs, available_bps, Demands.of([*live, new]), options)


def promise_batch(
    policy: str, arcs: Arcs, available_bps: Floats, demands: Demands, options: Options = DEFAULT_OPTIONS
) -> Promise:
    """`promise` for the last of a batch."""
    check_policy(policy)
    available_bps = np.maximum(available_bps, 0.0)
    return Promise(policy, Allocator(arcs, available_bps, options, available_bps), demands)


def _rounded_up(time_s: float) -> float:
    """A time that a message can show in full, so that the figure shown is one that would be admitted."""
    if not 0 < time_s < inf:
        return time_s
    places = _DIGITS - 1 - floor(log10(time_s))
    return round(ceil(time_s * 10.0**places / _EXACTLY**0.5) / 10.0**places, places)
