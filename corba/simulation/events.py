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
from corba.scheduling.policy import DEFAULT_POLICY, check_policy, share_batch
from corba.scheduling.policy.batch import Demands
from corba.scheduling.policy.beliefs import bits_left
from corba.scheduling.policy.draining import Draining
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
        self.ended = 0  # how many coflows have
        self.cpu_s = 0.0  # processor time spent in the policy and its algorithm

    def run(self, arrivals: Sequence[Arrival], watch: Callable[["Simulation"], None] | None = None) -> list[Outcome]:
        """Simulate until every coflow has ended; the outcomes are in the order of `arrivals`."""
        # Coflows are numbered as they were given, and flows on from one coflow to the next.
        self._arrivals, self._first = arrivals, np.cumsum([0, *(len(arrival.bits) for arrival in arrivals)])
        self._alone_s, self._stale_s = [0.0] * len(arrivals), inf
        self._sent_bits = np.zeros(self._first[-1] if self.settings.hide_sizes else 0)
        self.live = Draining(self._first[-1])
        coming = deque(sorted(range(len(arrivals)), key=lambda number: arrivals[number].arrival_s))
        while coming or len(self.live.coflows):
            ended_before, arrived = self.ended, []
            self._advance(arrivals[coming[0]].arrival_s if coming else inf)
            while coming and arrivals[coming[0]].arrival_s <= self.now_s:
                arrived.append(coming.popleft())
            self._admit(arrived)
            self._share(bool(arrived), self.ended > ended_before)
            if watch:
                watch(self)
        finish_s = np.split(self.live.finish_s, self._first[1:])
        return [
            Outcome(arrival.name, arrival.arrival_s, float(times_s.max(initial=0.0)), alone_s, times_s)
            for arrival, alone_s, times_s in zip(arrivals, self._alone_s, finish_s, strict=False)
        ]

    def _admit(self, numbers: list[int]) -> None:
        demands, flows = {}, []
        for number in numbers:
            arrival = self._arrivals[number]
            if len(sent := np.flatnonzero((arrival.bits >= 1) & (arrival.src != arrival.dst))):
                demands[number] = Demand(
                    arrival.src[sent], arrival.dst[sent], arrival.bits[sent], self.settings.algorithm
                )
                flows.append(self._first[number] + sent)
        self.ended += len(numbers) - len(demands)
        if demands:
            self.live.add(Demands.of(list(demands.values())), np.array(list(demands)), np.concatenate(flows))

    def _advance(self, next_arrival_s: float) -> None:
        """Move to the next event."""
        live, until_arrival_s = self.live, next_arrival_s - self.now_s
        step_s = min(until_arrival_s, self._until_tick_s(), live.until_event_s())
        self.now_s = next_arrival_s if step_s == until_arrival_s else self.now_s + step_s
        if self.background:
            reserved_bps = optba.channel_load(self.arcs, live.demands.routes, live.rate_bps)
            self.available_bps = self.background.available_at(self.now_s, reserved_bps)
        if self.settings.hide_sizes:
            self._sent_bits[live.flows] += live.rate_bps * np.minimum(live.left_s, step_s)
        self.ended += len(live.advance(step_s))

    def _until_tick_s(self) -> float:
        """The time until sharing again could change something, though no coflow has come or gone."""
        if self.background and len(self.live.coflows):
            return self.settings.interval_s
        return max(min(self.live.until_flow_ends_s(), self._stale_s), self.settings.interval_s)

    def _share(self, arrived: bool, ended: bool) -> None:
        settings, live = self.settings, self.live
        demands = replace(live.demands, bits=self._believed_bits()) if settings.hide_sizes else live.demands
        if self.background:
            # Routes go stale only if the background moves. Then, as in the paper, an arrival reopens them all, and an
            # end those of the coflows that wait.
            demands = replace(demands, reroute=arrived | (ended & live.paused))
        started_s = process_time()
        shares = share_batch(settings.policy, self.arcs, self.available_bps, demands, settings.options)
        self.cpu_s += process_time() - started_s
        live.accept(shares)
        for place in np.flatnonzero(~demands.is_routed).tolist():
            alone = live.demands.problem_of(place, self.arcs, self.available_bps)
            if live.demands.is_routed[place]:
                self._alone_s[live.coflows[place]] = optba.cct_s(alone, live.demands.routes_of(place))
            elif not self.background:
                self._refuse(place, alone)
        if settings.hide_sizes:
            left_bits, rate_bps = (np.add.reduceat(each, demands.first[:-1]) for each in (demands.bits, live.rate_bps))
            self._stale_s = float((STALE_PART * left_bits[~live.paused] / rate_bps[~live.paused]).min(initial=inf))

    def _believed_bits(self) -> Floats:
        """What the controller would believe that the live flows have left, were their sizes unknown."""
        live, believed_bits = self.live, np.empty(len(self.live.flows))
        for place, number in enumerate(live.coflows.tolist()):
            own, sent_bits = (
                live.demands.flows_of(place),
                self._sent_bits[self._first[number] : self._first[number + 1]],
            )
            flows, ended = live.flows[own] - self._first[number], np.ones(len(sent_bits), np.bool_)
            ended[flows] = False
            believed_bits[own] = bits_left(np.full(len(ended), np.nan), sent_bits, ended)[flows]
        return believed_bits

    def _refuse(self, place: int, alone: Problem) -> None:
        """Name the flow of a live coflow that has no route."""
        try:
            route(alone, "ecmp")
        except NoRouteError as error:
            number = self.live.coflows[place]
            flow = int(self.live.flows[self.live.demands.first[place] + error.flow] - self._first[number])
            cause = f"coflow {self._arrivals[number].name}, flows[{flow}]: no route with bandwidth available"
            raise NoRouteError(flow, cause) from None
