"""Handing out bandwidth along fixed routes, in compiled kernels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.launching import kernel, subroutine
from corba.scheduling.problem import Floats, Routes
from topology.arcs import Arcs

# Unsigned, which spares every look-up a test for a negative index and halves the time.
Indexes = NDArray[np.uint32]

# Rounding leaves crumbs on a full channel, and a coflow that got one would not count as waiting.
CRUMB = 1e-9


class Hops(NamedTuple):
    """Flow i crosses `channel[arc]` for each arc in `arcs[first[i]:first[i + 1]]`."""

    first: NDArray[np.uint64]
    arcs: Indexes
    channel: Indexes

    @classmethod
    def of(cls, arcs: Arcs, routes: Routes) -> "Hops":
        return cls(routes.first.view(np.uint64), routes.arcs.view(np.uint32), arcs.channel.view(np.uint32))


class _Rising(NamedTuple):
    """The flows whose rates still rise. Channel c started with `users[start[c]:start[c + 1]]`."""

    flows: NDArray[np.bool_]
    start: Indexes
    users: Indexes
    weight: Floats  # by channel: never less than the sum of its rising flows' weights


def fill(hops: Hops, weight: Floats, free_bps: Floats) -> Floats:
    """Weighted max-min rates, which are taken out of `free_bps`.

    All rates rise in proportion to their weights, and a flow stops rising when a channel on its route is full.
    With sizes as weights, the first to stop have OptBA's rates and the rest have at least theirs. The rates also
    come out the same after the flows have run at them for a while, so senders need not change pace.
    """
    count = len(free_bps)
    rising = _Rising(weight > 0, np.zeros(count + 1, np.uint32), np.empty_like(hops.arcs), np.zeros(count))
    _list_users(hops, weight, free_bps, rising)
    rate_bps, crumb_bps = np.zeros(len(weight)), free_bps * CRUMB
    used = np.flatnonzero(rising.weight)
    if len(used):
        _rise(hops, weight, free_bps, rising, used, np.zeros(2 * len(used)), rate_bps)
    free_bps[free_bps < crumb_bps] = 0.0
    return rate_bps


@kernel
def add_load(hops: Hops, amount: Floats, load: Floats) -> None:
    """Add each flow's amount to the load of every channel on its route."""
    for flow in range(len(amount)):
        for hop in range(hops.first[flow], hops.first[flow + 1]):
            load[hops.channel[hops.arcs[hop]]] += amount[flow]


@kernel
def drain_time_s(load_bits: Floats, free_bps: Floats) -> float:
    """How long the slowest channel needs for its load."""
    longest_s = 0.0
    for c in range(len(load_bits)):
        if load_bits[c] > 0:
            longest_s = max(longest_s, load_bits[c] / free_bps[c] if free_bps[c] > 0 else np.inf)
    return longest_s


@kernel
def _list_users(hops: Hops, weight: Floats, free_bps: Floats, rising: _Rising) -> None:
    """Leave out the flows that cross a full channel, and sort the others by channel."""
    for flow in range(len(weight)):
        for hop in range(hops.first[flow], hops.first[flow + 1]):
            rising.flows[flow] &= free_bps[hops.channel[hops.arcs[hop]]] > 0
        if rising.flows[flow]:
            for hop in range(hops.first[flow], hops.first[flow + 1]):
                c = hops.channel[hops.arcs[hop]]
                rising.start[c] += 1
                rising.weight[c] += weight[flow] * (1 + CRUMB)  # more than rounding can take off later
    for c in range(len(free_bps)):
        rising.start[c + 1] += rising.start[c]
    for flow in range(len(weight)):
        if rising.flows[flow]:
            for hop in range(hops.first[flow], hops.first[flow + 1]):
                c = hops.channel[hops.arcs[hop]]
                rising.start[c] -= 1
                rising.users[rising.start[c]] = flow


@kernel
def _rise(
    hops: Hops,
    weight: Floats,
    free_bps: Floats,
    rising: _Rising,
    used: NDArray[np.intp],
    levels: Floats,
    rate_bps: Floats,
) -> None:
    """Fill the `used` channels in order of level, the rate for each unit of weight at which one is full.

    `levels` is a tree of minima with a leaf for each. Levels only go up as flows stop, so a leaf may be too low.
    """
    while levels[1] < np.inf:
        leaf = _lowest_leaf(levels)
        full = used[leaf - len(used)]
        at_least = free_bps[full] / rising.weight[full]
        if at_least > levels[leaf]:
            _set_leaf(levels, leaf, at_least)
            continue
        total = 0.0
        for user in range(rising.start[full], rising.start[full + 1]):
            total += weight[rising.users[user]] * rising.flows[rising.users[user]]
        level = free_bps[full] / total if total else np.inf
        _set_leaf(levels, leaf, level)
        if level > levels[1] * (1 + 1e-13):
            continue
        _set_leaf(levels, leaf, np.inf)
        for user in range(rising.start[full], rising.start[full + 1]):
            flow = rising.users[user]
            if rising.flows[flow]:
                rising.flows[flow] = False
                rate_bps[flow] = level * weight[flow]
                for hop in range(hops.first[flow], hops.first[flow + 1]):
                    c = hops.channel[hops.arcs[hop]]
                    free_bps[c] = max(free_bps[c] - rate_bps[flow], 0.0)
                    rising.weight[c] -= weight[flow]


@subroutine
def _lowest_leaf(levels: Floats) -> int:
    node = 1
    while 2 * node < len(levels):
        node = 2 * node + int(levels[2 * node + 1] < levels[2 * node])
    return node


@subroutine
def _set_leaf(levels: Floats, node: int, level: float) -> None:
    levels[node] = level
    while node > 1:
        node //= 2
        levels[node] = min(levels[2 * node], levels[2 * node + 1])
