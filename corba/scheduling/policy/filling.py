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


class Turns(NamedTuple):
    """Groups of flows that are served one after another. Group n is the flows `first[n]` up to `first[n + 1]`."""

    hops: Hops
    weight: Floats  # by flow
    first: NDArray[np.uint64]
    order: NDArray[np.intp]  # the groups to serve


class _Rising(NamedTuple):
    """The flows of one turn whose rates still rise. Channel c started with `length[c]`, from `users[start[c]]`."""

    flows: NDArray[np.bool_]
    users: Indexes
    used: Indexes  # the channels that have any
    start: Indexes
    length: Indexes  # zero between turns
    weight: Floats  # by channel: never less than the sum of its rising flows' weights
    opening_bps: Floats  # by channel: what was free before the turn
    levels: Floats


def fill(hops: Hops, weight: Floats, free_bps: Floats) -> Floats:
    """Weighted max-min rates, which are taken out of `free_bps`.

    All rates rise in proportion to their weights, and a flow stops rising when a channel on its route is full.
    With sizes as weights, the first to stop have OptBA's rates and the rest have at least theirs. The rates also
    come out the same after the flows have run at them for a while, so senders need not change pace.
    """
    return fill_in_turn(Turns(hops, weight, np.array([0, len(weight)], np.uint64), np.zeros(1, np.intp)), free_bps)


def fill_in_turn(turns: Turns, free_bps: Floats, afresh: bool = False) -> Floats:
    """`fill` for each group, on what those before it leave or, if `afresh`, on all of `free_bps`."""
    flows, channels = len(turns.weight), len(free_bps)
    used, start, length = np.zeros((3, channels), np.uint32)
    weight, opening_bps = np.empty((2, channels))
    users, levels, rate_bps = np.empty_like(turns.hops.arcs), np.empty(2 * channels), np.zeros(flows)
    rising = _Rising(np.empty(flows, np.bool_), users, used, start, length, weight, opening_bps, levels)
    _fill_in_turn(turns, free_bps, afresh, rising, rate_bps)
    return rate_bps


def drain_times_s(turns: Turns, free_bps: Floats) -> Floats:
    """For each group in its turn, how long the slowest channel needs for its weights as bits."""
    times_s = np.empty(len(turns.order))
    _time_turns(turns, free_bps, np.zeros(len(free_bps)), np.empty(len(free_bps), np.uint32), times_s)
    return times_s


def take_least(turns: Turns, available_bps: Floats, free_bps: Floats) -> Floats:
    """The rates at which each group's flows end together and soonest, which are taken out of `free_bps`."""
    rate_bps, used = np.zeros(len(turns.weight)), np.empty(len(free_bps), np.uint32)
    _take_least(turns, available_bps, free_bps, np.zeros(len(free_bps)), used, rate_bps)
    return rate_bps


def loads(turns: Turns, channels: int) -> Floats:
    """A row for each group in its turn, with the sum of its flows' weights on each channel."""
    load = np.zeros((len(turns.order), channels))
    _add_loads(turns, load)
    return load


@kernel
def _add_loads(turns: Turns, load: Floats) -> None:
    hops = turns.hops
    for place, group in enumerate(turns.order):
        for flow in range(turns.first[group], turns.first[group + 1]):
            for hop in range(hops.first[flow], hops.first[flow + 1]):
                load[place, hops.channel[hops.arcs[hop]]] += turns.weight[flow]


@kernel
def add_load(hops: Hops, amount: Floats, load: Floats) -> None:
    """Add each flow's amount to the load of every channel on its route."""
    for flow in range(len(amount)):
        for hop in range(hops.first[flow], hops.first[flow + 1]):
            load[hops.channel[hops.arcs[hop]]] += amount[flow]


@kernel
def _time_turns(turns: Turns, free_bps: Floats, load_bits: Floats, used: Indexes, times_s: Floats) -> None:
    for place in range(len(times_s)):
        times_s[place] = _drain_time_s(turns, turns.order[place], free_bps, load_bits, used)


