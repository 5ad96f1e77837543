"""How a network is shared among coflows. The controller and the simulator both call `share`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.algorithms import Options
from corba.scheduling.demand import Demand, Share
from corba.scheduling.problem import Routes
from topology.arcs import Arcs
from topology.errors import InputError, perhaps
from topology.generators import switch

POLICIES = {
    "smallest-first": "shortest remaining CCT first, with a bounded share for coflows that have waited long",
    "rapier": "the paper's: shortest CCT on what is left first, with first place for coflows that have waited long",
    "fifo": "oldest coflow first",
    "fair": "max-min fairness among flows",
}
DEFAULT_POLICY = "smallest-first"


def check_policy(name: str) -> None:
    """Raise InputError unless `name` is a policy."""
    if name not in POLICIES:
        raise InputError("policy", f'"{name}" is not one of {", ".join(POLICIES)}{perhaps(name, POLICIES)}')


def share(
    policy: str,
    arcs: Arcs,
    available_bps: NDArray[np.float64],
    demands: Sequence[Demand],
    options: Options = Options(),  # noqa: B008 (it is frozen)
) -> list[Share]:
    """Give each demand routes and rates that together fit in `available_bps`. Nothing passed in is changed."""
    check_policy(policy)
    # These load Numba, which those who want only the names should not wait for.
    from corba.scheduling.policy import rules
    from corba.scheduling.policy.fabric import Fabric

    fabric = Fabric(arcs, np.maximum(available_bps, 0.0), options)
    return rules.BY_POLICY[policy](fabric, demands)


def warm_up() -> None:
    """Compile or load the policies' kernels, so that the first `share` is as quick as the rest."""
    network = switch(2)
    ends = np.arange(2, dtype=np.int32)
    demand = Demand(ends[:1], ends[1:], np.ones(1), algorithm="", routes=Routes.of([[0, 3]]))
    for policy in POLICIES:
        share(policy, network.arcs, network.available_bps, [demand])
