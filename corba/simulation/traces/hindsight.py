"""What happened to a controller's coflows, for setting beside simulations of the same ones."""

from collections.abc import Sequence
from dataclasses import replace

from corba.scheduling.options import Options
from corba.simulation.engine.events import Outcome
from corba.simulation.engine.network import Settings
from corba.simulation.traces.model import Trace

HASHINGS = 5  # ECMP's luck moves a mean more than anything else does


def unscheduled(seed: int, interval_s: float) -> list[Settings]:
    """A network with no scheduler, under several hashings: ECMP, and fair shares among flows."""
    return [Settings("fair", "ecmp", Options(seed + number), interval_s) for number in range(HASHINGS)]


def without_deadlines(trace: Trace) -> Trace:
    """A simulation might refuse one that was admitted, and would then be of other coflows."""
    return replace(trace, coflows=tuple(replace(coflow, deadline_s=None) for coflow in trace.coflows))


def only_measured(trace: Trace, outcomes: Sequence[Outcome]) -> list[Outcome]:
    return [outcome for outcome in outcomes if outcome.name in trace.measured_s]


def as_measured(trace: Trace, outcomes: Sequence[Outcome]) -> list[Outcome]:
    """The outcomes of any simulation of the trace, with the CCTs that were measured."""
    return [replace(outcome, cct_s=trace.measured_s[outcome.name]) for outcome in only_measured(trace, outcomes)]
