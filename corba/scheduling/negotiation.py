"""Flows negotiate for channels whose prices rise while they stay overloaded."""

import math
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.bounds import meets
from corba.scheduling.greedy import SLACK, typical_bits
from corba.scheduling.kernels.graph import build_graph
from corba.scheduling.kernels.negotiation import Ledger, negotiate
from corba.scheduling.kernels.search import Channels
from corba.scheduling.kernels.table import Flows, Table
from corba.scheduling.optba import cct_s
from corba.scheduling.problem import Floats, Problem, Routes

# Effort is counted in path searches rather than seconds, so that the same seed gives the same plan on any machine.
_LEAST_SEARCHES, _SEARCHES_PER_CHANNEL = 200, 3  # in an attempt, and for each channel that the last one contested
_MOST_ATTEMPTS = 200
_LEAST_EFFORT = 0.05  # what an attempt counts for, however soon it succeeds
_PROGRESS = 0.001
_FIRST_STEP, _LEAST_STEP, _STEP_GROWTH = 0.04, 0.0005, 1.5  # how far below the best CCT the deadline is set
_TOLL_MEMORY, _FINE_MEMORY = 0.9, 0.6
_MOST_FINE_GROWTH = 1e30
_TIER_RATIO, _TIERS = 8.0, 4


@dataclass(frozen=True)
class Manner:
    """How hard overloaded channels push. Prices are in hops."""

    toll_step: float
    fine: float  # for a typical flow, at the start
    patience: int  # attempts without progress


# A detour takes room from others, so where the short paths can carry everything it only gets in the way.
GENTLE = Manner(toll_step=0.03, fine=1.0, patience=2)
FIRM = Manner(toll_step=0.25, fine=4.0, patience=24)


class Negotiation:
    """A series of attempts, each aiming a step below the best CCT so far. `routes` are the best, and take `cct_s`."""

    def __init__(self, problem: Problem, routes: Routes, seed: int) -> None:
        self.routes, self.cct_s = routes, cct_s(problem, routes)
        self._problem, self._keys = problem, np.random.default_rng(seed)
        self._graph, self._table = build_graph(problem.arcs, problem.available_bps), Table.of(problem, routes)
        self._channels, self._weight = Channels.idle(problem.available_bps), _TIER_RATIO ** -_tiers(problem)
        self._step, self._searches = _FIRST_STEP, 2 * _LEAST_SEARCHES

    def run(self, manner: Manner, bound_s: float, stop_at: float) -> None:
        """Go on until the bound is met or progress stops.

        Progress is a lower CCT, or fewer channels that need as long: among equal sizes the CCT moves only in steps.
        """
        ledger = Ledger.of(self._table, manner.toll_step * self._weight)
        self._channels.fine[:] = fine = manner.fine * typical_bits(self._problem) * self._weight
        milestone_s, fewest_slow = self.cct_s, math.inf
        attempts = milestone = 0.0
        while not meets(self.cct_s, bound_s) and attempts < _MOST_ATTEMPTS and time.monotonic() < stop_at:
            attempts += self._attempt(max(bound_s, self.cct_s * (1 - self._step)) * SLACK, ledger, fine)
            slow = int(self._overloaded(self.cct_s * (1 - _PROGRESS)).sum())
            if self.cct_s < milestone_s * (1 - _PROGRESS) or slow < fewest_slow:
                milestone, milestone_s, fewest_slow = attempts, self.cct_s, slow
            # The longer it has gone well, the longer it waits; the less there is left to gain, the sooner it gives up.
            elif attempts - milestone > min(
                max(manner.patience, milestone / 2), (self.cct_s / bound_s - 1) / _PROGRESS
            ):
                break

    def offer(self, routes: Routes) -> None:
        """Keep these routes if they are the best so far."""
        if (reached_s := cct_s(self._problem, routes)) < self.cct_s:
            self.routes, self.cct_s = routes, reached_s

    def contested_nodes(self) -> NDArray[np.intp]:
        """All the nodes, starting with those whose channels have been overloaded most."""
        arcs, turns = self._problem.arcs, (self._channels.toll - 1) / self._weight
        by_node = np.bincount(np.append(arcs.tail, arcs.head), np.tile(turns[arcs.channel], 2), len(arcs.forwards))
        return np.argsort(-by_node, kind="stable")

    def _attempt(self, deadline_s: float, ledger: Ledger, opening_fine: Floats) -> float:
        """Returns the part of an attempt's effort that it took."""
        problem, channels, key = self._problem, self._channels, int(self._keys.integers(1 << 62))
        toll = channels.toll.copy()
        spent = negotiate(
            self._graph, channels, Flows.of(problem), self._table, ledger, deadline_s, self._searches, key
        )
        if not self._overloaded(self.cct_s / SLACK).any():
            self.offer(self._table.routes())
        if spent < self._searches:
            self._step = min(self._step * _STEP_GROWTH, _FIRST_STEP)
            return max(spent / self._searches, _LEAST_EFFORT)
        contested = int(np.count_nonzero(channels.toll > toll))
        self._searches = _LEAST_SEARCHES + min(_SEARCHES_PER_CHANNEL * contested, len(problem.bits))
        self._step = max(self._step / 2, _LEAST_STEP)
        channels.toll[:] = 1 + (channels.toll - 1) * _TOLL_MEMORY
        channels.fine[:] = opening_fine * np.minimum(channels.fine / opening_fine, _MOST_FINE_GROWTH) ** _FINE_MEMORY
        return 1.0

    def _overloaded(self, deadline_s: float) -> NDArray[np.bool_]:
        return self._channels.load_bits > deadline_s * self._channels.available_bps


def _tiers(problem: Problem) -> Floats:
    """For each channel, how many hops lie between it and the nearest place where a flow's end has a choice.

    A flow that moves on an outer tier moves on all those within it, but not the other way round. So the outer tiers
    get the higher prices: they settle first, and the inner ones then settle without upsetting them.
    """
    arcs = problem.arcs
    tier = np.full(len(arcs.forwards), _TIERS)
    ends = np.append(problem.src, problem.dst)
    tier[ends] = np.where(np.diff(arcs.first)[ends] > 1, 0, -1)
    for nearer in range(-1, _TIERS - 1):
        for near, far in ((arcs.tail, arcs.head), (arcs.head, arcs.tail)):
            reached = far[tier[near] == nearer]
            tier[reached] = np.minimum(tier[reached], nearer + 1)
    by_channel = np.zeros(len(problem.available_bps))
    by_channel[arcs.channel] = np.minimum(tier[arcs.tail], tier[arcs.head]).clip(0)
    return by_channel
