"""Whether a new coflow's deadline can be promised, and if not, which could."""

from dataclasses import replace
from functools import cached_property
from math import ceil, floor, inf, log10

import numpy as np

from corba.scheduling.deadlines.keeping import fit_together, promised, room_for_promises, routed_for_promises
from corba.scheduling.kernels.filling import CRUMB
from corba.scheduling.problem import Routes
from corba.scheduling.sharing.allocator import Allocator
from corba.scheduling.sharing.batch import TOGETHER, Demands

_EXACTLY = 1 + 1e-12  # lets a coflow fill a channel, despite rounding
_DIGITS = 3
# Among this many promises or more, a newcomer that is larger than most would use up what several later ones need.
CROWD = 3
_MOST_TO_SOLVE = 8  # promises; with more, the linear program is too slow to try on every refusal


class Promise:
    """The answer to the last of `demands`. It holds on `routes`, which are None only if some flow has no route.

    With `only_steady`, every promise must fit at one rate from start to end.
    """

    def __init__(self, allocator: Allocator, demands: Demands, *, only_steady: bool) -> None:
        new, due_s = len(demands) - 1, float(demands.due_s[-1])
        demands = replace(routed_for_promises(allocator, demands), due_s=np.append(demands.due_s[:-1], inf))
        self.routes: Routes | None = demands.routes_of(new) if demands.is_routed[new] else None
        [busy_s] = allocator.loads(demands, np.array([new])).table()
        room, others = np.where(busy_s > 0, room_for_promises(allocator, demands), 1.0), promised(allocator, demands)[1]
        others = others[fit_together(others)[0]]
        others = others[others.linked_to(busy_s > 0)]
        self._others, self._busy_s = replace(others, busy_s=others.busy_s / room), busy_s / room
        self._alone_s = float(self._busy_s.max(initial=0.0)) if demands.is_routed[new] else inf
        self._in_turn_s = float(others.due_s.max(initial=0.0)) + self._alone_s  # if it started after the last deadline
        rivals_s = others.busy_s[others.busy_s[:, busy_s > 0].any(axis=1)].sum(axis=1)
        self._crowds_out = len(rivals_s) >= CROWD and busy_s.sum() > np.median(rivals_s) * TOGETHER
        self._only_steady = only_steady
        self.is_admitted: bool = self._admits(due_s)

    @cached_property
    def earliest_s(self) -> float:
        """The earliest deadline that would be admitted now, to three digits; infinite if there is none."""
        refused_s, admitted_s = _rounded_up(self._alone_s), _rounded_up(self._in_turn_s)
        if refused_s == inf or self._admits(refused_s):
            return refused_s
        if self._only_steady:
            others, used = self._others, self._busy_s > 0
            free = 1 - others.steady() / others.alone_s @ others.busy_s[:, used]
            return _rounded_up(float((self._busy_s[used] / free).max())) if free.min() > CRUMB else inf
        while refused_s < (due_s := float(f"{(refused_s * admitted_s) ** 0.5:.{_DIGITS}g}")) < admitted_s:
            refused_s, admitted_s = (refused_s, due_s) if self._admits(due_s) else (due_s, admitted_s)
        return admitted_s

    def _admits(self, due_s: float) -> bool:
        if self._alone_s == inf or self._alone_s > due_s * _EXACTLY:
            return False
        if self._alone_s == 0 or due_s == inf or (due_s * _EXACTLY >= self._in_turn_s and not self._only_steady):
            return True
        due = self._others.with_one_more(self._busy_s, due_s)
        is_steady = (due.steady() / due.alone_s @ due.busy_s)[self._busy_s > 0].max() <= _EXACTLY
        if not is_steady and (self._only_steady or self._crowds_out):
            return False
        # Half of the allowance for rounding is kept for the sharings to come.
        due = replace(due, whole_s=due.whole_s / 2)
        if due.can_run_at(due.steady()) or (due.in_turn()[1] <= due.latest_s).all():
            return True
        return len(due) <= _MOST_TO_SOLVE and bool(due.within_channels().all()) and due.by_program(1.0) is not None


def _rounded_up(time_s: float) -> float:
    """A time that a message can show in full, so that the figure shown is one that would be admitted."""
    if not 0 < time_s < inf:
        return time_s
    places = _DIGITS - 1 - floor(log10(time_s))
    return round(ceil(time_s * 10.0**places / _EXACTLY**0.5) / 10.0**places, places)