@kernel
def _take_least(
    turns: Turns, available_bps: Floats, free_bps: Floats, load_bits: Floats, used: Indexes, rate_bps: Floats
) -> None:
    hops = turns.hops
    for group in turns.order:
        time_s = _drain_time_s(turns, group, free_bps, load_bits, used)
        if time_s == np.inf:
            continue
        for flow in range(turns.first[group], turns.first[group + 1]):
            rate_bps[flow] = turns.weight[flow] / time_s
            for hop in range(hops.first[flow], hops.first[flow + 1]):
                c = hops.channel[hops.arcs[hop]]
                free_bps[c] -= rate_bps[flow]
                if free_bps[c] < available_bps[c] * CRUMB:
                    free_bps[c] = 0.0


@subroutine
def _drain_time_s(turns: Turns, group: int, free_bps: Floats, load_bits: Floats, used: Indexes) -> float:
    """`load_bits` starts and ends at zero."""
    hops, count, longest_s = turns.hops, 0, 0.0
    for flow in range(turns.first[group], turns.first[group + 1]):
        if turns.weight[flow] > 0:
            for hop in range(hops.first[flow], hops.first[flow + 1]):
                c = hops.channel[hops.arcs[hop]]
                if load_bits[c] == 0:
                    used[count] = c
                    count += 1
                load_bits[c] += turns.weight[flow]
    for c in used[:count]:
        longest_s, load_bits[c] = max(longest_s, load_bits[c] / free_bps[c] if free_bps[c] > 0 else np.inf), 0.0
    return longest_s


@kernel
def _fill_in_turn(turns: Turns, free_bps: Floats, afresh: bool, rising: _Rising, rate_bps: Floats) -> None:
    for group in turns.order:
        used = rising.used[: _list_users(turns, group, free_bps, rising)]
        if len(used):
            _rise(turns.hops, turns.weight, free_bps, rising, used, rate_bps)
        for c in used:
            rising.length[c] = 0
            if afresh:
                free_bps[c] = rising.opening_bps[c]
            elif free_bps[c] < rising.opening_bps[c] * CRUMB:
                free_bps[c] = 0.0


@subroutine
def _list_users(turns: Turns, group: int, free_bps: Floats, rising: _Rising) -> int:
    """Leave out the flows that cross a full channel, and sort the others by channel. Returns the channels in use."""
    hops, weight, used, users = turns.hops, turns.weight, 0, 0
    for flow in range(turns.first[group], turns.first[group + 1]):
        rises = weight[flow] > 0
        for hop in range(hops.first[flow], hops.first[flow + 1]):
            rises &= free_bps[hops.channel[hops.arcs[hop]]] > 0
        rising.flows[flow] = rises
        if rises:
            for hop in range(hops.first[flow], hops.first[flow + 1]):
                c = hops.channel[hops.arcs[hop]]
                if rising.length[c] == 0:
                    rising.used[used], rising.weight[c], rising.opening_bps[c] = c, 0.0, free_bps[c]
                    used += 1
                rising.length[c] += 1
                rising.weight[c] += weight[flow] * (1 + CRUMB)  # more than rounding can take off later
    for c in rising.used[:used]:
        users += rising.length[c]
        rising.start[c] = users
    for flow in range(turns.first[group], turns.first[group + 1]):
        if rising.flows[flow]:
            for hop in range(hops.first[flow], hops.first[flow + 1]):
                c = hops.channel[hops.arcs[hop]]
                rising.start[c] -= 1
                rising.users[rising.start[c]] = flow
    return used


@subroutine
def _rise(hops: Hops, weight: Floats, free_bps: Floats, rising: _Rising, used: Indexes, rate_bps: Floats) -> None:
    """Fill the `used` channels in order of level, the rate for each unit of weight at which one is full.

    `levels` is a tree of minima with a leaf for each. Levels only go up as flows stop, so a leaf may be too low.
    """
    levels = rising.levels[: 2 * len(used)]
    for node in range(len(levels)):
        levels[node] = 0.0
    while levels[1] < np.inf:
        leaf = _lowest_leaf(levels)
        full = used[leaf - len(used)]
        at_least = free_bps[full] / rising.weight[full]
        if at_least > levels[leaf]:
            _set_leaf(levels, leaf, at_least)
            continue
        total = 0.0
        for user in range(rising.start[full], rising.start[full] + rising.length[full]):
            total += weight[rising.users[user]] * rising.flows[rising.users[user]]
        level = free_bps[full] / total if total else np.inf
        _set_leaf(levels, leaf, level)
        if level > levels[1] * (1 + 1e-13):
            continue
        _set_leaf(levels, leaf, np.inf)
        for user in range(rising.start[full], rising.start[full] + rising.length[full]):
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
