"""Deadlines: which can be promised, and the rates that keep those that were."""
