"""The event loop for coflows that arrive once: each is released, admitted or refused, sent, and timed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

from corba.scheduling.problem import Floats, Routes
from corba.scheduling.sharing.batch import TOGETHER
from corba.simulation.engine.arrivals import Arrival, ReleaseQueue
from corba.simulation.engine.network import Entry, Noise, Settings, SimulatedNetwork
from topology.arcs import Arcs
from topology.errors import InputError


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
    size_bytes: float = 0.0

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


class Simulation:
    """One run of coflows, from their arrivals to their outcomes."""

    def __init__(
        self, arcs: Arcs, available_bps: Floats, settings: Settings, arrivals: list[Arrival], noise: Noise | None = None
    ) -> None:
        _check_deadlines(settings, arrivals)
        self.network = SimulatedNetwork(arcs, available_bps, settings, [len(each.bits) for each in arrivals], noise)
        self.ended = 0  # how many coflows have, or were refused
        self.arrivals, self._queue = arrivals, ReleaseQueue(arrivals)
        self._alone_s = [0.0] * len(arrivals)
        self._delay_s = [0.0] * len(arrivals)  # from its arrival to its release; infinite once it is refused

    def run(self, watch: Callable[["Simulation"], None] | None = None) -> list[Outcome]:
        """Simulate until all have ended, calling `watch` after each sharing. Outcomes are in the order given."""
        network, count = self.network, len(self.arrivals)
        while self.ended < count:
            ended_before, arrived = self.ended, False
            for number in network.advance(self._queue.next_arrival_s):
                self._end(number)
            while released := self._queue.release(network.now_s):
                network.add([entry for number in released if (entry := self._admit(number))])
                arrived = True
            for number, routes in network.share(arrived, self.ended > ended_before).items():
                self._time_alone(number, routes)
            if watch:
                watch(self)
        return [self._outcome(number) for number in range(count)]

    def _admit(self, number: int) -> Entry | None:
        """Admit or refuse a released coflow. One with no deadline is returned, so that all such are added together."""
        arrival, network = self.arrivals[number], self.network
        self._delay_s[number] = delay_s = network.now_s - arrival.arrival_s
        demand = arrival.demand(network.settings.algorithm, delay_s)
        if any(self._delay_s[earlier] == inf for earlier in arrival.after):
            self._time_alone(number, demand.algorithm)
            self._end(number, is_refused=True)
        elif len(demand.bits) == 0:
            self._end(number, is_refused=demand.due_s < 0)
        elif demand.due_s == inf:
            return Entry(number, demand, arrival.sent_flows())
        else:
            is_admitted, routes = network.admission(demand)
            self._time_alone(number, routes)
            if is_admitted:
                network.add([Entry(number, replace(demand, routes=routes), arrival.sent_flows())])
            else:
                self._end(number, is_refused=True)
        return None

    def _time_alone(self, number: int, routes: Routes | str | None) -> None:
        """Time a coflow on its first routes. With none, and no noise that could make way, raise NoRouteError."""
        arrival, network = self.arrivals[number], self.network
        if routes is not None or not network.noise:
            options = network.settings.options
            self._alone_s[number] = arrival.alone_s(network.arcs, network.available_bps, routes or "ecmp", options)

    def _end(self, number: int, is_refused: bool = False) -> None:
        if is_refused:
            self._delay_s[number] = inf
        self._queue.end(number)
        self.ended += 1

    def _outcome(self, number: int) -> Outcome:
        arrival, delay_s = self.arrivals[number], self._delay_s[number]
        finish_s = delay_s + self.network.live.finish_s[self.network.flows_of(number)]
        cct_s = None if delay_s == inf else float(finish_s.max(initial=delay_s))
        terms = arrival.weight, arrival.deadline_s, float(arrival.bits.sum()) / 8
        return Outcome(arrival.name, arrival.arrival_s, cct_s, self._alone_s[number], finish_s, *terms)


def _check_deadlines(settings: Settings, arrivals: list[Arrival]) -> None:
    """A promise rests on true sizes, and on rates that something enforces."""
    due = next((arrival for arrival in arrivals if arrival.deadline_s is not None), None)
    if due and settings.hide_sizes:
        raise InputError(f"coflow {due.name}", "has a deadline, and none can be promised while sizes are hidden")
    if due and settings.classes is not None:
        cause = "has a deadline, which the simulator promises by rates, and classes enforce none"
        raise InputError(f"coflow {due.name}", f"{cause}; leave out the deadlines or the classes")
