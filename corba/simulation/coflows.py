"""Simulating coflows as their users describe them."""

from collections.abc import Iterable
from math import inf

import numpy as np

from corba.coflow import Coflow
from corba.scheduling.algorithms import DEFAULT_ALGORITHM, Options
from corba.scheduling.policy import DEFAULT_POLICY
from corba.simulation.events import Arrival, Outcome, Settings, Simulation
from topology.errors import InputError
from topology.model import Network


def simulate(
    network: Network,
    coflows: Iterable[tuple[float, Coflow]],
    policy: str = DEFAULT_POLICY,
    algorithm: str = DEFAULT_ALGORITHM,
    seed: int = 0,
) -> list[Outcome]:
    """Run coflows, each given with its arrival time in seconds, and return their outcomes in the same order.

    Sizes count as they are: add the headers first to compare with real packets.

    >>> from corba.coflow import Flow
    >>> from topology.generators import switch
    >>> large, small = Coflow((Flow("h1", "h2", 10_000),)), Coflow((Flow("h1", "h3", 1_000),))
    >>> [outcome.cct_s for outcome in simulate(switch(3, capacity_bps=8_000), [(0, large), (2, small)])]
    [11.0, 1.0]
    """
    arrivals = [_arrival(network, number, arrival_s, coflow) for number, (arrival_s, coflow) in enumerate(coflows)]
    settings = Settings(policy, algorithm, Options(seed=seed))
    return Simulation(network.arcs, network.available_bps, settings).run(arrivals)


def _arrival(network: Network, number: int, arrival_s: float, coflow: Coflow) -> Arrival:
    place = f"coflows[{number}]"
    if not 0 <= arrival_s < inf:
        raise InputError(place, f"cannot arrive at {arrival_s} s; give a time from 0 up")
    flows = list(enumerate(coflow.flows))
    return Arrival(
        coflow.name or str(number),
        arrival_s,
        np.array([network.position_of(flow.src, f"{place}.flows[{i}].src") for i, flow in flows], np.int32),
        np.array([network.position_of(flow.dst, f"{place}.flows[{i}].dst") for i, flow in flows], np.int32),
        np.array([8 * flow.size_bytes for flow in coflow.flows], np.float64),
    )
