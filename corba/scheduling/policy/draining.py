"""A coflow that sends at the rates it is given, as the simulator and the forecast both run it."""

from collections.abc import Iterable
from math import inf

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.demand import PATIENCE_S, Demand, Share

# Flows that should end together differ by rounding.
TOGETHER = 1 + 1e-9


class Draining:
    """Its arrays hold only the unfinished flows; `flows` gives their places in the demand that it started as."""

    def __init__(self, start: Demand) -> None:
        self.flows = np.arange(len(start.bits))
        self.src, self.dst, self.bits, self.routes = start.src, start.dst, start.bits, start.routes
        self.algorithm, self.age_s, self.waited_s = start.algorithm, start.age_s, start.waited_s
        self.rate_bps, self.rank, self.paused = np.zeros(len(start.bits)), 0, True
        self.left_s = np.full(len(start.bits), inf)  # at the last rates, from when they were given
        self.elapsed_s = 0.0
        self.finish_s = np.zeros(len(start.bits))  # from the start, for the flows that have ended

    def demand(self, reroute: bool = False) -> Demand:
        return Demand(self.src, self.dst, self.bits, self.algorithm, self.age_s, self.waited_s, self.routes, reroute)

    def accept(self, given: Share) -> None:
        self.routes, self.rate_bps, self.rank = given.routes, given.rate_bps, given.rank
        self.paused = not self.rate_bps.any()
        with np.errstate(divide="ignore"):
            self.left_s = self.bits / self.rate_bps

    def until_event_s(self) -> float:
        """The time until it ends, or falls overdue, at these rates."""
        if self.paused:
            return PATIENCE_S - self.waited_s if self.waited_s < PATIENCE_S else inf
        return float(self.left_s.max())

    def advance(self, step_s: float) -> None:
        """Send for a while. It then needs new rates."""
        if self.paused:
            self.waited_s += step_s
        else:
            self.bits = self.bits - self.rate_bps * step_s
            ended = self.left_s <= step_s * TOGETHER
            if ended.any():
                self.finish_s[self.flows[ended]] = self.elapsed_s + self.left_s[ended]
                self.keep(~ended)
        self.age_s += step_s
        self.elapsed_s += step_s

    def keep(self, kept: NDArray[np.bool_]) -> None:
        """Take the other flows to have ended."""
        self.flows, self.src, self.dst, self.bits = self.flows[kept], self.src[kept], self.dst[kept], self.bits[kept]
        if self.routes is not None and len(self.flows):
            self.routes = self.routes.select(np.flatnonzero(kept))


def until_flow_ends_s(coflows: Iterable[Draining]) -> float:
    """The time until the first flow of any of them ends."""
    return min((float(coflow.left_s.min()) for coflow in coflows if not coflow.paused), default=inf)
