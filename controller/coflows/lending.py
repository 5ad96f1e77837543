"""How far each meter may open, so that what a flow leaves unused goes to the next in the policy's order.

A queue lends by itself, at once. This does the same for the channels that have none, such as every host's own link.
"""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.optba import along, channel_load
from corba.scheduling.problem import Floats, Routes
from topology.arcs import Arcs

# Of a channel, for the flows that must give way on it. A TCP that is held to a mere trickle is slow to come back.
FLOOR_SHARE = float(os.environ.get("X_FLOOR", 0.05))
SIBLINGS = int(os.environ.get("X_SIB", 0))
OPEN = int(os.environ.get("X_OPEN", 0))


class Borrower(NamedTuple):
    """One coflow's flows."""

    routes: Routes
    bits: Floats  # still to send
    rate_bps: Floats  # promised
    wanted_bps: Floats  # the most that each is expected to use


def lend(arcs: Arcs, capacity_bps: Floats, is_queued: NDArray[np.bool_], borrowers: Sequence[Borrower]) -> list[Floats]:
    """Each flow's limit: never under its promise, and infinite where it is in nobody's way. The first borrows first."""
    kept_bps = [np.minimum(each.rate_bps, each.wanted_bps) for each in borrowers]
    free_bps, users = capacity_bps.copy(), np.zeros(len(capacity_bps))
    for each, own_bps in zip(borrowers, kept_bps, strict=True):
        free_bps -= channel_load(arcs, each.routes, own_bps)
        users += channel_load(arcs, each.routes, np.ones(len(own_bps)))
    floor_bps = capacity_bps * FLOOR_SHARE / np.maximum(users - 1, 1)
    is_used_ahead = np.zeros(len(capacity_bps), np.bool_)
    limits = []
    for each, own_bps in zip(borrowers, kept_bps, strict=True):
        free_bps = np.maximum(free_bps + channel_load(arcs, each.routes, own_bps), 0.0)
        # A flow that is silent has the limit that it would have if all its coflow's flows sent.
        if_all_sent_bps = _take(arcs, each, np.full(len(own_bps), np.inf), free_bps.copy())
        expected_bps = _take(arcs, each, each.wanted_bps, free_bps)
        is_policed = is_used_ahead & ~is_queued
        if SIBLINGS:
            is_policed = is_policed | (
                ~is_queued
                & (channel_load(arcs, each.routes, 1.0 * (expected_bps > 0)) > 1)
                & (free_bps < 0.01 * capacity_bps)
            )
        if OPEN:
            is_policed = is_policed & False
        spare_bps, least_bps = (
            along(np.minimum, arcs, each.routes, np.where(is_policed, by_channel, np.inf))
            for by_channel in (free_bps, floor_bps)
        )
        limit_bps = np.maximum(if_all_sent_bps, expected_bps) + spare_bps
        limits.append(np.maximum.reduce([limit_bps, least_bps, each.rate_bps]))
        is_used_ahead |= channel_load(arcs, each.routes, expected_bps) > 0
    return limits


def _take(arcs: Arcs, borrower: Borrower, most_bps: Floats, free_bps: Floats) -> Floats:
    """The rates that its flows take out of `free_bps`, as under the policy, but none above its `most_bps`."""
    from corba.scheduling.policy.filling import Hops, fill  # imports Numba

    # Each flow gets one more hop, over a channel of its own that has its `most_bps`.
    routes, count, own = borrower.routes, len(free_bps), np.arange(len(most_bps), dtype=np.int32)
    channels = np.insert(arcs.channel[routes.arcs], routes.first[1:], count + own).astype(np.uint32)
    first = (routes.first + np.arange(len(own) + 1)).astype(np.uint64)
    all_bps = np.concatenate([free_bps, np.minimum(most_bps, 2 * free_bps.max())])
    rate_bps = fill(Hops(first, channels, np.arange(len(all_bps), dtype=np.uint32)), borrower.bits, all_bps)
    free_bps[:] = all_bps[:count]
    return rate_bps
