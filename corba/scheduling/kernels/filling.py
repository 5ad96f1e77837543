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


class Loads(NamedTuple):
    """Row n needs `busy_s[entry]` of `channel[entry]`, for each entry from `first[n]` up to `first[n + 1]`."""

    first: NDArray[np.int64]
    channel: Indexes
    busy_s: Floats
    alone_s: Floats  # by row: the longest of its entries
    total_s: Floats  # and their sum
    channels: int

    def table(self) -> Floats:
        """By row and channel."""
        busy_s = np.zeros((len(self.first) - 1, self.channels))
        busy_s[np.arange(len(busy_s)).repeat(np.diff(self.first)), self.channel] = self.busy_s
        return busy_s


class Rising(NamedTuple):
    """The flows of one turn whose rates still rise. Channel c started with `length[c]`, from `users[start[c]]`."""

    flows: NDArray[np.bool_]
    users: Indexes
    used: Indexes  # the channels that have any
    start: Indexes
    length: Indexes  # zero between turns
    weight: Floats  # by channel: never less than the sum of its rising flows' weights
    opening_bps: Floats  # by channel: what was free before the turn
    levels: Floats

    @classmethod
    def of(cls, hops: Hops, channels: int) -> "Rising":
        used, start, length = np.zeros((3, channels), np.uint32)
        weight, opening_bps = np.empty((2, channels))
        flows, users = np.empty(len(hops.first) - 1, np.bool_), np.empty_like(hops.arcs)
        return cls(flows, users, used, start, length, weight, opening_bps, np.empty(2 * channels))


def fill(hops: Hops, weight: Floats, free_bps: Floats) -> Floats:
    """Weighted max-min rates, which are taken out of `free_bps`.

    All rates rise in proportion to their weights, and a flow stops rising when a channel on its route is full.
    With sizes as weights, the first to stop have OptBA's rates and the rest have at least theirs. The rates also
    come out the same after the flows have run at them for a while, so senders need not change pace.
    """
    return fill_in_turn(Turns(hops, weight, np.array([0, len(weight)], np.uint64), np.zeros(1, np.intp)), free_bps)


def fill_in_turn(turns: Turns, free_bps: Floats, afresh: bool = False, top_level: Floats | None = None) -> Floats:
    """`fill` for each group, on what those before it leave or, if `afresh`, on all of `free_bps`.

    `top_level` is, for each group in its turn, the most that a flow may get for each unit of its weight. A group
    may have several turns, and its rates add up.
    """
    top_level = np.full(len(turns.order), np.inf) if top_level is None else top_level
    rate_bps = np.zeros(len(turns.weight))
    _fill_in_turn(turns, free_bps, afresh, top_level, Rising.of(turns.hops, len(free_bps)), rate_bps)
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


def loads_of(turns: Turns, available_bps: Floats) -> Loads:
    """What each group, in its turn, asks of the channels that it uses, with its weights as bits."""
    rows, channels = len(turns.order), len(available_bps)
    first, most = np.zeros(rows + 1, np.int64), min(len(turns.hops.arcs), rows * channels)
    loads = Loads(first, np.empty(most, np.uint32), np.empty(most), np.zeros(rows), np.zeros(rows), channels)
    _list_loads(turns, available_bps, np.zeros(channels), loads)
    return loads._replace(channel=loads.channel[: first[-1]], busy_s=loads.busy_s[: first[-1]])


@kernel
def _list_loads(turns: Turns, available_bps: Floats, load_bits: Floats, loads: Loads) -> None:
    for row, group in enumerate(turns.order):
        start = loads.first[row]
        loads.first[row + 1] = start + _add_group(turns, group, load_bits, loads.channel[start:])
        for entry in range(start, loads.first[row + 1]):
            c = loads.channel[entry]
            loads.busy_s[entry], load_bits[c] = load_bits[c] / available_bps[c], 0.0
            loads.alone_s[row] = max(loads.alone_s[row], loads.busy_s[entry])
            loads.total_s[row] += loads.busy_s[entry]


@kernel
def add_load(hops: Hops, amount: Floats, load: Floats) -> None:
    """Add each flow's amount to the load of every channel on its route."""
    for flow in range(len(amount)):
        for hop in range(hops.first[flow], hops.first[flow + 1]):
            load[hops.channel[hops.arcs[hop]]] += amount[flow]


@kernel
def _time_turns(turns: Turns, free_bps: Floats, load_bits: Floats, used: Indexes, times_s: Floats) -> None:
    for place in range(len(times_s)):
        times_s[place] = drain_time_s(turns, turns.order[place], free_bps, load_bits, used)


