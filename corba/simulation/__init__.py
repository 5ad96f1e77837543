"""A flow-level, event-driven simulator on the controller's own algorithms and policies."""

from corba.simulation.coflows import simulate
from corba.simulation.events import Outcome

__all__ = ["Outcome", "simulate"]
