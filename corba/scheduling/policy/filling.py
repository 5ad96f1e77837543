"""Compiled kernels that hand out bandwidth along fixed routes.

Flow i's route is `arcs[first[i]:first[i + 1]]`, and `channel` maps an arc to the capacity that it draws on.
"""

import heapq

import numpy as np
from numba import njit
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indexes = NDArray[np.int32]
Offsets = NDArray[np.int64]

# Rounding leaves crumbs on a full channel, and a flow that got one would not count as waiting.
CRUMB = 1e-9


@njit(cache=True, nogil=True)
def add_load(first: Offsets, arcs: Indexes, channel: Indexes, amount: Floats, load: Floats) -> None:
    """Add each flow's amount to the load of every channel on its route."""
    for flow in range(len(amount)):
        for hop in range(first[flow], first[flow + 1]):
            load[channel[arcs[hop]]] += amount[flow]


@njit(cache=True, nogil=True)
def drain_time_s(load_bits: Floats, free_bps: Floats) -> float:
    """How long the slowest channel needs for its load."""
    longest_s = 0.0
    for c in range(len(load_bits)):
        if load_bits[c] > 0:
            longest_s = max(longest_s, load_bits[c] / free_bps[c] if free_bps[c] > 0 else np.inf)
    return longest_s


@njit(cache=True, nogil=True)
def fill(first: Offsets, arcs: Indexes, channel: Indexes, weight: Floats, free_bps: Floats) -> Floats:
    """Weighted max-min rates, which are taken out of `free_bps`.

    All rates rise in proportion to their weights, and a flow stops rising when a channel on its route is full.
    With sizes as weights, the first to stop have OptBA's rates and the rest have at least theirs. The rates also
    come out the same after the flows have run at them for a while, so senders need not change pace.
    """
    rate_bps = np.zeros(len(weight))
    rising = _unblocked(first, arcs, channel, weight, free_bps)
    start, users = _flows_by_channel(first, arcs, channel, rising, len(free_bps))
    crumb_bps = free_bps * CRUMB
    # The level at which a channel fills only rises as flows stop, so a stale one is a safe key.
    levels = [(0.0, c) for c in range(len(free_bps)) if start[c + 1] > start[c]]
    while levels:
        _, full = heapq.heappop(levels)
        flows = users[start[full] : start[full + 1]]
        rising_weight = 0.0
        for flow in flows:
            rising_weight += weight[flow] * rising[flow]
        if rising_weight == 0:
            continue
        level = free_bps[full] / rising_weight
        if levels and level > levels[0][0] * (1 + 1e-12):
            heapq.heappush(levels, (level, full))
            continue
        for flow in flows:
            if rising[flow]:
                rising[flow] = False
                rate_bps[flow] = level * weight[flow]
                for hop in range(first[flow], first[flow + 1]):
                    c = channel[arcs[hop]]
                    free_bps[c] = max(free_bps[c] - rate_bps[flow], 0.0)
    for c in range(len(free_bps)):
        if free_bps[c] < crumb_bps[c]:
            free_bps[c] = 0.0
    return rate_bps


@njit(cache=True, nogil=True)
def _unblocked(first: Offsets, arcs: Indexes, channel: Indexes, weight: Floats, free_bps: Floats) -> NDArray[np.bool_]:
    unblocked = weight > 0
    for flow in range(len(weight)):
        for hop in range(first[flow], first[flow + 1]):
            if free_bps[channel[arcs[hop]]] <= 0:
                unblocked[flow] = False
                break
    return unblocked


@njit(cache=True, nogil=True)
def _flows_by_channel(
    first: Offsets, arcs: Indexes, channel: Indexes, chosen: NDArray[np.bool_], channel_count: int
) -> tuple[Offsets, Indexes]:
    """Channel c carries the chosen flows `users[start[c]:start[c + 1]]`."""
    flows = np.flatnonzero(chosen)
    count = np.zeros(channel_count + 1, np.int64)
    for flow in flows:
        for hop in range(first[flow], first[flow + 1]):
            count[channel[arcs[hop]]] += 1
    start = np.cumsum(count)
    users = np.empty(start[-1], np.int32)
    for flow in flows:
        for hop in range(first[flow], first[flow + 1]):
            c = channel[arcs[hop]]
            start[c] -= 1
            users[start[c]] = flow
    return start, users