@kernel
def _take_least(
    turns: Turns, available_bps: Floats, free_bps: Floats, load_bits: Floats, used: Indexes, rate_bps: Floats
) -> None:
    hops = turns.hops
    for group in turns.order:
        time_s = drain_time_s(turns, group, free_bps, load_bits, used)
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
def drain_time_s(turns: Turns, group: int, free_bps: Floats, load_bits: Floats, used: Indexes) -> float:
    """`load_bits` starts and ends at zero."""
    longest_s = 0.0
    for c in used[: _add_group(turns, group, load_bits, used)]:
        longest_s, load_bits[c] = max(longest_s, load_bits[c] / free_bps[c] if free_bps[c] > 0 else np.inf), 0.0
    return longest_s


@subroutine
def _add_group(turns: Turns, group: int, load_bits: Floats, used: Indexes) -> int:
    """Add a group's weights to `load_bits`, which was zero, and list its channels in `used`. Returns how many."""
    hops, count = turns.hops, 0
    for flow in range(turns.first[group], turns.first[group + 1]):
        if turns.weight[flow] > 0:
            for hop in range(hops.first[flow], hops.first[flow + 1]):
                c = hops.channel[hops.arcs[hop]]
                if load_bits[c] == 0:
                    used[count] = c
                    count += 1
                load_bits[c] += turns.weight[flow]
    return count


@kernel
def _fill_in_turn(
    turns: Turns, free_bps: Floats, afresh: bool, top_level: Floats, rising: Rising, rate_bps: Floats
) -> None:
    for place, group in enumerate(turns.order):
        fill_group(turns, group, free_bps, afresh, top_level[place], rising, rate_bps)


@subroutine
def fill_group(
    turns: Turns, group: int, free_bps: Floats, afresh: bool, top_level: float, rising: Rising, rate_bps: Floats
) -> None:
    """One turn of `fill_in_turn`."""
    used = rising.used[: _list_users(turns, group, free_bps, rising)]
    if len(used):
        _rise(turns, free_bps, top_level, rising, used, rate_bps)
        for flow in range(turns.first[group], turns.first[group + 1]):
            if rising.flows[flow] and top_level < np.inf:
                _stop(turns, flow, top_level, free_bps, rising, rate_bps)
    for c in used:
        rising.length[c] = 0
        if afresh:
            free_bps[c] = rising.opening_bps[c]
        elif free_bps[c] < rising.opening_bps[c] * CRUMB:
            free_bps[c] = 0.0


@subroutine
def _list_users(turns: Turns, group: int, free_bps: Floats, rising: Rising) -> int:
    """Leave out the flows that cross a full channel, and sort the others by channel. Returns the channels in use."""
    hops, weight, used, users = turns.hops, turns.weight, 0, 0
    for flow in range(turns.first[group], turns.first[group + 1]):
        rises = weight[flow] > 0
        for hop in range(hops.first[flow], hops.first[flow + 1]):
            if not free_bps[hops.channel[hops.arcs[hop]]] > 0:
                rises = False
                break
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
def _rise(turns: Turns, free_bps: Floats, top_level: float, rising: Rising, used: Indexes, rate_bps: Floats) -> None:
    """Fill the `used` channels in order of level, the rate for each unit of weight at which one is full.

    `levels` is a tree of minima with a leaf for each. Levels only go up as flows stop, so a leaf may be too low.
    """
    weight, levels = turns.weight, rising.levels[: 2 * len(used)]
    for node in range(len(levels)):
        levels[node] = 0.0
    while levels[1] < top_level:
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
        if level > levels[1] * (1 + 1e-13) or level >= top_level:
            continue
        _set_leaf(levels, leaf, np.inf)
        for user in range(rising.start[full], rising.start[full] + rising.length[full]):
            if rising.flows[rising.users[user]]:
                _stop(turns, rising.users[user], level, free_bps, rising, rate_bps)


@subroutine
def _stop(turns: Turns, flow: int, level: float, free_bps: Floats, rising: Rising, rate_bps: Floats) -> None:
    hops, taken_bps, rising.flows[flow] = turns.hops, level * turns.weight[flow], False
    rate_bps[flow] += taken_bps
    for hop in range(hops.first[flow], hops.first[flow + 1]):
        c = hops.channel[hops.arcs[hop]]
        free_bps[c] = max(free_bps[c] - taken_bps, 0.0)
        rising.weight[c] -= turns.weight[flow]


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
