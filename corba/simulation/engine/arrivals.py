"""Coflows as the simulator takes them, and when each is released."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from math import inf

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.algorithms import Options, route
from corba.scheduling.optba import cct_s
from corba.scheduling.problem import Floats, NoRouteError, Problem, Routes
from corba.scheduling.sharing.demand import Demand
from topology.arcs import Arcs
from topology.errors import InputError, did_you_mean
from topology.text.places import quoted

MAX_RUN_FLOWS = 5_000_000  # of all the coflows in one run
_MAX_SHOWN = 6  # of a cycle's names


@dataclass(frozen=True, eq=False)
class Arrival:
    """A coflow's flows, between node positions. One of less than a bit, or from a node to itself, is done at once."""

    name: str
    arrival_s: float
    src: NDArray[np.int32]
    dst: NDArray[np.int32]
    bits: Floats
    weight: float = 1.0
    deadline_s: float | None = None
    after: tuple[int, ...] = ()  # positions among the arrivals, with no cycle

    def sent_flows(self) -> NDArray[np.intp]:
        """The flows that need the network."""
        return np.flatnonzero((self.bits >= 1) & (self.src != self.dst))

    def demand(self, algorithm: str, age_s: float = 0.0) -> Demand:
        """Its sent flows as a policy takes them, `age_s` after its arrival."""
        sent, due_s = self.sent_flows(), inf if self.deadline_s is None else self.deadline_s - age_s
        flows = self.src[sent], self.dst[sent], self.bits[sent]
        return Demand(*flows, algorithm, age_s, weight=self.weight, due_s=due_s, name=self.name)

    def alone_s(self, arcs: Arcs, available_bps: Floats, routing: Routes | str, options: Options) -> float:
        """Its CCT with the network to itself, on the routes of its sent flows or on those that an algorithm finds."""
        sent = self.sent_flows()
        problem = Problem(arcs, available_bps, self.src[sent], self.dst[sent], self.bits[sent])
        try:
            return cct_s(problem, route(problem, routing, options).routes if isinstance(routing, str) else routing)
        except NoRouteError as error:
            flow = int(sent[error.flow])
            raise NoRouteError(flow, f"coflow {self.name}, flows[{flow}]: no route with bandwidth available") from None


def with_dependencies(
    arrivals: Sequence[Arrival], after: Sequence[Sequence[str]], places: Sequence[str]
) -> list[Arrival]:
    """The arrivals, each waiting for those that its entry in `after` names. An error names its entry in `places`.

    >>> stages = [Arrival(name, 0.0, *np.zeros((3, 0))) for name in ("map", "reduce")]
    >>> [stage.after for stage in with_dependencies(stages, [(), ("map",)], ["line 2", "line 3"])]
    [(), (0,)]
    """
    numbers: dict[str, list[int]] = {}
    for number, arrival in enumerate(arrivals):
        numbers.setdefault(arrival.name, []).append(number)
    for earlier, place in zip(after, places, strict=True):
        for name in earlier:
            if name not in numbers:
                raise InputError(place, f"no coflow {quoted(name)} to come after{did_you_mean(name, numbers)}")
            if len(numbers[name]) > 1:
                raise InputError(
                    place, f"{len(numbers[name])} coflows are called {quoted(name)}; give each its own name"
                )
    positions = [tuple(numbers[name][0] for name in earlier) for earlier in after]
    try:
        TopologicalSorter({number: earlier for number, earlier in enumerate(positions) if earlier}).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        shown = [quoted(arrivals[number].name) for number in cycle]
        shown[_MAX_SHOWN:-1] = ["..."] if len(shown) > _MAX_SHOWN + 1 else []
        raise InputError(places[cycle[0]], f"a cycle, so none could start: {' after '.join(shown)}") from None
    return [replace(arrival, after=earlier) for arrival, earlier in zip(arrivals, positions, strict=True)]


class ReleaseQueue:
    """Releases each coflow once it has arrived and all that it comes after have ended."""

    def __init__(self, arrivals: Sequence[Arrival]) -> None:
        self._coming = deque(sorted((arrival.arrival_s, number) for number, arrival in enumerate(arrivals)))
        # Coflow n waits for those that it comes after, and for the node ~n, which stands for its own arrival.
        self._waits = TopologicalSorter({number: (~number, *each.after) for number, each in enumerate(arrivals)})
        self._waits.prepare()
        self._waits.get_ready()  # only a node that has been taken out can be marked as done

    @property
    def next_arrival_s(self) -> float:
        return self._coming[0][0] if self._coming else inf

    def end(self, number: int) -> None:
        self._waits.done(number)

    def release(self, now_s: float) -> tuple[int, ...]:
        """The coflows that have become free to send since the last call."""
        while self._coming and self._coming[0][0] <= now_s:
            self._waits.done(~self._coming.popleft()[1])
        return self._waits.get_ready()
