"""Fitting coflows in before their deadlines. A coflow's flows move in proportion, at speed 1 if it is as if alone."""

from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.deadlines.margin import NO_MARGIN, Margin
from corba.scheduling.kernels.filling import CRUMB
from corba.scheduling.kernels.launching import kernel
from corba.scheduling.problem import Floats

# Of a whole deadline: an end that is no later than this is late only by rounding.
ROUNDING = 1e-10


class Speeds(NamedTuple):
    """By coflow, and for how long they keep every deadline within reach."""

    now: Floats
    holds_s: float


@dataclass(frozen=True, eq=False)
class Deadlines:
    """Coflows, the soonest due first. Each has a row of `busy_s`, with the time that each channel needs for it."""

    busy_s: Floats
    due_s: Floats
    whole_s: Floats  # the deadline as it was given, from the coflow's arrival

    def __len__(self) -> int:
        return len(self.due_s)

    def __getitem__(self, rows: NDArray[np.intp] | NDArray[np.bool_]) -> "Deadlines":
        return Deadlines(self.busy_s[rows], self.due_s[rows], self.whole_s[rows])

    def with_one_more(self, busy_s: Floats, due_s: float) -> "Deadlines":
        at = np.searchsorted(self.due_s, due_s, "right")
        rows = np.insert(self.busy_s, at, busy_s, axis=0)
        return Deadlines(rows, np.insert(self.due_s, at, due_s), np.insert(self.whole_s, at, due_s))

    @cached_property
    def alone_s(self) -> Floats:
        return self.busy_s.max(axis=1, initial=0.0)

    @cached_property
    def latest_s(self) -> Floats:
        return self.due_s + ROUNDING * self.whole_s

    @cached_property
    def _use(self) -> Floats:
        """The part of each channel that each fills at speed 1, less the channels that all together do not overload."""
        use = self.busy_s / self.alone_s[:, None]
        return np.ascontiguousarray(use[:, use.sum(axis=0) > 1])

    def steady(self, margin: Margin = NO_MARGIN) -> Floats:
        """The speeds that end them early by this margin, or as early as can be."""
        return self.alone_s / np.maximum(self.due_s - margin.of(self.whole_s), self.alone_s)

    def can_run_at(self, speeds: Floats) -> bool:
        return bool((speeds @ self._use).max(initial=0.0) <= 1 + ROUNDING / 100)

    def in_turn(self, at_first: Floats | None = None) -> tuple[Speeds, Floats]:
        """Each in turn goes as fast as it can, but until one ends no faster than `at_first`. Also gives their ends."""
        speeds, (ends_s, later) = np.ones(len(self)) if at_first is None else at_first.copy(), np.zeros((2, len(self)))
        _run_in_turn(self._use, self.alone_s.copy(), speeds, later, np.empty(self._use.shape[1]), ends_s)
        return Speeds(speeds, float(ends_s.min(initial=inf))), ends_s

    def by_program(self, part: float) -> Speeds | None:
        """Speeds that send this part of each in time, if there are any. It is exact, and far slower than `in_turn`."""
        from corba.scheduling.deadlines.timetable import roomiest_speeds  # imports HiGHS

        times, speeds = roomiest_speeds(self.busy_s / self.alone_s[:, None], self.alone_s, self.latest_s)
        return Speeds(speeds, float(self.latest_s.min())) if times >= part else None

    def linked_to(self, channels: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Those that use some of the channels, or share one with such a coflow, and so on."""
        uses = self.busy_s > 0
        linked = uses @ channels
        while (more := uses @ (linked @ uses)).sum() > linked.sum():
            linked = more
        return linked

    def within_channels(self) -> NDArray[np.bool_]:
        """Which to keep so that no channel has more to carry by a deadline than it can. The longest there give way."""
        kept = self.alone_s <= self.latest_s
        while (over := (self.busy_s[kept].cumsum(axis=0) > self.latest_s[kept, None])).any():
            row, channel = np.unravel_index(over.argmax(), over.shape)
            rivals = np.flatnonzero(kept)[: row + 1]
            kept[rivals[self.busy_s[rivals, channel].argmax()]] = False
        return kept


@kernel
def _run_in_turn(use: Floats, left_s: Floats, at_first: Floats, later: Floats, free: Floats, ends_s: Floats) -> None:
    """`at_first` comes in as limits, and goes out as the first speeds. `left_s` is the time needed at speed 1."""
    now_s, speeds = 0.0, at_first
    for _ in range(len(left_s)):
        step_s, ending = np.inf, -1
        for c in range(len(free)):
            free[c] = 1.0
        for row in range(len(left_s)):
            if ends_s[row]:
                continue
            for c in range(len(free)):
                if use[row, c] * speeds[row] > free[c]:
                    speeds[row] = free[c] / use[row, c] if free[c] > CRUMB else 0.0
            if speeds[row]:
                for c in range(len(free)):
                    free[c] = max(free[c] - use[row, c] * speeds[row], 0.0)
                if left_s[row] / speeds[row] < step_s:
                    step_s, ending = left_s[row] / speeds[row], row
        ends_s[ending] = now_s = now_s + step_s
        for row in range(len(left_s)):
            left_s[row], later[row] = max(left_s[row] - speeds[row] * step_s, 0.0), 1.0
        speeds = later
