"""The event loop for jobs that compute, send a round, and start again."""

from bisect import insort
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from corba.scheduling.problem import Routes
from corba.scheduling.sharing.demand import Demand
from corba.simulation.engine.arrivals import Arrival
from corba.simulation.engine.network import Entry, Settings, SimulatedNetwork
from topology.errors import TooLargeError
from topology.model import Network

MAX_ROUNDS = 100_000  # of all the jobs in one run


@dataclass(frozen=True, eq=False)
class Job:
    """Each step is `compute_s` of silence, and then one round."""

    round: Arrival  # has the job's name and weight
    compute_s: float
    start_s: float | None  # None stands for any time within one step
    rounds: int  # the fewest steps to time


def mean_steps_s(
    fabric: Network, settings: Settings, jobs: Sequence[Job], routed: Sequence[Demand], starts_s: Sequence[float]
) -> list[float]:
    """Each job's mean step, given its routed round. Steps count once all have started, and all go on to the end."""
    entries = [Entry(n, each, np.arange(len(each.bits))) for n, each in enumerate(map(_ring_as_one_flow, routed))]
    network = SimulatedNetwork(fabric.arcs, fabric.available_bps, settings, [len(entry.flows) for entry in entries])
    next_rounds = sorted((starts_s[number] + job.compute_s, number) for number, job in enumerate(jobs))
    all_started_s, rounds, timed = max(starts_s), 0, 0
    # By job: the times at which its timed steps began and ended.
    times_s = [[start_s] if start_s == all_started_s else [] for start_s in starts_s]
    while timed < len(jobs):
        for number in network.advance(next_rounds[0][0] if next_rounds else inf):
            check_rounds(rounds := rounds + 1)
            insort(next_rounds, (network.now_s + jobs[number].compute_s, number))
            if network.now_s >= all_started_s:
                times_s[number].append(network.now_s)
                timed += len(times_s[number]) == jobs[number].rounds + 1
        network.add([entries[number] for time_s, number in next_rounds if time_s <= network.now_s])
        next_rounds = [(time_s, number) for time_s, number in next_rounds if time_s > network.now_s]
        network.share()
    return [(each[-1] - each[0]) / (len(each) - 1) for each in times_s]


def check_rounds(count: float) -> None:
    """Refuse a run in which quick jobs would go round very many times while a slow or late one is timed."""
    if count > MAX_ROUNDS:
        mend = "time fewer rounds, start the jobs closer together, or leave out those whose steps are far the shortest"
        raise TooLargeError("jobs", f"timing them all would take more than {MAX_ROUNDS:,} rounds; {mend}")


def _ring_as_one_flow(demand: Demand) -> Demand:
    """A ring moves as one flow that crosses all of its links, since a host can pass on only what it has received."""
    is_ring = np.array_equal(demand.dst[:-1], demand.src[1:]) and (demand.bits == demand.bits[0]).all()
    if demand.routes is None or not is_ring:
        return demand
    routes = Routes.joined(np.array([len(demand.routes.arcs)]), demand.routes.arcs)
    return replace(demand, src=demand.src[:1], dst=demand.dst[-1:], bits=demand.bits[:1], routes=routes)
