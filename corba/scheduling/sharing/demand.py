"""What a policy takes and what it gives."""

from dataclasses import dataclass
from math import inf

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.problem import Routes

# A coflow that has had no bandwidth for this long is overdue, and the policies that could starve it step in.
PATIENCE_S = 100.0
# Except under rapier it must also have waited this many times as long as it needs: for a giant, 100 s is no famine.
PATIENCE_FACTOR = 5.0
# The part of each channel that is then set aside, for all the overdue coflows together.
GUARD_SHARE = 0.05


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
    weight: float = 1.0  # how much its time counts in the mean
    due_s: float = inf  # from now until the deadline that it was promised; 0 or less once it is late
    sent_bits: float = 0.0  # by all its flows, those that have ended too
    repeats: bool = False  # it is one round of a job that sends them again and again
    name: str = ""  # for a user's own policy, and for messages about it


@dataclass(frozen=True, eq=False)
class Share:
    """What one demand gets. A flow with rate 0 is paused; `routes` is None only if some flow has no route."""

    routes: Routes | None
    rate_bps: NDArray[np.float64]
    rank: int = 0  # its place in the order, from 0; all but promises tie under a policy that has none
