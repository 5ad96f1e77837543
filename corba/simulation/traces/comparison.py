"""The figures by which schedulers are compared: over all coflows, by their size and width, and over several runs."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from corba.simulation.engine.events import Outcome
from corba.simulation.intervals import mean_of, ratio_of
from corba.simulation.traces.model import Trace
from corba.simulation.traces.replay import cct_statistics

Runs = Sequence[Sequence[Outcome]]  # of one scheduler. Those of different schedulers are paired by position

# Each group holds values from a power of its base up to the next.
GROUPINGS: dict[str, tuple[Callable[[Outcome], float], int]] = {
    "size": (lambda outcome: outcome.size_bytes, 10),
    "width": (lambda outcome: len(outcome.finish_s), 4),
}


@dataclass(frozen=True)
class Contender:
    """`keys` tell it from the others in a table, and `label` in a picture."""

    label: str
    keys: dict[str, Any]
    runs: Runs
    unknown: Sequence[str] = ()  # the figures that its outcomes cannot give

    @property
    def outcomes(self) -> list[Outcome]:
        return list(chain.from_iterable(self.runs))


def redealt(trace: Trace, seed: int) -> Trace:
    """The same coflows and the same arrival times, paired anew, ties too. Those in a dependency keep their times."""
    tied = {each for number, coflow in enumerate(trace.coflows) if coflow.after for each in (number, *coflow.after)}
    free = [number for number in range(len(trace.coflows)) if number not in tied]
    donor = dict(zip(free, np.random.default_rng(seed).permutation(free).tolist(), strict=True))
    dealt = ((trace.coflows[donor.get(number, number)], slot.arrival_s) for number, slot in enumerate(trace.coflows))
    return replace(trace, coflows=tuple(replace(coflow, arrival_s=arrival_s) for coflow, arrival_s in dealt))


def summary(runs: Runs, base: Runs) -> dict[str, Any]:
    """Percentiles and counts are of all the runs together. Intervals need two runs or more.

    The ratio is of weighted means, to that of `base`. With deadlines there is none, as other coflows may be refused.
    """
    figures = cct_statistics(list(chain.from_iterable(runs)))
    ours, theirs = ([cct_statistics(outcomes) for outcomes in each] for each in (runs, base))
    means_s = [each["mean_cct_s"] for each in ours if each["mean_cct_s"] is not None]
    ratio = None
    if not figures["deadlines"] and all(each["weighted_mean_cct_s"] for each in theirs):
        ratio = ratio_of(*([each["weighted_mean_cct_s"] for each in side] for side in (ours, theirs)))
    if len(runs) > 1:
        figures |= {
            "ci95_mean_cct_s": mean_of(means_s).margin if means_s else None,
            "ci95_ratio": ratio and ratio.margin,
        }
    return figures | {"ratio": ratio and ratio.value}


def by_group(grouping: str, runs: Runs, base: Runs) -> list[dict[str, Any]]:
    """A summary for each group that has a coflow, the smallest first. `from` and `below` are in bytes or flows."""
    ours, theirs, power = _grouped(grouping, runs), _grouped(grouping, base), GROUPINGS[grouping][1]
    return [
        {
            "by": grouping,
            "from": least,
            "below": max(least * power, 1),
            "coflows": len({outcome.name for outcome in ours[least][0]}),
        }
        | summary(ours[least], theirs[least])
        for least in sorted(ours)
    ]


def _grouped(grouping: str, runs: Runs) -> dict[int, list[list[Outcome]]]:
    value_of, power = GROUPINGS[grouping]
    groups = defaultdict[int, list[list[Outcome]]](lambda: [[] for _ in runs])
    for number, outcomes in enumerate(runs):
        for outcome in outcomes:
            value = value_of(outcome)
            groups[power ** int(math.log(value + 0.5, power)) if value >= 1 else 0][number].append(outcome)
    return groups
