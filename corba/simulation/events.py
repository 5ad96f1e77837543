"""The event loop. Flows keep their rates between events, and at each event the policy shares the network anew."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf
from time import process_time
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from corba.scheduling import optba
from corba.scheduling.algorithms import DEFAULT_ALGORITHM, DEFAULT_OPTIONS, Options, check_algorithm, route
from corba.scheduling.demand import PATIENCE_S, Demand, Share
from corba.scheduling.policy import DEFAULT_POLICY, check_policy, share
from corba.scheduling.problem import Floats, NoRouteError, Problem, Routes
from topology.arcs import Arcs
from topology.errors import InputError

# Flows that should end together differ by rounding.
TOGETHER = 1 + 1e-9


@dataclass(frozen=True)
class Settings:
    """How the simulated controller is set up."""

    policy: str = DEFAULT_POLICY
    algorithm: str = DEFAULT_ALGORITHM
    options: Options = DEFAULT_OPTIONS
    interval_s: float = 1.0  # the least time between two sharings, unless a coflow arrives, ends or falls overdue

    def __post_init__(self) -> None:
        check_policy(self.policy)
        check_algorithm(self.algorithm)
        if not 0 <= self.interval_s < inf:
            raise InputError("interval", f"{self.interval_s} is not a duration; give 0 seconds or more")


@dataclass(frozen=True, eq=False)
class Arrival:
    """A coflow's flows, between node positions. One of less than a bit, or from a node to itself, is done at once."""

    name: str
    arrival_s: float
    src: NDArray[np.int32]
    dst: NDArray[np.int32]
    bits: Floats


@dataclass(frozen=True, eq=False)
class Outcome:
    """What became of one coflow. Times count from its arrival."""

    name: str
    arrival_s: float
    cct_s: float
    alone_s: float  # its CCT on its first routes, had it the network to itself
    finish_s: Floats  # by flow

    @property
    def slowdown(self) -> float:
        return self.cct_s / self.alone_s if self.alone_s else 1.0


class Background(Protocol):
    """Traffic that comes and goes outside the scheduler's control."""

    def available_at(self, time_s: float, reserved_bps: Floats) -> Floats:
        """Run up to `time_s` beside coflows that hold `reserved_bps`; return what it leaves of each channel."""


class LiveCoflow:
    """A coflow under way. Its arrays hold only the unfinished flows; `flows` gives their places in the arrival."""

    def __init__(self, arrival: Arrival) -> None:
        self.arrival = arrival
        self.flows = np.flatnonzero((arrival.bits >= 1) & (arrival.src != arrival.dst))
        self.src, self.dst, self.bits = arrival.src[self.flows], arrival.dst[self.flows], arrival.bits[self.flows]
        self.routes: Routes | None = None
        self.rate_bps = np.zeros(len(self.flows))
        self.paused = True
        self.left_s = np.full(len(self.flows), inf)
        self.finish_s = np.zeros(len(arrival.bits))
        self.age_s = self.waited_s = self.alone_s = 0.0

    def demand(self, algorithm: str, reroute: bool) -> Demand:
        return Demand(self.src, self.dst, self.bits, algorithm, self.age_s, self.waited_s, self.routes, reroute)

    def accept(self, given: Share) -> None:
        self.routes, self.rate_bps = given.routes, given.rate_bps
        self.paused = not self.rate_bps.any()
        with np.errstate(divide="ignore"):
            self.left_s = self.bits / self.rate_bps

    def until_event_s(self) -> float:
        """The time until it ends, or falls overdue, at today's rates."""
        if self.paused:
            return PATIENCE_S - self.waited_s if self.waited_s < PATIENCE_S else inf
        return float(self.left_s.max())

    def advance(self, step_s: float) -> None:
        if self.paused:
            self.waited_s += step_s
        else:
            self.bits = self.bits - self.rate_bps * step_s
            ended = self.left_s <= step_s * TOGETHER
            if ended.any():
                self.finish_s[self.flows[ended]] = self.age_s + self.left_s[ended]
                self._keep(~ended)
        self.age_s += step_s

    def outcome(self) -> Outcome:
        cct_s = float(self.finish_s.max(initial=0.0))
        return Outcome(self.arrival.name, self.arrival.arrival_s, cct_s, self.alone_s, self.finish_s)

    def _keep(self, kept: NDArray[np.bool_]) -> None:
        assert self.routes is not None
        self.flows, self.src, self.dst, self.bits = self.flows[kept], self.src[kept], self.dst[kept], self.bits[kept]
        self.routes = self.routes.select(np.flatnonzero(kept))


