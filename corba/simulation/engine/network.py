"""A network under a policy. Flows keep their rates between events, and at each event the policy shares it anew."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import inf
from time import process_time
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from corba.scheduling import optba
from corba.scheduling.algorithms import DEFAULT_ALGORITHM, DEFAULT_OPTIONS, Options, check_algorithm
from corba.scheduling.kernels.filling import CRUMB
from corba.scheduling.policy import DEFAULT_POLICY, POLICIES, check_policy, promise_batch, share_batch
from corba.scheduling.policy.beliefs import bits_left
from corba.scheduling.problem import Floats, Routes
from corba.scheduling.sharing.allocator import Allocator
from corba.scheduling.sharing.batch import Demands, Shares
from corba.scheduling.sharing.demand import Demand
from corba.scheduling.sharing.draining import Draining
from corba.simulation.engine.arrivals import Arrival
from corba.simulation.engine.crowd import CROWD, Aside
from corba.simulation.engine.priorities import by_classes, check_classes
from topology.arcs import Arcs
from topology.errors import InputError

# A belief is revised once a coflow has sent this part of what it was believed to have left.
STALE_PART = 0.25
_INTERVAL_PART = 0.01


@dataclass(frozen=True)
class Settings:
    """How the simulated controller is set up."""

    policy: str = DEFAULT_POLICY
    algorithm: str = DEFAULT_ALGORITHM
    options: Options = DEFAULT_OPTIONS
    interval_s: float = 1.0  # the least time between two sharings, unless a coflow arrives, ends or falls overdue
    hide_sizes: bool = False
    classes: int | None = None  # how many priority classes carry the order; with None, flows keep the policy's rates
    is_exact: bool = False  # even in a crowd, every coflow takes part in every sharing

    def __post_init__(self) -> None:
        check_policy(self.policy)
        check_algorithm(self.algorithm)
        check_classes(self.classes)
        if not 0 <= self.interval_s < inf:
            raise InputError("interval", f"{self.interval_s} is not a duration; give 0 seconds or more")


def default_interval_s(policies: Iterable[str], coflows: Sequence[Arrival], available_bps: Floats) -> float:
    """A user's own policy may need asking often, so it and its rivals get an interval that suits the coflows."""
    if POLICIES.keys() >= set(policies) or not (coflows and available_bps.any()):
        return Settings.interval_s
    longest_flow_s = np.mean([coflow.bits.max(initial=0.0) for coflow in coflows]) / available_bps.max()
    return min(Settings.interval_s, _INTERVAL_PART * float(longest_flow_s))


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
        self._stale_s = inf  # the time until a belief about hidden sizes, or a user's own order, needs revising
        self._lag_s = inf  # with classes, the longest that an ended flow's bandwidth may lie idle
        self._arrived_s = np.zeros(len(widths))
        self._aside: Aside | None = None
        self._ended: list[int] = []  # that `advance` has yet to return

    def flows_of(self, number: int) -> slice:
        return slice(self._first[number], self._first[number + 1])

    def add(self, entries: Sequence[Entry]) -> None:
        if entries:
            self._count_changes(len(entries), is_full=bool(self._aside and self._aside.held_bps.any()))
            flows = np.concatenate([self._first[entry.number] + entry.flows for entry in entries])
            numbers = np.array([entry.number for entry in entries])
            self._arrived_s[numbers] = [self.now_s - entry.demand.age_s for entry in entries]
            self.live.add(Demands.of([entry.demand for entry in entries]), numbers, flows)

    def admission(self, demand: Demand) -> tuple[bool, Routes | None]:
        """Whether the demand's deadline can be promised beside the live coflows, and on which routes."""
        settings, started_s = self.settings, process_time()
        self._count_changes(0, is_full=True)
        asked = self.live.demands.followed_by(Demands.of([demand]))
        answer = promise_batch(settings.policy, self.arcs, self.available_bps, asked, settings.options)
        self.cpu_s += process_time() - started_s
        return answer.is_admitted, answer.routes

    def advance(self, next_arrival_s: float) -> list[int]:
        """Move to the next event, and return the coflows that end there."""
        live, next_s = self.live, min(next_arrival_s, self._aside.until_s if self._aside else inf)
        step_s = 0.0 if self._ended else min(next_s - self.now_s, self._until_tick_s(), live.until_event_s())
        self.now_s = next_s if step_s == next_s - self.now_s else self.now_s + step_s
        if self.noise:
            reserved_bps = optba.channel_load(self.arcs, live.demands.routes, live.rate_bps)
            self.available_bps = self.noise.available_at(self.now_s, reserved_bps)
        self._send(live, step_s)
        self._count_changes(len(self._ended), is_full=bool(self._aside and self.now_s >= self._aside.until_s))
        ended, self._ended = self._ended, []
        return ended

    def share(self, arrived: bool = False, ended: bool = False) -> dict[int, Routes | None]:
        """Set new rates. Return, for each coflow that had no routes, those that it got."""
        asking = np.flatnonzero(~self.live.demands.is_routed).tolist()
        shares, live = self._share(arrived, ended), self.live
        found = {
            int(live.coflows[place]): live.demands.routes_of(place) if live.demands.is_routed[place] else None
            for place in asking
        }
        if self._aside and len(due := self._aside.due_back(self.live, shares)):
            self._aside.changes_left -= len(due)
            self._bring_back(*self._aside.take(due))
            shares = self._share(arrived, ended)
        if not self._aside and self._is_crowded():
            self._aside = Aside(self.arcs, self.available_bps, self.live, shares, self.now_s)
            self.live = self.live.part(self._aside.stays)
        return found

    def _share(self, arrived: bool, ended: bool) -> Shares:
        settings, live = self.settings, self.live
        demands = replace(live.demands, bits=self._believed_bits()) if settings.hide_sizes else live.demands
        if self.noise:
            # Routes go stale only if the noise moves. Then, as in the paper, an arrival reopens them all, and an end
            # those of the coflows that wait.
            demands = replace(demands, reroute=arrived | (ended & live.paused))
        free_bps, started_s = None, process_time()
        if self._aside:
            free_bps = self.available_bps - self._aside.held_bps
            free_bps[free_bps < self.available_bps * CRUMB] = 0.0
        shares = share_batch(settings.policy, self.arcs, self.available_bps, demands, settings.options, None, free_bps)
        self.cpu_s += process_time() - started_s
        if settings.classes is not None:
            allocator = Allocator.of(self.arcs, self.available_bps, settings.options)
            shares, self._lag_s = by_classes(allocator, shares, settings.classes)
        live.accept(shares)
        self._stale_s = shares.stale_s
        if settings.hide_sizes:
            left_bits, rate_bps = (np.add.reduceat(each, demands.first[:-1]) for each in (demands.bits, live.rate_bps))
            stale_s = STALE_PART * left_bits[~live.paused] / rate_bps[~live.paused]
            self._stale_s = float(stale_s.min(initial=self._stale_s))
        return shares

    def _send(self, coflows: Draining, step_s: float) -> None:
        if self.settings.hide_sizes:
            self._sent_bits[coflows.flows] += coflows.rate_bps * np.minimum(coflows.left_s, step_s)
        self._ended += coflows.advance(step_s).tolist()

    def _is_crowded(self) -> bool:
        """Promises, classes and noise concern every coflow at every event."""
        settings, demands = self.settings, self.live.demands
        if len(demands) <= CROWD or settings.is_exact or settings.classes is not None or self.noise:
            return False
        return bool(demands.is_routed.all() and demands.due_s.min() == inf)

    def _count_changes(self, count: int, *, is_full: bool) -> None:
        """Have the next sharing be a full one if it `is_full`, or once enough coflows have come or gone."""
        if aside := self._aside:
            aside.changes_left -= count
            if is_full or aside.changes_left <= 0:
                self._aside = None
                self._bring_back(*aside.take())

    def _bring_back(self, coflows: Draining, since_s: float) -> None:
        if len(coflows.demands):
            self._send(coflows, self.now_s - since_s)
            self.live = self.live.joined(coflows)
            # Sums of steps differ by rounding, which would part coflows that arrived together.
            self.live.demands = replace(self.live.demands, age_s=self.now_s - self._arrived_s[self.live.coflows])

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
