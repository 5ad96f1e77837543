"""One program alone, and then a small job of it beside a large one."""

import time
from collections import Counter
from functools import partial
from statistics import fmean
from typing import NamedTuple

from benchmarks.programs.kinds import KINDS, Program
from mininet_scripts.emulation import Emulation
from mininet_scripts.measuring import call_on_time
from topology.generators import leaf_spine

NETWORK = leaf_spine(leaves=2, spines=1, hosts=2, capacity_bps=10e6)  # one path, so that only the order can gain
SMALL_BYTES, LARGE_BYTES = 400_000, 4_000_000  # from each host to each other


class Outcome(NamedTuple):
    time_s: float
    result: str


def run_trial(
    emulation: Emulation, kind: str, *, is_named: bool, arrival_s: float, lone_runs: int = 1
) -> dict[str, Outcome]:
    """The small job runs alone, and then once more, `arrival_s` after the large one has begun."""
    small = KINDS[kind](emulation, "small" if is_named else None, SMALL_BYTES)
    large = KINDS[kind](emulation, "large" if is_named else None, LARGE_BYTES)
    with small, large:
        small.await_readiness()
        large.await_readiness()
        alone = [_timed(small) for _ in range(lone_runs)]
        together = call_on_time([(0.0, partial(_timed, large)), (arrival_s, partial(_timed, small))])
        time.sleep(1)  # for the last burst to end
    lone = Outcome(fmean(each.time_s for each in alone), " ".join(each.result for each in alone))
    return dict(zip(("lone", "large", "small"), (lone, *together), strict=True))


def credited_bytes(emulation: Emulation) -> Counter[str]:
    """By job, over all its coflows."""
    totals = Counter[str]()
    for coflow in emulation.client.coflows():
        totals[coflow["job"]["name"]] += coflow["delivered_bytes"]
    return totals


def _timed(program: Program) -> Outcome:
    started_s, result = time.monotonic(), program.run()
    return Outcome(time.monotonic() - started_s, result)
