"""Coflows that send at the rates they are given, as the simulator and the forecast both run them."""

from copy import copy
from dataclasses import replace
from math import inf

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.sharing.batch import TOGETHER, Demands, Numbers, Shares


class Draining:
    """`demands` holds only what is unfinished. `coflows` and `flows` give the caller's numbers for its parts."""

    def __init__(self, flows: int) -> None:
        self.finish_s = np.zeros(flows)  # from when its coflow was added, for each flow that has ended
        self.demands = Demands.of([])
        self.coflows, self.flows = np.zeros((2, 0), np.intp)
        self.elapsed_s, self.paused = np.zeros(0), np.zeros(0, np.bool_)  # by coflow
        self.rate_bps, self.left_s = np.zeros((2, 0))  # by flow, from when the rates were given
        self._holds_s = inf

    def add(self, demands: Demands, coflows: Numbers, flows: NDArray[np.intp]) -> None:
        """Take on coflows, each with a flow or more. All then need new rates."""
        self.demands = self.demands.followed_by(demands)
        self.coflows, self.flows = np.append(self.coflows, coflows), np.append(self.flows, flows)
        self.elapsed_s = np.append(self.elapsed_s, np.zeros(len(coflows)))
        self.paused = np.append(self.paused, np.ones(len(coflows), np.bool_))

    def part(self, numbers: Numbers) -> "Draining":
        """Some of the coflows, in the order given, with their rates. Their flows' ends go in the same `finish_s`."""
        part = copy(self)
        part.demands, flows = self.demands.select(numbers)
        part.coflows, part.elapsed_s, part.paused = self.coflows[numbers], self.elapsed_s[numbers], self.paused[numbers]
        part.flows, part.rate_bps, part.left_s = self.flows[flows], self.rate_bps[flows], self.left_s[flows]
        return part

    def joined(self, part: "Draining") -> "Draining":
        """With a part that was taken out, in the order of the caller's numbers. All then need new rates."""
        both = copy(self)
        both.add(part.demands, part.coflows, part.flows)
        both.elapsed_s[len(self.coflows) :], both.paused[len(self.coflows) :] = part.elapsed_s, part.paused
        both.rate_bps, both.left_s = np.zeros((2, len(both.flows)))
        return both.part(np.argsort(both.coflows))

    def accept(self, shares: Shares) -> None:
        self.demands = replace(self.demands, routes=shares.demands.routes, is_routed=shares.demands.is_routed)
        self.rate_bps, self._holds_s = shares.rate_bps, shares.holds_s
        self.paused = np.maximum.reduceat(self.rate_bps, self.demands.first[:-1]) == 0
        with np.errstate(divide="ignore"):
            self.left_s = self.demands.bits / self.rate_bps

    def until_event_s(self) -> float:
        """The time until the first coflow ends at these rates, or the policy wants them changed."""
        return float(np.maximum.reduceat(self.left_s, self.demands.first[:-1]).min(initial=self._holds_s))

    def until_flow_ends_s(self) -> float:
        return float(self.left_s.min(initial=inf))

    def advance(self, step_s: float) -> Numbers:
        """Send for a while, and return the coflows that end. The others then need new rates."""
        demands, coflows = self.demands, self.coflows
        ended = np.flatnonzero(self.left_s <= step_s * TOGETHER)
        elapsed_s = self.elapsed_s[np.searchsorted(demands.first, ended, "right") - 1]
        self.finish_s[self.flows[ended]] = elapsed_s + self.left_s[ended]
        self.elapsed_s += step_s
        sent_bits = self.rate_bps * np.minimum(self.left_s, step_s)
        self.demands = replace(
            demands,
            bits=demands.bits - sent_bits,
            age_s=demands.age_s + step_s,
            waited_s=demands.waited_s + step_s * self.paused,
            due_s=demands.due_s - step_s,
            sent_bits=demands.sent_bits + np.add.reduceat(sent_bits, demands.first[:-1]),
        )
        if len(ended) == 0:
            return ended
        self.demands, stays = self.demands.without(ended)
        self.flows = np.delete(self.flows, ended)
        self.coflows, self.elapsed_s, self.paused = coflows[stays], self.elapsed_s[stays], self.paused[stays]
        return coflows[~stays]
