"""Means and ratios of repeated runs, with their 95% confidence intervals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from corba.scheduling.problem import Floats


@dataclass(frozen=True)
class Estimate:
    """A figure, and half the width of its 95% confidence interval (None after a single run)."""

    value: float
    margin: float | None


def mean_of(values: Sequence[float]) -> Estimate:
    """
    >>> round(mean_of([1.0, 2.0, 3.0]).margin, 3)
    2.484
    """
    return Estimate(float(np.mean(values)), _margin(np.array(values)))


def ratio_of(values: Sequence[float], base: Sequence[float]) -> Estimate:
    """One mean over another, of runs that are paired by position. The interval is the delta method's.

    >>> ratio_of([1.0, 10.0], [2.0, 20.0])
    Estimate(value=0.5, margin=0.0)
    """
    above, below = np.array(values), np.array(base)
    value = float(above.mean() / below.mean())
    return Estimate(value, _margin((above - value * below) / below.mean()))


def _margin(values: Floats) -> float | None:
    if (count := len(values)) < 2:
        return None
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / np.sqrt(count))
