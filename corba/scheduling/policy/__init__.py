"""How a network is shared among coflows. The controller and the simulator both call `share`."""

from collections.abc import Sequence
from dataclasses import replace
from pkgutil import resolve_name

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.algorithms import DEFAULT_ALGORITHM, DEFAULT_OPTIONS, Options
from corba.scheduling.demand import Demand, Share
from corba.scheduling.problem import Routes
from topology.arcs import Arcs
from topology.generators import switch
from topology.text.choices import check_choice

# Named rather than imported, so that listing them does not load Numba.
POLICIES = {
    "smallest-first": "corba.scheduling.policy.rules:smallest_first",
    "rapier": "corba.scheduling.policy.rules:rapier",
    "fifo": "corba.scheduling.policy.rules:fifo",
    "fair": "corba.scheduling.policy.rules:fair",
}
DEFAULT_POLICY = "smallest-first"


def check_policy(name: str) -> None:
    """Raise InputError unless `name` is a policy."""
    check_choice(name, POLICIES, "policy", "policy")


def share(
    policy: str,
    arcs: Arcs,
    available_bps: NDArray[np.float64],
    demands: Sequence[Demand],
    options: Options = DEFAULT_OPTIONS,
) -> list[Share]:
    """Give each demand routes and rates that together fit in `available_bps`. Nothing passed in is changed."""
    from corba.scheduling.policy.allocator import Allocator

    check_policy(policy)
    distinct = [replace(demand) for demand in demands]  # the policies tell demands apart by identity
    return resolve_name(POLICIES[policy])(Allocator(arcs, np.maximum(available_bps, 0.0), options), distinct)


def warm_up() -> None:
    """Compile or load the policies' kernels, so that the first sharing and forecast are as quick as the rest."""
    from corba.scheduling.policy.forecast import finish_times_s

    network = switch(2)
    ends = np.arange(2, dtype=np.int32)
    demand = Demand(ends[:1], ends[1:], np.ones(1), DEFAULT_ALGORITHM, routes=Routes.of([[0, 3]]))
    finish_times_s(DEFAULT_POLICY, network.arcs, network.available_bps, [demand])
