"""Frozen values: a coflow's request, allocation, progress and phase, and the arithmetic that belongs to them."""
