"""When flows will end if no coflow arrives: the policy is run forward for a while, and the rest is estimated."""

from collections.abc import Sequence
from math import inf

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.algorithms import DEFAULT_OPTIONS, Options
from corba.scheduling.demand import Demand
from corba.scheduling.kernels.launching import kernel
from corba.scheduling.policy import share
from corba.scheduling.policy.draining import Draining, until_flow_ends_s
from corba.scheduling.policy.filling import Hops
from corba.scheduling.problem import Floats, Routes
from topology.arcs import Arcs

# What a forecast may spend after its first sharing, in units of what one small coflow adds to a sharing.
BUDGET = 24.0
_FLOWS_PER_UNIT = 200
# Flows' ends are taken together, in steps of at least this part of the time until a coflow ends.
_LEAST_STEP = 0.25


def finish_times_s(
    policy: str, arcs: Arcs, available_bps: Floats, demands: Sequence[Demand], options: Options = DEFAULT_OPTIONS
) -> list[Floats]:
    """For each demand, the time from now until each flow ends on the routes that it has.

    All are infinite for a demand that has no routes, or one that crosses a channel with nothing available.
    """
    coflows = {number: Draining(demand) for number, demand in enumerate(demands) if demand.routes is not None}
    live, budget = [coflow for coflow in coflows.values() if len(coflow.flows)], BUDGET
    while live:
        shares = share(policy, arcs, available_bps, [coflow.demand() for coflow in live], options)
        for coflow, given in zip(live, shares, strict=True):
            coflow.accept(given)
        budget -= 1 + len(live) + sum(len(coflow.flows) for coflow in live) / _FLOWS_PER_UNIT
        if budget < 0 or len(live) == 1 or (step_s := _step_s(live)) == inf:
            _estimate(policy, arcs, np.maximum(available_bps, 0.0), live)
            break
        for coflow in live:
            coflow.advance(step_s)
        live = [coflow for coflow in live if len(coflow.flows)]
    ending = {number: coflow.finish_s for number, coflow in coflows.items() if coflow.finish_s.max(initial=0) < inf}
    return [ending[n] if n in ending else np.full(len(demand.bits), inf) for n, demand in enumerate(demands)]


def _step_s(live: Sequence[Draining]) -> float:
    event_s, flow_s = min(coflow.until_event_s() for coflow in live), until_flow_ends_s(live)
    return min(event_s, max(flow_s, _LEAST_STEP * event_s)) if event_s < inf else flow_s


def _estimate(policy: str, arcs: Arcs, available_bps: Floats, live: Sequence[Draining]) -> None:
    """End each flow when its channels have carried it and all that goes before it, or at its rate if that is sooner."""
    live = sorted(live, key=lambda coflow: coflow.rank)
    hops = Hops.of(arcs, Routes.chained([coflow.routes for coflow in live if coflow.routes is not None]))
    bits = np.concatenate([coflow.bits for coflow in live])
    first = np.cumsum([0, *(len(coflow.flows) for coflow in live)])
    if policy == "fair":
        turns = np.argsort(bits), np.array([0, len(bits)]), np.ones(len(bits))
    else:
        turns = np.arange(len(bits)), first, bits
    left_s = np.zeros(len(bits))
    _drain_in_turn(hops, bits, *turns, available_bps, np.zeros((2, len(available_bps))), left_s)
    for coflow, start, end in zip(live, first, first[1:], strict=False):
        coflow.finish_s[coflow.flows] = coflow.elapsed_s + np.minimum(left_s[start:end], coflow.left_s)


@kernel
def _drain_in_turn(
    hops: Hops,
    bits: Floats,
    order: NDArray[np.intp],
    first: NDArray[np.intp],
    weight: Floats,
    available_bps: Floats,
    scratch: Floats,
    left_s: Floats,
) -> None:
    """Time each flow on its slowest channel, as if every channel worked by itself.

    Turn t is the flows `order[first[t]:first[t + 1]]`, which share by `weight` and are listed as they would end.
    """
    carried_bits, sharing = scratch[0], scratch[1]
    for turn in range(len(first) - 1):
        for flow in order[first[turn] : first[turn + 1]]:
            for hop in range(hops.first[flow], hops.first[flow + 1]):
                sharing[hops.channel[hops.arcs[hop]]] += weight[flow]
        for flow in order[first[turn] : first[turn + 1]]:
            for hop in range(hops.first[flow], hops.first[flow + 1]):
                c = hops.channel[hops.arcs[hop]]
                load_bits = carried_bits[c] + sharing[c] * bits[flow] / weight[flow]
                left_s[flow] = max(left_s[flow], load_bits / available_bps[c])
                carried_bits[c] += bits[flow]
                sharing[c] -= weight[flow]
