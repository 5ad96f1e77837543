"""What happened to a controller's coflows, for setting beside simulations of the same ones."""

from collections.abc import Sequence
from dataclasses import replace

from corba.scheduling.options import Options
from corba.simulation.engine.events import Outcome
from corba.simulation.engine.network import Settings
from corba.simulation.traces.comparison import Contender
from corba.simulation.traces.model import Trace

HASHINGS = 5  # ECMP's luck moves a mean more than anything else does
_UNSCHEDULED, _HAPPENED = "unscheduled", "as it happened"


def unscheduled(seed: int, interval_s: float) -> list[Settings]:
    """A network with no scheduler, under several hashings: ECMP, and fair shares among flows."""
    return [Settings("fair", "ecmp", Options(seed + number), interval_s) for number in range(HASHINGS)]


def without_deadlines(trace: Trace) -> Trace:
    """A simulation might refuse one that was admitted, and would then be of other coflows."""
    return replace(trace, coflows=tuple(replace(coflow, deadline_s=None) for coflow in trace.coflows))


def only_measured(trace: Trace, outcomes: Sequence[Outcome]) -> list[Outcome]:
    return [outcome for outcome in outcomes if outcome.name in trace.measured_s]


def contenders(trace: Trace, hashings: Sequence[Sequence[Outcome]], runs: int) -> list[Contender]:
    """No scheduler, and what happened. Each is the same in all `runs`, so neither has an interval."""
    hashed = [outcome for outcomes in hashings for outcome in outcomes]
    measured = [replace(outcome, cct_s=trace.measured_s[outcome.name]) for outcome in hashings[0]]
    intervals = ["ci95_mean_cct_s", "ci95_ratio"] if runs > 1 else []
    # A history does not say how long each would have taken alone on the routes that it had.
    unknown = ["mean_alone_s", "worst_slowdown", *intervals]
    return [
        Contender(_UNSCHEDULED, {"policy": _UNSCHEDULED, "source": "simulated"}, [hashed] * runs, intervals),
        Contender(_HAPPENED, {"policy": _HAPPENED, "source": "measured"}, [measured] * runs, unknown),
    ]
