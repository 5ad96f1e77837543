"""What a coflow's flows are believed to have left, from their declared sizes and what they have sent."""

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.problem import Floats

# What a flow of unknown size is taken for, until its coflow shows better.
FIRST_GUESS_BITS = 8e6
# Rates follow what is left, so a flow that was believed to have nothing left would never get past its size.
DOUBT = 0.02


def bits_left(declared_bits: Floats, sent_bits: Floats, ended: NDArray[np.bool_]) -> Floats:
    """For each flow of one coflow: more than 0, or 0 if it has ended. `declared_bits` is NaN where it is unknown.

    A flow has the rest of its size left. Once past its size, it has as much again as it has overrun.

    >>> bits_left(np.array([900.0, 900.0, 900.0]), np.array([300.0, 1000.0, 500.0]), np.array([False, False, True]))
    array([600., 100.,   0.])
    """
    if ended.all():
        return np.zeros(len(ended))
    unknown = np.isnan(declared_bits)
    size_bits = declared_bits
    if unknown.any():
        size_bits = np.where(unknown, _guess_bits(declared_bits, sent_bits, ended), declared_bits)
    # A coflow that has outrun its sizes as a whole is not believed about its other flows either.
    doubt = max(DOUBT, sent_bits.sum() / max(size_bits.sum(), 1.0) - 1)
    left_bits = np.maximum(np.abs(size_bits - sent_bits), np.maximum(doubt * size_bits, 1.0))
    return np.where(ended, 0.0, left_bits)


def _guess_bits(declared_bits: Floats, sent_bits: Floats, ended: NDArray[np.bool_]) -> float:
    """One size for all the unknown flows: the mean of those that are declared or have ended, and of one opinion."""
    seen_bits = np.where(ended, sent_bits, declared_bits)
    seen_bits = seen_bits[seen_bits > 0]  # a flow that needed no network says nothing of the others
    running_bits = sent_bits[np.isnan(declared_bits) & ~ended]
    halfway_bits = 2 * running_bits.sum() / max(len(running_bits), 1)
    if not len(seen_bits):
        return float(max(halfway_bits, FIRST_GUESS_BITS))
    return float((seen_bits.sum() + halfway_bits) / (len(seen_bits) + 1))
