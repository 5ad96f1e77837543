"""How far each meter may open, so that what a flow leaves unused goes to the next in the policy's order.

A queue lends by itself, at once. This does the same for the channels that have none, such as every host's own link.
"""

from typing import NamedTuple

import numpy as np

from corba.scheduling.kernels.filling import Hops, Rising, Turns, drain_times_s, fill_group
from corba.scheduling.kernels.launching import kernel
from corba.scheduling.live.claims import Claims, Flags, Lending
from corba.scheduling.optba import channel_load
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.batch import Numbers
from topology.arcs import Arcs

# TCP flows that must give way share a part of the channel, of which each keeps at most half, and at most this much.
# The less it keeps, the longer CUBIC backs off, and the longer BBR goes on taking the limit for the path's rate.
FLOOR_BPS = 10e6
FLOOR_SHARE = 0.1
# A coflow that stops and starts gains less by going first than meters cost the others, unless they are far longer.
_FAR_LONGER = 3.0


class _Channels(NamedTuple):
    free_bps: Floats
    floor_bps: Floats
    polices_tcp_from_s: Floats  # a coflow that needs this long must give way here
    polices_udp: Flags
    is_queued: Flags


class _Borrowers(NamedTuple):
    # By turn.
    alone_s: Floats
    preempts_from_s: Floats  # it holds back later coflows that need this long
    # By flow.
    kept_bps: Floats  # the part of its rate that it is expected to use
    is_tcp: Flags
    is_open: Flags
    even_bps: Floats  # TCP may always take an even share with its coflow's other flows, in case their sizes are wrong
    expected_bps: Floats


def lend(
    arcs: Arcs, lending: Lending, claims: Claims, rate_bps: Floats, order: Numbers, reserved_bps: Floats
) -> Floats:
    """Each flow's limit: never under its rate, and infinite where it is in nobody's way. Those in `order` borrow.

    `reserved_bps` belongs to other coflows, which all count as coming first.
    """
    demands, (capacity_bps, is_queued) = claims.demands, lending
    routes, count, kept_bps = demands.routes, len(rate_bps), np.minimum(rate_bps, claims.wanted_bps)
    users = channel_load(arcs, routes, demands.by_flow(np.bincount(order, minlength=len(demands))).astype(np.float64))
    free_bps = np.maximum(capacity_bps - reserved_bps - channel_load(arcs, routes, kept_bps), 0.0)
    even = Turns(Hops.of(arcs, routes), np.ones(count), demands.first.view(np.uint64), order)
    alone_s = drain_times_s(even._replace(weight=demands.bits), np.maximum(capacity_bps, 1.0))
    # To keep a flow to what it wants, it gets one more hop, over a channel of its own that has just that.
    free_bps = np.concatenate([free_bps, np.minimum(claims.wanted_bps, 2 * capacity_bps.max())])
    hops = np.insert(arcs.channel[routes.arcs], routes.first[1:], len(capacity_bps) + np.arange(count))
    first, itself = (routes.first + np.arange(count + 1)).astype(np.uint64), np.arange(len(free_bps), dtype=np.uint32)
    modest = even._replace(hops=Hops(first, hops.astype(np.uint32), itself), weight=demands.bits)
    floor_bps = np.minimum(capacity_bps * FLOOR_SHARE / np.maximum(users - 1, 2), FLOOR_BPS)
    polices_tcp_from_s = np.where(reserved_bps > 0, 0.0, np.inf)
    channels = _Channels(
        free_bps, floor_bps, polices_tcp_from_s, (users + (reserved_bps > 0) > 1) & ~is_queued, is_queued
    )
    preempts_from_s = np.where(claims.is_steady[order], 0.0, alone_s * _FAR_LONGER)
    borrowers = _Borrowers(
        alone_s, preempts_from_s, kept_bps, claims.is_tcp, claims.is_open, np.zeros(count), np.zeros(count)
    )
    limit_bps = np.zeros(count)
    _lend_in_turn(even, modest, channels, borrowers, Rising.of(modest.hops, len(free_bps)), limit_bps)
    return np.maximum(limit_bps, rate_bps)


@kernel
def _lend_in_turn(
    even: Turns, modest: Turns, channels: _Channels, borrowers: _Borrowers, rising: Rising, limit_bps: Floats
) -> None:
    hops, free_bps, from_s = even.hops, channels.free_bps, channels.polices_tcp_from_s
    for turn, group in enumerate(even.order):
        flows = range(even.first[group], even.first[group + 1])
        for flow in flows:
            for hop in range(hops.first[flow], hops.first[flow + 1]):
                free_bps[hops.channel[hops.arcs[hop]]] += borrowers.kept_bps[flow]
        fill_group(even, group, free_bps, True, np.inf, rising, borrowers.even_bps)
        fill_group(modest, group, free_bps, False, np.inf, rising, borrowers.expected_bps)
        for flow in flows:
            is_tcp, own_bps, spare_bps, floor_bps = borrowers.is_tcp[flow], borrowers.expected_bps[flow], np.inf, np.inf
            for hop in range(hops.first[flow], hops.first[flow + 1]):
                c = hops.channel[hops.arcs[hop]]
                # A meter costs TCP timeouts, so it holds TCP only where that is in the way of an earlier coflow.
                is_in_the_way = from_s[c] <= borrowers.alone_s[turn]
                needs_meter = borrowers.is_open[flow] or not channels.is_queued[c]
                if is_in_the_way and needs_meter if is_tcp else channels.polices_udp[c]:
                    spare_bps, floor_bps = min(spare_bps, free_bps[c]), min(floor_bps, channels.floor_bps[c])
            tcp_bps = max(max(own_bps, borrowers.even_bps[flow]) + spare_bps, floor_bps)
            limit_bps[flow] = tcp_bps if is_tcp else own_bps + spare_bps
        for flow in flows:
            for hop in range(hops.first[flow], hops.first[flow + 1]):
                c = hops.channel[hops.arcs[hop]]
                if borrowers.expected_bps[flow] > 0:
                    from_s[c] = min(from_s[c], borrowers.preempts_from_s[turn])