class Simulation:
    """One run. `watch`, if given to `run`, sees it after each sharing."""

    def __init__(
        self, arcs: Arcs, available_bps: Floats, settings: Settings, background: Background | None = None
    ) -> None:
        self.arcs = arcs
        self.available_bps = available_bps
        self.settings = settings
        self.background = background
        self.now_s = 0.0
        self.active: list[LiveCoflow] = []
        self.outcomes: dict[Arrival, Outcome] = {}
        self.cpu_s = 0.0  # processor time spent in the policy and its algorithm

    def run(self, arrivals: Sequence[Arrival], watch: Callable[["Simulation"], None] | None = None) -> list[Outcome]:
        """Simulate until every coflow has ended; the outcomes are in the order of `arrivals`."""
        coming = deque(sorted(arrivals, key=lambda arrival: arrival.arrival_s))
        while coming or self.active:
            self._advance(coming[0].arrival_s if coming else inf)
            arrived = bool(coming) and coming[0].arrival_s <= self.now_s
            while coming and coming[0].arrival_s <= self.now_s:
                self.active.append(LiveCoflow(coming.popleft()))
            ended = {coflow.arrival: coflow.outcome() for coflow in self.active if not len(coflow.flows)}
            self.outcomes |= ended
            self.active = [coflow for coflow in self.active if len(coflow.flows)]
            self._share(arrived, bool(ended))
            if watch:
                watch(self)
        return [self.outcomes[arrival] for arrival in arrivals]

    def _advance(self, next_arrival_s: float) -> None:
        """Move to the next event."""
        until_arrival_s = next_arrival_s - self.now_s
        step_s = min([until_arrival_s, self._until_tick_s(), *(c.until_event_s() for c in self.active)])
        self.now_s = next_arrival_s if step_s == until_arrival_s else self.now_s + step_s
        if self.background:
            self.available_bps = self.background.available_at(self.now_s, self._reserved_bps())
        for coflow in self.active:
            coflow.advance(step_s)

    def _until_tick_s(self) -> float:
        """The time until sharing again could change something, though no coflow has come or gone."""
        if self.background and self.active:
            return self.settings.interval_s
        first_end_s = min((float(c.left_s.min()) for c in self.active if not c.paused), default=inf)
        return max(first_end_s, self.settings.interval_s)

    def _reserved_bps(self) -> Floats:
        loads = (optba.channel_load(self.arcs, c.routes, c.rate_bps) for c in self.active if c.routes is not None)
        return sum(loads, np.zeros(len(self.available_bps)))

    def _share(self, arrived: bool, ended: bool) -> None:
        settings = self.settings
        # Routes go stale only if the background moves. Then, as in the paper, an arrival reopens them all, and an
        # end those of the coflows that wait.
        moving = self.background is not None
        demands = [c.demand(settings.algorithm, moving and (arrived or (ended and c.paused))) for c in self.active]
        started_s = process_time()
        shares = share(settings.policy, self.arcs, self.available_bps, demands, settings.options)
        self.cpu_s += process_time() - started_s
        for coflow, given in zip(self.active, shares, strict=True):
            if coflow.routes is None and given.routes is not None:
                coflow.alone_s = optba.cct_s(self._alone(coflow), given.routes)
            elif given.routes is None and not moving:
                self._refuse(coflow)
            coflow.accept(given)

    def _alone(self, coflow: LiveCoflow) -> Problem:
        return Problem(self.arcs, self.available_bps, coflow.src, coflow.dst, coflow.bits)

    def _refuse(self, coflow: LiveCoflow) -> None:
        """Name the flow that has no route."""
        try:
            route(self._alone(coflow), "ecmp")
        except NoRouteError as error:
            flow = int(coflow.flows[error.flow])
            cause = f"coflow {coflow.arrival.name}, flows[{flow}]: no route with bandwidth available"
            raise NoRouteError(flow, cause) from None
