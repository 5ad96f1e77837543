"""When flows will end if no coflow arrives: the policy is run forward for a while, and the rest is estimated."""

from collections.abc import Sequence
from math import inf

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.algorithms import DEFAULT_OPTIONS, Options
from corba.scheduling.deadlines.margin import Margin
from corba.scheduling.kernels.filling import Hops
from corba.scheduling.kernels.launching import kernel
from corba.scheduling.policy import policy_named, share_batch
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.batch import Demands, Numbers, Shares
from corba.scheduling.sharing.demand import Demand
from corba.scheduling.sharing.draining import Draining
from topology.arcs import Arcs

# What a forecast may spend after its first sharing, in units of what one small coflow adds to a sharing.
BUDGET = 24.0
_FLOWS_PER_UNIT = 200
# Flows' ends are taken together, in steps of at least this part of the time until a coflow ends.
_LEAST_STEP = 0.25
_JUST_LATE = 1.001


def finish_times_s(
    policy: str, arcs: Arcs, available_bps: Floats, demands: Sequence[Demand], options: Options = DEFAULT_OPTIONS
) -> list[Floats]:
    """For each demand, the time from now until each flow ends on the routes that it has.

    All are infinite for a demand that has no routes, or one that crosses a channel with nothing available.
    """
    routed = [number for number, demand in enumerate(demands) if demand.routes]
    start = Demands.of([demands[number] for number in routed])
    all_s = finish_times_batch(policy, arcs, available_bps, start, options)
    finish_s = {number: all_s[start.flows_of(place)] for place, number in enumerate(routed)}
    ending = {number: times_s for number, times_s in finish_s.items() if times_s.max() < inf}
    return [ending[n] if n in ending else np.full(len(demand.bits), inf) for n, demand in enumerate(demands)]


def finish_times_batch(
    policy: str, arcs: Arcs, available_bps: Floats, demands: Demands, options: Options, margin: Margin | None = None
) -> Floats:
    """`finish_times_s` by flow, for a batch in which all have routes."""
    live, budget = Draining(len(demands.bits)), BUDGET
    live.add(demands, np.arange(len(demands)), np.arange(len(demands.bits)))
    while len(live.demands):
        live.accept(shares := share_batch(policy, arcs, available_bps, live.demands, options, margin))
        budget -= 1 + len(live.demands) + len(live.flows) / _FLOWS_PER_UNIT
        if budget < 0 or len(live.demands) == 1 or (step_s := _step_s(live)) == inf:
            _estimate(policy, arcs, np.maximum(available_bps, 0.0), live, shares)
            break
        live.advance(step_s)
    return live.finish_s


def _step_s(live: Draining) -> float:
    event_s, flow_s = live.until_event_s(), live.until_flow_ends_s()
    return min(event_s, max(flow_s, _LEAST_STEP * event_s)) if event_s < inf else flow_s


def _estimate(policy: str, arcs: Arcs, available_bps: Floats, live: Draining, shares: Shares) -> None:
    """Time the flows in the policy's order, behind the promises that would be late in it."""
    demands, first = live.demands, live.demands.first[:-1]
    left_s = _left_s(policy, arcs, available_bps, live, shares.rank)
    if len(shares.promised):
        kept, lost = shares.kept, np.setdiff1d(shares.promised, shares.kept)
        ahead = kept if len(lost) else kept[(np.maximum.reduceat(left_s, first) > demands.due_s)[kept]]
        left_s = _left_s(policy, arcs, available_bps, live, shares.rank_behind(ahead))
        # The sharing knows better than the estimate on which side of its deadline each will end.
        end_s, stretch = np.maximum.reduceat(left_s, first), np.ones(len(demands))
        stretch[kept] = np.minimum(demands.due_s[kept] / end_s[kept], 1.0)
        stretch[lost] = np.maximum(demands.due_s[lost] * _JUST_LATE / end_s[lost], 1.0)
        left_s *= demands.by_flow(stretch)
    live.finish_s[live.flows] = demands.by_flow(live.elapsed_s) + left_s


def _left_s(policy: str, arcs: Arcs, available_bps: Floats, live: Draining, rank: Numbers) -> Floats:
    """A flow ends when its channels have carried it and all that goes before it, or at its rate if that is sooner."""
    demands, bits = live.demands, live.demands.bits
    if not (policy_named(policy).has_order or rank.any()):
        turns = np.argsort(bits), np.array([0, len(bits)]), np.ones(len(bits))
    else:
        first = np.append(0, np.diff(demands.first)[np.argsort(rank, kind="stable")].cumsum())
        turns = np.argsort(demands.by_flow(rank), kind="stable"), first, bits
    hops, left_s = Hops.of(arcs, demands.routes), np.zeros(len(bits))
    _drain_in_turn(hops, bits, *turns, available_bps, np.zeros((2, len(available_bps))), left_s)
    return np.minimum(left_s, live.left_s)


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
