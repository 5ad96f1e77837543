"""The event loop, for jobs that compute, send a round, and start again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from corba.scheduling.demand import Demand
from corba.scheduling.policy.batch import Demands
from corba.scheduling.problem import Floats, Routes
from corba.simulation.engine.arrivals import Arrival
from corba.simulation.engine.events import Settings, Simulation
from topology.arcs import Arcs
from topology.errors import TooLargeError

MAX_ROUNDS = 100_000  # of all the jobs in one run


@dataclass(frozen=True, eq=False)
class Job:
    """Each step is `compute_s` of silence, and then one round."""

    name: str
    round: Demand
    compute_s: float
    start_s: float | None  # None stands for any time within one step
    rounds: int  # the fewest steps to time


def mean_steps_s(
    arcs: Arcs, available_bps: Floats, settings: Settings, jobs: Sequence[Job], starts_s: Sequence[float]
) -> list[float]:
    """Each job's mean step on the routes that it has. Steps count once all have started, and all go on to the end."""
    run = _Rounds(arcs, available_bps, settings, jobs, starts_s)
    run.run(
        [
            Arrival(job.name, start_s + job.compute_s, each.src, each.dst, each.bits)
            for job, each, start_s in zip(jobs, run.demands, starts_s, strict=True)
        ]
    )
    return [(marks_s[-1] - marks_s[0]) / (len(marks_s) - 1) for marks_s in run.marks_s]


def check_rounds(count: float) -> None:
    """Refuse a run in which quick jobs would go round very many times while a slow or late one is timed."""
    if count > MAX_ROUNDS:
        mend = "time fewer rounds, start the jobs closer together, or leave out those whose steps are far the shortest"
        raise TooLargeError("jobs", f"timing them all would take more than {MAX_ROUNDS:,} rounds; {mend}")


def in_lockstep(demand: Demand) -> Demand:
    """A ring as a single flow that crosses all of its links, since a host can pass on only what it has received."""
    is_ring = np.array_equal(demand.dst[:-1], demand.src[1:]) and (demand.bits == demand.bits[0]).all()
    if demand.routes is None or not is_ring:
        return demand
    routes = Routes.joined(np.array([len(demand.routes.arcs)]), demand.routes.arcs)
    return replace(demand, src=demand.src[:1], dst=demand.dst[-1:], bits=demand.bits[:1], routes=routes)


class _Rounds(Simulation):
    """A coflow that ends is let in again after its job's compute time."""

    def __init__(
        self, arcs: Arcs, available_bps: Floats, settings: Settings, jobs: Sequence[Job], starts_s: Sequence[float]
    ) -> None:
        super().__init__(arcs, available_bps, settings)
        self.demands = [in_lockstep(job.round) for job in jobs]
        self._jobs, self._all_started_s, self._rounds = jobs, max(starts_s), 0
        # By job: the times at which its timed steps began and ended.
        self.marks_s = [[start_s] if start_s == self._all_started_s else [] for start_s in starts_s]

    def _admit(self, numbers: list[int]) -> None:
        flows = np.concatenate([np.arange(self._first[number], self._first[number + 1]) for number in numbers])
        self.live.add(Demands.of([self.demands[number] for number in numbers]), np.array(numbers), flows)

    def _end(self, number: int, is_refused: bool = False) -> None:
        self._rounds += 1
        check_rounds(self._rounds)
        self._gate.come_again(number, self.now_s + self._jobs[number].compute_s)
        if self.now_s >= self._all_started_s:
            self.marks_s[number].append(self.now_s)
            if len(self.marks_s[number]) == self._jobs[number].rounds + 1:
                self.ended += 1
