"""The event loop. Flows keep their rates between events, and at each event the policy shares the network anew."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import inf
from time import process_time
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from corba.scheduling import optba
from corba.scheduling.algorithms import DEFAULT_ALGORITHM, DEFAULT_OPTIONS, Options, check_algorithm, route
from corba.scheduling.demand import Demand
from corba.scheduling.policy import DEFAULT_POLICY, check_policy, share
from corba.scheduling.policy.beliefs import bits_left
from corba.scheduling.policy.draining import Draining, until_flow_ends_s
from corba.scheduling.problem import Floats, NoRouteError, Problem
from topology.arcs import Arcs
from topology.errors import InputError

# A belief is revised once a coflow has sent this part of what it was believed to have left.
STALE_PART = 0.25


@dataclass(frozen=True)
class Settings:
    """How the simulated controller is set up."""

    policy: str = DEFAULT_POLICY
    algorithm: str = DEFAULT_ALGORITHM
    options: Options = DEFAULT_OPTIONS
    interval_s: float = 1.0  # the least time between two sharings, unless a coflow arrives, ends or falls overdue
    hide_sizes: bool = False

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


class LiveCoflow(Draining):
    """An arrival under way."""

    def __init__(self, arrival: Arrival, algorithm: str) -> None:
        super().__init__(Demand(arrival.src, arrival.dst, arrival.bits, algorithm))
        self.keep((arrival.bits >= 1) & (arrival.src != arrival.dst))
        self.arrival = arrival
        self.alone_s = 0.0

    def until_stale_s(self) -> float:
        """The time until the policy should look at it again, though no flow has ended."""
        return inf

    def outcome(self) -> Outcome:
        cct_s = float(self.finish_s.max(initial=0.0))
        return Outcome(self.arrival.name, self.arrival.arrival_s, cct_s, self.alone_s, self.finish_s)


class HiddenCoflow(LiveCoflow):
    """One whose sizes the policy never sees. It is shown what the controller would believe of unknown sizes."""

    def __init__(self, arrival: Arrival, algorithm: str) -> None:
        super().__init__(arrival, algorithm)
        self._sent_bits = np.zeros(len(arrival.bits))
        self._believed_bits = np.zeros(0)

    def demand(self, reroute: bool = False) -> Demand:
        ended = np.ones(len(self._sent_bits), np.bool_)
        ended[self.flows] = False
        self._believed_bits = bits_left(np.full(len(ended), np.nan), self._sent_bits, ended)[self.flows]
        return replace(super().demand(reroute), bits=self._believed_bits)

    def until_stale_s(self) -> float:
        return inf if self.paused else float(STALE_PART * self._believed_bits.sum() / self.rate_bps.sum())

    def advance(self, step_s: float) -> None:
        if not self.paused:
            self._sent_bits[self.flows] += self.rate_bps * np.minimum(self.left_s, step_s)
        super().advance(step_s)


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
        live = HiddenCoflow if self.settings.hide_sizes else LiveCoflow
        while coming or self.active:
            self._advance(coming[0].arrival_s if coming else inf)
            arrived = bool(coming) and coming[0].arrival_s <= self.now_s
            while coming and coming[0].arrival_s <= self.now_s:
                self.active.append(live(coming.popleft(), self.settings.algorithm))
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
        change_s = min([until_flow_ends_s(self.active), *(c.until_stale_s() for c in self.active)])
        return max(change_s, self.settings.interval_s)

    def _reserved_bps(self) -> Floats:
        loads = (optba.channel_load(self.arcs, c.routes, c.rate_bps) for c in self.active if c.routes is not None)
        return sum(loads, np.zeros(len(self.available_bps)))

    def _share(self, arrived: bool, ended: bool) -> None:
        settings = self.settings
        # Routes go stale only if the background moves. Then, as in the paper, an arrival reopens them all, and an
        # end those of the coflows that wait.
        moving = self.background is not None
        demands = [c.demand(moving and (arrived or (ended and c.paused))) for c in self.active]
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
