"""A flow-level, event-driven simulator on the controller's own algorithms and policies."""

from corba.simulation.engine import simulate
from corba.simulation.engine.events import Outcome
from corba.simulation.jobs import JobOutcome, simulate_jobs

__all__ = ["JobOutcome", "Outcome", "simulate", "simulate_jobs"]
