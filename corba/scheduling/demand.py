"""What a policy takes and what it gives."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.problem import Routes

# A coflow that has had no bandwidth for this long is overdue, and the policies that could starve it step in.
PATIENCE_S = 100.0


@dataclass(frozen=True, eq=False)
class Demand:
    """The unfinished flows of one coflow."""

    src: NDArray[np.int32]
    dst: NDArray[np.int32]
    bits: NDArray[np.float64]  # still to send
    algorithm: str
    age_s: float = 0.0  # since it arrived
    waited_s: float = 0.0  # how much of that it has spent with no bandwidth
    routes: Routes | None = None  # the routes that it has; None asks for new ones
    reroute: bool = False  # asks for new routes, but keeps `routes` if there are none to be had


@dataclass(frozen=True, eq=False)
class Share:
    """What one demand gets. A flow with rate 0 is paused; `routes` is None only if some flow has no route."""

    routes: Routes | None
    rate_bps: NDArray[np.float64]
    rank: int = 0  # its place in the policy's order, from 0; all are 0 under a policy that has no order
