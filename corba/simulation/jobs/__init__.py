"""What repeating jobs on one network would gain: their step times under ECMP, under CoRBA, and alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import TYPE_CHECKING

import numpy as np

from corba.scheduling.algorithms import DEFAULT_ALGORITHM, Options, check_algorithm
from corba.scheduling.plugins.finding import Function, name_for
from corba.scheduling.policy import DEFAULT_POLICY, routed_apart
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.demand import Demand
from corba.simulation.engine.network import Settings
from corba.simulation.engine.priorities import check_classes
from corba.simulation.jobs.rounds import Job, check_rounds, mean_steps_s
from topology.errors import InputError
from topology.model import Network

if TYPE_CHECKING:
    from corba.simulation.jobs.reading import JobsSource
    from topology.reading import NetworkSource

DEFAULT_RUNS = 10
# What an ended flow leaves is handed on within this part of the shortest round.
_INTERVAL_PART = 0.01


@dataclass(frozen=True)
class JobOutcome:
    """One job's mean step time: its compute time and one round."""

    name: str
    compute_s: float
    alone_step_s: float  # with the network to itself, on CoRBA's routes
    step_s: float  # beside the others, under CoRBA
    ecmp_steps_s: tuple[float, ...]  # beside the others, under each hashing

    @property
    def ecmp_step_s(self) -> float:
        return fmean(self.ecmp_steps_s)

    @property
    def ratio(self) -> float:
        return self.step_s / self.ecmp_step_s


def simulate_jobs(
    network: "NetworkSource",
    jobs: "JobsSource",
    algorithm: str | Function = DEFAULT_ALGORITHM,
    *,
    capacity: float | str | None = None,
    runs: int = DEFAULT_RUNS,
    seed: int = 0,
    classes: int | None = None,
    policy: str | Function = DEFAULT_POLICY,
) -> list[JobOutcome]:
    """Time jobs that share a network, under CoRBA and under ECMP with fair sharing. The outcomes are in their order.

    `jobs` is a file, or a list of dicts with its keys. Each of the `runs` hashes every job anew, and draws a start for
    those that give none. Sizes count as they are: narrow the links by the headers to compare with real packets.
    With `classes`, that many priority classes carry CoRBA's order in place of its rates.

    >>> job = {"kind": "all-reduce", "hosts": "h[1-2]", "size": "1 kB", "compute_s": 1, "start_s": 0}
    >>> [(each.ecmp_step_s, each.step_s) for each in simulate_jobs("switch:ports=2,capacity=8kbps", [job, job])]
    [(3.0, 2.0), (3.0, 2.05)]
    """
    return compare_jobs(
        network, jobs, name_for(algorithm), [classes], capacity=capacity, runs=runs, seed=seed, policy=name_for(policy)
    )[classes]


def compare_jobs(
    network: "NetworkSource",
    jobs: "JobsSource",
    algorithm: str,
    class_counts: Sequence[int | None],
    *,
    capacity: float | str | None = None,
    runs: int = DEFAULT_RUNS,
    seed: int = 0,
    policy: str = DEFAULT_POLICY,
) -> dict[int | None, list[JobOutcome]]:
    """`simulate_jobs` for each number of classes, on the same routes and starts. None stands for ideal rates."""
    from corba.simulation.jobs.reading import read_jobs  # imports pydantic
    from topology.reading import read_network

    check_algorithm(algorithm)
    for count in class_counts:
        check_classes(count)
    if runs < 1:
        raise InputError("runs", f"{runs} is too few; give 1 or more")
    fabric = read_network(network, capacity)
    options, listed = Options(seed, node_ids=fabric.node_ids), read_jobs(jobs, fabric)
    round_s = np.array([job.round.alone_s(fabric.arcs, fabric.available_bps, algorithm, options) for job in listed])
    alone_s = round_s + [job.compute_s for job in listed]
    end_s = max(job.start_s or 0.0 for job in listed) + (alone_s * [job.rounds for job in listed]).max()
    check_rounds(sum((end_s - (job.start_s or 0.0)) / step_s for job, step_s in zip(listed, alone_s, strict=True)))

    interval_s = _INTERVAL_PART * round_s.min()
    chosen, fair = (Settings(name, algorithm, options, interval_s) for name in (policy, "fair"))
    demands = [replace(job.round.demand(algorithm), repeats=True) for job in listed]
    apart = _routed_apart(fabric, listed, demands, options)
    random, ecmp_s = np.random.default_rng(seed), []
    ours_s: dict[int | None, list[list[float]]] = {count: [] for count in class_counts}
    for _ in range(runs):
        # Fair sharing never parts jobs that start at the same instant, which would flatter us.
        drawn_s = random.uniform(0, alone_s).tolist()
        starts_s = [drawn_s[number] if job.start_s is None else job.start_s for number, job in enumerate(listed)]
        hashed = [_hashed(fabric, demand, random) for demand in demands]
        # With one seed for all, as in `apart`, ecmp would hash alike in every run.
        routed = hashed if algorithm == "ecmp" else apart
        for count, steps_s in ours_s.items():
            steps_s.append(mean_steps_s(fabric, replace(chosen, classes=count), listed, routed, starts_s))
        ecmp_s.append(mean_steps_s(fabric, fair, listed, hashed, starts_s))
    return {count: _outcomes(listed, alone_s, steps_s, ecmp_s) for count, steps_s in ours_s.items()}


def _outcomes(
    jobs: Sequence[Job], alone_s: Floats, ours_s: list[list[float]], ecmp_s: list[list[float]]
) -> list[JobOutcome]:
    """The steps are by run, and then by job."""
    by_job = zip(jobs, alone_s.tolist(), np.transpose(ours_s).tolist(), np.transpose(ecmp_s).tolist(), strict=True)
    return [JobOutcome(j.round.name, j.compute_s, alone, fmean(ours), tuple(ecmp)) for j, alone, ours, ecmp in by_job]


def _routed_apart(network: Network, jobs: Sequence[Job], demands: Sequence[Demand], options: Options) -> list[Demand]:
    """The jobs' rounds, on the routes that they have once the last job has registered."""
    order = sorted(range(len(jobs)), key=lambda number: jobs[number].start_s or 0.0)
    live: list[Demand] = []
    for number in order:
        live = routed_apart(network.arcs, network.available_bps, [*live, demands[number]], options)
    return [live[order.index(number)] for number in range(len(jobs))]


def _hashed(network: Network, demand: Demand, random: np.random.Generator) -> Demand:
    """Each job has a seed of its own, as its connections have ports of their own."""
    options = Options(int(random.integers(2**62)))
    return routed_apart(network.arcs, network.available_bps, [replace(demand, algorithm="ecmp")], options)[0]
