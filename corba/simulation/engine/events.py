"""The event loop. Flows keep their rates between events, and at each event the policy shares the network anew."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import inf
from time import process_time
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from corba.scheduling import optba
from corba.scheduling.algorithms import DEFAULT_ALGORITHM, DEFAULT_OPTIONS, Options, check_algorithm
from corba.scheduling.demand import Demand
from corba.scheduling.policy import DEFAULT_POLICY, check_policy, share_batch
from corba.scheduling.policy.batch import TOGETHER, Demands
from corba.scheduling.policy.beliefs import bits_left
from corba.scheduling.policy.draining import Draining
from corba.scheduling.policy.promises import promise_batch
from corba.scheduling.problem import Floats, Routes
from corba.simulation.engine.arrivals import Arrival, Gate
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
class Outcome:
    """What became of one coflow. Times count from its arrival."""

    name: str
    arrival_s: float
    cct_s: float | None  # None if it was refused
    alone_s: float  # its CCT on its first routes, had it the network to itself
    finish_s: Floats  # by flow
    weight: float = 1.0
    deadline_s: float | None = None

    @property
    def admitted(self) -> bool:
        return self.cct_s is not None

    @property
    def met_deadline(self) -> bool:
        return self.cct_s is not None and self.deadline_s is not None and self.cct_s <= self.deadline_s * TOGETHER

    @property
    def slowdown(self) -> float | None:
        if self.cct_s is None:
            return None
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
        self.ended = 0  # how many coflows have, or were refused
        self.cpu_s = 0.0  # processor time spent in the policy and its algorithm

    def run(self, arrivals: Sequence[Arrival], watch: Callable[["Simulation"], None] | None = None) -> list[Outcome]:
        """Simulate until every coflow has ended; the outcomes are in the order of `arrivals`."""
        # Coflows are numbered as they were given, and flows on from one coflow to the next.
        self._arrivals, self._first = arrivals, np.cumsum([0, *(len(arrival.bits) for arrival in arrivals)])
        self._alone_s, self._held_s, self._stale_s = [0.0] * len(arrivals), [0.0] * len(arrivals), inf
        self._sent_bits = np.zeros(self._first[-1] if self.settings.hide_sizes else 0)
        self._gate, self._refused = Gate(arrivals), [False] * len(arrivals)
        self.live = Draining(self._first[-1])
        if self.settings.hide_sizes and (due := next((a for a in arrivals if a.deadline_s is not None), None)):
            raise InputError(f"coflow {due.name}", "has a deadline, and none can be promised while sizes are hidden")
        while self.ended < len(arrivals):
            ended_before, arrived = self.ended, False
            self._advance(self._gate.next_arrival_s)
            while released := self._gate.release(self.now_s):
                self._admit(released)
                arrived = True
            self._share(arrived, self.ended > ended_before)
            if watch:
                watch(self)
        return [self._outcome(number) for number in range(len(arrivals))]

    def _outcome(self, number: int) -> Outcome:
        arrival, is_refused = self._arrivals[number], self._refused[number]
        held_s = inf if is_refused else self._held_s[number]
        finish_s = held_s + self.live.finish_s[self._first[number] : self._first[number + 1]]
        cct_s = None if is_refused else float(finish_s.max(initial=held_s))
        terms = arrival.weight, arrival.deadline_s
        return Outcome(arrival.name, arrival.arrival_s, cct_s, self._alone_s[number], finish_s, *terms)

    def _admit(self, numbers: list[int]) -> None:
        """Take on released coflows. Those with no deadline go in together, as nothing has to be asked for them."""
        demands, flows = {}, []
        for number in numbers:
            arrival = self._arrivals[number]
            self._held_s[number] = held_s = self.now_s - arrival.arrival_s
            due_s, sent = inf if arrival.deadline_s is None else arrival.deadline_s - held_s, arrival.sent_flows()
            ends = arrival.src[sent], arrival.dst[sent]
            demand = Demand(
                *ends, arrival.bits[sent], self.settings.algorithm, held_s, weight=arrival.weight, due_s=due_s
            )
            if any(self._refused[earlier] for earlier in arrival.after):
                self._time_alone(number, self.settings.algorithm)
                self._end(number, is_refused=True)
            elif len(sent) == 0:
                self._end(number, is_refused=due_s < 0)
            elif due_s < inf:
                self._ask(number, demand, self._first[number] + sent)
            else:
                demands[number] = demand
                flows.append(self._first[number] + sent)
        if demands:
            self.live.add(Demands.of(list(demands.values())), np.array(list(demands)), np.concatenate(flows))

    def _ask(self, number: int, demand: Demand, flows: NDArray[np.intp]) -> None:
        """Take on a coflow if its deadline can be promised."""
        settings, started_s = self.settings, process_time()
        asked = self.live.demands.followed_by(Demands.of([demand]))
        answer = promise_batch(settings.policy, self.arcs, self.available_bps, asked, settings.options)
        self.cpu_s += process_time() - started_s
        self._time_alone(number, answer.routes)
        if answer.is_admitted:
            self.live.add(Demands.of([replace(demand, routes=answer.routes)]), np.array([number]), flows)
        else:
            self._end(number, is_refused=True)

    def _time_alone(self, number: int, routes: Routes | str | None) -> None:
        """Time a coflow on its first routes. With none, and no background that could make way, raise NoRouteError."""
        if routes is not None or not self.background:
            arrival, options = self._arrivals[number], self.settings.options
            self._alone_s[number] = arrival.alone_s(self.arcs, self.available_bps, routes or "ecmp", options)

    def _end(self, number: int, is_refused: bool = False) -> None:
        self._refused[number] = is_refused
        self._gate.end(number)
        self.ended += 1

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
        for number in live.advance(step_s).tolist():
            self._end(number)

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
            routes = live.demands.routes_of(place) if live.demands.is_routed[place] else None
            self._time_alone(live.coflows[place], routes)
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
