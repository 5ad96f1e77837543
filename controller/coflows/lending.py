"""How far each meter may open, so that what a flow leaves unused goes to the next in the policy's order.

A queue lends by itself, at once. This does the same for the channels that have none, such as every host's own link.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.optba import along, channel_load
from corba.scheduling.policy.filling import Hops, fill
from corba.scheduling.problem import Floats, Routes
from topology.arcs import Arcs

# A TCP flow that must give way keeps this much, within a part of the channel that all such flows share. Held to less,
# CUBIC backs off for seconds, and BBR takes the limit for the path's rate until about a hundred packets have passed.
FLOOR_BPS = 500e3
FLOOR_SHARE = 0.1
# A coflow that stops and starts gains less by going first than meters cost the others, unless they are far longer.
_FAR_LONGER = 3.0


class Borrower(NamedTuple):
    """One coflow's flows."""

    routes: Routes
    bits: Floats  # still to send
    rate_bps: Floats  # promised
    wanted_bps: Floats  # the most that each is expected to use
    is_tcp: NDArray[np.bool_]
    is_steady: bool = True  # none of its flows has been silent lately


def lend(arcs: Arcs, capacity_bps: Floats, is_queued: NDArray[np.bool_], borrowers: Sequence[Borrower]) -> list[Floats]:
    """Each flow's limit: never under its promise, and infinite where it is in nobody's way. The first borrows first."""
    kept_bps = [np.minimum(each.rate_bps, each.wanted_bps) for each in borrowers]
    free_bps, users = capacity_bps.copy(), np.zeros(len(capacity_bps))
    for each, own_bps in zip(borrowers, kept_bps, strict=True):
        free_bps -= channel_load(arcs, each.routes, own_bps)
        users += channel_load(arcs, each.routes, np.ones(len(own_bps)))
    floor_bps = np.minimum(capacity_bps * FLOOR_SHARE / np.maximum(users - 1, 1), FLOOR_BPS)
    yields_from_s = np.full(len(capacity_bps), np.inf)  # a coflow that needs this long must give way on the channel
    limits = []
    for each, own_bps in zip(borrowers, kept_bps, strict=True):
        free_bps = np.maximum(free_bps + channel_load(arcs, each.routes, own_bps), 0.0)
        # TCP may always take an even share with its coflow's other flows, in case their sizes are wrong.
        even_bps = _take(arcs, each.routes, np.ones(len(own_bps)), np.full(len(own_bps), np.inf), free_bps.copy())
        expected_bps = _take(arcs, each.routes, each.bits, each.wanted_bps, free_bps)
        # A meter costs TCP timeouts, so it holds TCP only where that is in the way of an earlier coflow.
        alone_s = float((channel_load(arcs, each.routes, each.bits) / np.maximum(capacity_bps, 1.0)).max())
        is_policed = (yields_from_s <= alone_s) & ~is_queued
        tcp_bps = np.maximum(even_bps, expected_bps) + _least(arcs, each.routes, free_bps, is_policed)
        tcp_bps = np.maximum(tcp_bps, _least(arcs, each.routes, floor_bps, is_policed))
        udp_bps = expected_bps + _least(arcs, each.routes, free_bps, (users > 1) & ~is_queued)
        limits.append(np.maximum(np.where(each.is_tcp, tcp_bps, udp_bps), each.rate_bps))
        from_s = 0.0 if each.is_steady else alone_s * _FAR_LONGER
        is_used = channel_load(arcs, each.routes, expected_bps) > 0
        yields_from_s[is_used] = np.minimum(yields_from_s[is_used], from_s)
    return limits


def _least(arcs: Arcs, routes: Routes, by_channel: Floats, counts: NDArray[np.bool_]) -> Floats:
    """For each route, the least value among its channels that count, or infinity."""
    return along(np.minimum, arcs, routes, np.where(counts, by_channel, np.inf))


def _take(arcs: Arcs, routes: Routes, weight: Floats, most_bps: Floats, free_bps: Floats) -> Floats:
    """The rates that flows take out of `free_bps`, as under the policy, but none above its `most_bps`."""
    # Each flow gets one more hop, over a channel of its own that has its `most_bps`.
    count, own = len(free_bps), np.arange(len(most_bps), dtype=np.int32)
    channels = np.insert(arcs.channel[routes.arcs], routes.first[1:], count + own).astype(np.uint32)
    first = (routes.first + np.arange(len(own) + 1)).astype(np.uint64)
    all_bps = np.concatenate([free_bps, np.minimum(most_bps, 2 * free_bps.max())])
    rate_bps = fill(Hops(first, channels, np.arange(len(all_bps), dtype=np.uint32)), weight, all_bps)
    free_bps[:] = all_bps[:count]
    return rate_bps
