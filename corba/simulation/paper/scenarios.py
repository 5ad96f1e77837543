"""The paper's two kinds of simulation, with its parameters as the defaults."""

from dataclasses import dataclass
from functools import lru_cache
from time import process_time

import numpy as np

from corba.scheduling import algorithms, policy
from corba.scheduling.optba import cct_s, optba
from corba.scheduling.options import Options
from corba.scheduling.plugins.finding import Kind
from corba.scheduling.problem import Problem
from corba.simulation.engine.arrivals import MAX_RUN_FLOWS
from corba.simulation.engine.events import Simulation
from corba.simulation.engine.network import Settings
from corba.simulation.paper import workloads
from topology.errors import InputError
from topology.generators import fat_tree, fat_tree_size
from topology.limits import MAX_FLOWS, MAX_NODES, check_limit

Metrics = dict[str, float]
_fat_tree = lru_cache(maxsize=2)(fat_tree)


@dataclass(frozen=True)
class _OnFatTree:
    """What both kinds have in common: the fat-tree, a coflow's width, and the size of a noise flow."""

    k: int = 14
    alpha: int = 2
    duplex: bool = False
    flows: int = 100
    noise_share: float = 0.25  # the paper leaves it open

    def __post_init__(self) -> None:
        nodes, _ = fat_tree_size(self.k, self.alpha)
        check_limit(nodes, MAX_NODES, "nodes", "k and alpha")
        _check_range("alpha", self.alpha, 1, MAX_NODES)
        _check_range("flows", self.flows, 1, MAX_FLOWS)
        _check_range("noise share", self.noise_share, 0, 1)


@dataclass(frozen=True)
class Offline(_OnFatTree):
    """One random coflow on a fat-tree that carries alpha * k^3 noise flows."""

    def measure(self, algorithm: str, seed: int) -> Metrics:
        problem, network = _offline_problem(self, seed), _fat_tree(self.k, self.alpha, duplex=self.duplex)
        algorithms.warm_up(algorithm)
        started_s = process_time()
        routes = algorithms.route(problem, algorithm, Options(seed, node_ids=network.node_ids)).routes
        rate_bps = optba(problem, routes)
        cpu_s = process_time() - started_s
        return {
            "cct_s": cct_s(problem, routes),
            "allocated_bps": float(rate_bps.sum()),
            "mean_hops": len(routes.arcs) / len(routes),
            "cpu_s": cpu_s,
        }


@dataclass(frozen=True)
class Online(_OnFatTree):
    """Coflows and noise flows that arrive as Poisson processes. Noise goes on until the last coflow has ended."""

    k: int = 10
    flows: int = 30
    noise_per_s: float = 40.0
    coflows_per_s: float = 0.01
    duration_s: float = 1800.0
    policy: str = "rapier"
    interval_s: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        policy.check_policy(self.policy)
        _check_range("noise flows a second", self.noise_per_s, 0, 10_000)
        _check_range("coflows a second", self.coflows_per_s, 0, 10_000)
        _check_range("duration", self.duration_s, 0, 1e6)
        _check_range("interval", self.interval_s, 0.001, 1e6)
        check_limit(int(self.coflows_per_s * self.duration_s * self.flows), MAX_RUN_FLOWS, "flows in a run")

    def measure(self, algorithm: str, seed: int) -> Metrics:
        network = _fat_tree(self.k, self.alpha, duplex=self.duplex)
        coflow_rng, noise_rng = np.random.default_rng(seed).spawn(2)
        arrivals = workloads.poisson_coflows(network, self.flows, self.coflows_per_s, self.duration_s, coflow_rng)
        noise = None
        if self.noise_per_s and self.noise_share:
            noise = workloads.PoissonNoise(network, self.noise_per_s, self.noise_share, noise_rng)
        algorithms.warm_up(algorithm)
        policy.warm_up()
        settings = Settings(self.policy, algorithm, Options(seed, node_ids=network.node_ids), self.interval_s)
        simulation = Simulation(network.arcs, network.available_bps, settings, arrivals, noise)
        mean_cct_s = float(np.mean([outcome.finish_s.max() for outcome in simulation.run()]))
        return {"cct_s": mean_cct_s, "cpu_s": simulation.network.cpu_s}


Scenario = Offline | Online


@dataclass(frozen=True)
class Run:
    """One simulation. Its fields decide its result, wherever it runs."""

    scenario: Scenario
    algorithm: str
    seed: int

    def __post_init__(self) -> None:
        algorithms.check_algorithm(self.algorithm)

    @property
    def plugins(self) -> list[tuple[Kind, str]]:
        """The user's own functions that it needs."""
        named: list[tuple[Kind, str]] = [("algorithm", self.algorithm)] * (self.algorithm not in algorithms.ALGORITHMS)
        if isinstance(self.scenario, Online) and self.scenario.policy not in policy.POLICIES:
            named.append(("policy", self.scenario.policy))
        return named

    def measure(self) -> Metrics:
        return self.scenario.measure(self.algorithm, self.seed)


def _check_range(name: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise InputError(name, f"{value} is out of range; give {least:,} to {most:,.0f}")


@lru_cache(maxsize=2)  # every algorithm is given the same problem in turn
def _offline_problem(scenario: Offline, seed: int) -> Problem:
    network = _fat_tree(scenario.k, scenario.alpha, duplex=scenario.duplex)
    coflow_rng, noise_rng = np.random.default_rng(seed).spawn(2)
    left_bps = workloads.left_by_noise(network, scenario.alpha * scenario.k**3, scenario.noise_share, noise_rng)
    coflow = workloads.random_coflow(network, scenario.flows, coflow_rng)
    return Problem(network.arcs, left_bps, coflow.src, coflow.dst, coflow.bits)
