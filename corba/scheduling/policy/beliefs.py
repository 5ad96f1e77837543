"""What a coflow's flows are believed to have left, from their declared sizes and what they have sent."""

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.problem import Floats

# The part of its size that a flow always has left. Rates follow what is left, so at 0 it could never pass its size.
DOUBT = 0.02
# What a flow of unknown size is taken for, until its coflow shows better.
FIRST_GUESS_BITS = 8e6
# What such a flow has left for each bit sent, once all the others of its coflow have ended. Before any has, it is 1.
LAST_FLOW_PART = 0.2


def bits_left(declared_bits: Floats, sent_bits: Floats, ended: NDArray[np.bool_]) -> Floats:
    """For each flow of one coflow: more than 0, or 0 if it has ended. `declared_bits` is NaN where it is unknown.

    >>> bits_left(np.array([900.0, 900.0, 900.0]), np.array([300.0, 1000.0, 500.0]), np.array([False, False, True]))
    array([600., 100.,   0.])
    """
    unknown = np.isnan(declared_bits)
    declared, guessed = ~unknown, unknown & ~ended
    left_bits = np.zeros(len(ended))
    if declared.any():
        left_bits[declared] = _by_size(declared_bits[declared], sent_bits[declared])
    if guessed.any():
        left_bits[guessed] = _by_guess(sent_bits[guessed], np.where(ended, sent_bits, declared_bits)[~guessed])
    return np.where(ended, 0.0, np.maximum(left_bits, 1.0))


def _by_size(size_bits: Floats, sent_bits: Floats) -> Floats:
    """The rest of each size; past it, as much again as the overrun."""
    # A coflow that has outrun its sizes as a whole is not believed about its other flows either.
    doubt = max(DOUBT, sent_bits.sum() / max(size_bits.sum(), 1.0) - 1)
    return np.maximum(np.abs(size_bits - sent_bits), doubt * size_bits)


def _by_guess(sent_bits: Floats, other_sizes_bits: Floats) -> Floats:
    """What brings each flow up to its coflow's usual size, and on top a part of what it has sent."""
    seen_bits = other_sizes_bits[other_sizes_bits > 0]  # a flow that needed no network says nothing of the others
    usual_bits = seen_bits.mean() if len(seen_bits) else max(sent_bits.mean(), FIRST_GUESS_BITS)
    unseen = len(sent_bits) / (len(sent_bits) + len(seen_bits))
    return np.maximum(usual_bits - sent_bits, 0.0) + (LAST_FLOW_PART + (1 - LAST_FLOW_PART) * unseen) * sent_bits
