"""Compiles or loads every kernel that planning needs, so that the first coflow is planned as quickly as the rest."""

import numpy as np

from corba.scheduling import algorithms, policy
from corba.scheduling.live.claims import Claims, Lending
from corba.scheduling.live.lending import lend
from corba.scheduling.problem import Routes
from corba.scheduling.sharing.allocator import Allocator
from corba.scheduling.sharing.batch import Demands
from corba.scheduling.sharing.classes import classes_of
from corba.scheduling.sharing.demand import Demand
from topology.generators import switch


def prepare(algorithm: str) -> str | None:
    """Gives what will make the next start slow, if anything."""
    from corba.scheduling.kernels.compiling import cache_trouble  # imports Numba

    algorithms.warm_up(algorithm if algorithm in algorithms.ALGORITHMS else algorithms.DEFAULT_ALGORITHM)
    policy.warm_up()
    network, ends, one, yes = switch(2), np.arange(2, dtype=np.int32), np.ones(1), np.ones(1, np.bool_)
    demands = Demands.of([Demand(ends[:1], ends[1:], one, algorithm, routes=Routes.of([[0, 3]]))])
    claims = Claims(demands, one, one, one, yes, yes, yes, yes, yes, yes, one, {}, np.arange(1), yes, one)
    lend(
        network.arcs,
        Lending(network.available_bps, network.available_bps < 0),
        claims,
        one,
        np.arange(1),
        0 * network.available_bps,
    )
    allocator = Allocator.of(network.arcs, network.available_bps, algorithms.DEFAULT_OPTIONS)
    classes_of(allocator.loads(demands, np.arange(1)), one, 2)
    return cache_trouble()
