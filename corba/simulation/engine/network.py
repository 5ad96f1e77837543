"""A network under a policy. Flows keep their rates between events, and at each event the policy shares it anew."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from time import process_time
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from corba.scheduling import optba
from corba.scheduling.algorithms import DEFAULT_ALGORITHM, DEFAULT_OPTIONS, Options, check_algorithm
from corba.scheduling.policy import DEFAULT_POLICY, check_policy, promise_batch, share_batch
from corba.scheduling.policy.beliefs import bits_left
from corba.scheduling.problem import Floats, Routes
from corba.scheduling.sharing.allocator import Allocator
from corba.scheduling.sharing.batch import Demands
from corba.scheduling.sharing.demand import Demand
from corba.scheduling.sharing.draining import Draining
from corba.simulation.engine.priorities import by_classes, check_classes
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
    classes: int | None = None  # how many priority classes carry the order; with None, flows keep the policy's rates

    def __post_init__(self) -> None:
        check_policy(self.policy)
        check_algorithm(self.algorithm)
        check_classes(self.classes)
        if not 0 <= self.interval_s < inf:
            raise InputError("interval", f"{self.interval_s} is not a duration; give 0 seconds or more")


class Noise(Protocol):
    """Traffic that comes and goes outside the scheduler's control."""

    def available_at(self, time_s: float, reserved_bps: Floats) -> Floats:
        """Run up to `time_s` beside coflows that hold `reserved_bps`; return what it leaves of each channel."""


class Entry(NamedTuple):
    """A coflow that starts to send."""

    number: int
    demand: Demand
    flows: NDArray[np.intp]  # which of the coflow's flows the demand holds


class SimulatedNetwork:
    """For each event: `advance` to it, `add` the coflows that start, and `share`. `widths` numbers the coflows."""

    def __init__(
        self, arcs: Arcs, available_bps: Floats, settings: Settings, widths: Sequence[int], noise: Noise | None = None
    ) -> None:
        self.arcs, self.available_bps, self.settings, self.noise = arcs, available_bps, settings, noise
        self._first = np.cumsum([0, *widths])  # flows are numbered on from one coflow to the next
        self.live = Draining(self._first[-1])
        self.now_s = 0.0
        self.cpu_s = 0.0  # processor time spent in the policy and its algorithm
        self._sent_bits = np.zeros(self._first[-1] if settings.hide_sizes else 0)
        self._stale_s = inf  # with hidden sizes, the time until a belief needs revising
        self._lag_s = inf  # with classes, the longest that an ended flow's bandwidth may lie idle

    def flows_of(self, number: int) -> slice:
        return slice(self._first[number], self._first[number + 1])

    def add(self, entries: Sequence[Entry]) -> None:
        if entries:
            flows = np.concatenate([self._first[entry.number] + entry.flows for entry in entries])
            numbers = np.array([entry.number for entry in entries])
            self.live.add(Demands.of([entry.demand for entry in entries]), numbers, flows)

    def admission(self, demand: Demand) -> tuple[bool, Routes | None]:
        """Whether the demand's deadline can be promised beside the live coflows, and on which routes."""
        settings, started_s = self.settings, process_time()
        asked = self.live.demands.followed_by(Demands.of([demand]))
        answer = promise_batch(settings.policy, self.arcs, self.available_bps, asked, settings.options)
        self.cpu_s += process_time() - started_s
        return answer.is_admitted, answer.routes

    def advance(self, next_arrival_s: float) -> list[int]:
        """Move to the next event, and return the coflows that end there."""
        live, until_arrival_s = self.live, next_arrival_s - self.now_s
        step_s = min(until_arrival_s, self._until_tick_s(), live.until_event_s())
        self.now_s = next_arrival_s if step_s == until_arrival_s else self.now_s + step_s
        if self.noise:
            reserved_bps = optba.channel_load(self.arcs, live.demands.routes, live.rate_bps)
            self.available_bps = self.noise.available_at(self.now_s, reserved_bps)
        if self.settings.hide_sizes:
            self._sent_bits[live.flows] += live.rate_bps * np.minimum(live.left_s, step_s)
        return live.advance(step_s).tolist()

    def share(self, arrived: bool = False, ended: bool = False) -> dict[int, Routes | None]:
        """Set new rates. Return, for each coflow that had no routes, those that it got."""
        settings, live = self.settings, self.live
        demands = replace(live.demands, bits=self._believed_bits()) if settings.hide_sizes else live.demands
        if self.noise:
            # Routes go stale only if the noise moves. Then, as in the paper, an arrival reopens them all, and an end
            # those of the coflows that wait.
            demands = replace(demands, reroute=arrived | (ended & live.paused))
        started_s = process_time()
        shares = share_batch(settings.policy, self.arcs, self.available_bps, demands, settings.options)
        self.cpu_s += process_time() - started_s
        if settings.classes is not None:
            allocator = Allocator.of(self.arcs, self.available_bps, settings.options)
            shares, self._lag_s = by_classes(allocator, shares, settings.classes)
        live.accept(shares)
        if settings.hide_sizes:
            left_bits, rate_bps = (np.add.reduceat(each, demands.first[:-1]) for each in (demands.bits, live.rate_bps))
            self._stale_s = float((STALE_PART * left_bits[~live.paused] / rate_bps[~live.paused]).min(initial=inf))
        return {
            int(live.coflows[place]): live.demands.routes_of(place) if live.demands.is_routed[place] else None
            for place in np.flatnonzero(~demands.is_routed).tolist()
        }

    def _until_tick_s(self) -> float:
        """The time until sharing again could change something, though no coflow has come or gone."""
        if self.noise and len(self.live.coflows):
            return self.settings.interval_s
        flow_ends_s = self.live.until_flow_ends_s()
        return min(max(min(flow_ends_s, self._stale_s), self.settings.interval_s), max(flow_ends_s, self._lag_s))

    def _believed_bits(self) -> Floats:
        """What the controller would believe that the live flows have left, were their sizes unknown."""
        live, believed_bits = self.live, np.empty(len(self.live.flows))
        for place, number in enumerate(live.coflows.tolist()):
            own, sent_bits = live.demands.flows_of(place), self._sent_bits[self.flows_of(number)]
            flows, ended = live.flows[own] - self._first[number], np.ones(len(sent_bits), np.bool_)
            ended[flows] = False
            believed_bits[own] = bits_left(np.full(len(ended), np.nan), sent_bits, ended)[flows]
        return believed_bits
