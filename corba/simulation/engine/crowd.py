"""In a crowd, most coflows keep the same rates from one event to the next, and usually those are 0.

So after a full sharing those are set aside, and the policy shares among the rest until enough has changed. One that is
set aside comes back as soon as its place in the order would get it bandwidth.
"""

from math import inf, sqrt

import numpy as np
from numpy.typing import NDArray

from corba.scheduling.kernels.filling import CRUMB, Hops
from corba.scheduling.kernels.launching import kernel
from corba.scheduling.optba import along, channel_load
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.batch import Numbers, Shares
from corba.scheduling.sharing.draining import Draining
from topology.arcs import Arcs

CROWD = 1000  # live coflows. Up to here, setting some aside costs as much as it saves
_CHANGES = 2.0  # times the root of their number: how many may come, go or come back between full sharings
_NOTABLE = 0.1  # of a link, and more than an overdue coflow's trickle. One that has this much is not set aside
_LAG_PART = 0.01  # of the oldest coflow's age: by how much a change of order that the policy has foreseen may be late


class Aside:
    """The coflows that were set aside at one full sharing, in its order."""

    def __init__(self, arcs: Arcs, available_bps: Floats, live: Draining, shares: Shares, now_s: float) -> None:
        """They are taken out of `live`, which has accepted these shares."""
        demands, count = live.demands, len(live.demands)
        self.changes_left = few = round(_CHANGES * sqrt(count))
        order, ends_s = np.argsort(shares.rank, kind="stable"), demands.most_by_coflow(live.left_s)
        self._arcs, self._available_bps, self._since_s = arcs, available_bps, now_s
        stays = self._is_notable(live) | (ends_s < max(np.partition(ends_s, few)[few], now_s * CRUMB))
        stays[order[:few]] = True
        self._rank_of = dict(zip(live.coflows[stays].tolist(), shares.rank[stays].tolist(), strict=True))
        aside = order[~stays[order]]
        self._coflows, self._rank = live.part(aside), shares.rank[aside].astype(np.float64)
        self._is_aside = np.ones(len(aside), np.bool_)
        self.held_bps = channel_load(arcs, self._coflows.demands.routes, self._coflows.rate_bps)
        foreseen_s = max(min(shares.holds_s, shares.stale_s), _LAG_PART * demands.age_s.max(), now_s * CRUMB)
        self.until_s = now_s + min(foreseen_s, ends_s[aside].min(initial=inf))
        self.stays = np.flatnonzero(stays)

    def due_back(self, live: Draining, shares: Shares) -> Numbers:
        """Those with a flow for which each link is either not full, or partly used by a coflow that is behind it."""
        demands, routes, aside = live.demands, live.demands.routes, self._coflows.demands
        rank, last = np.empty(len(demands)), -1.0
        for place in np.argsort(shares.rank, kind="stable").tolist():  # a new one stands with the one before it
            rank[place] = last = self._rank_of.setdefault(int(live.coflows[place]), last)
        last_served = np.full(len(self.held_bps), -inf)
        rank_by_flow = np.where(
            (live.rate_bps > 0) & demands.by_flow(self._is_notable(live)), demands.by_flow(rank), -inf
        )
        np.maximum.at(last_served, self._arcs.channel[routes.arcs], rank_by_flow.repeat(routes.hops))
        load_bps = self.held_bps + channel_load(self._arcs, routes, live.rate_bps)
        last_served[load_bps < self._available_bps * (1 - 1000 * CRUMB)] = inf
        is_due = np.zeros(len(aside), np.bool_)
        _find_due(Hops.of(self._arcs, aside.routes), aside.first, self._rank, self._is_aside, last_served, is_due)
        return np.flatnonzero(is_due)

    def take(self, numbers: Numbers | None = None) -> tuple[Draining, float]:
        """Some or all, as they were when they were set aside, and that time."""
        numbers = np.flatnonzero(self._is_aside) if numbers is None else numbers
        self._is_aside[numbers], back = False, self._coflows.part(numbers)
        self._rank_of.update(zip(back.coflows.tolist(), self._rank[numbers].tolist(), strict=True))
        self.held_bps = np.maximum(self.held_bps - channel_load(self._arcs, back.demands.routes, back.rate_bps), 0.0)
        return back, self._since_s

    def _is_notable(self, live: Draining) -> NDArray[np.bool_]:
        narrowest_bps = along(np.minimum, self._arcs, live.demands.routes, self._available_bps)
        return live.demands.by_coflow(live.rate_bps / narrowest_bps) >= _NOTABLE


@kernel
def _find_due(
    hops: Hops,
    first: NDArray[np.int64],
    rank: Floats,
    is_aside: NDArray[np.bool_],
    last_served: Floats,
    is_due: NDArray[np.bool_],
) -> None:
    """Each that is found is taken to fill its links, so that it hides those behind it."""
    for coflow in range(len(rank)):
        for flow in range(first[coflow], first[coflow + 1] if is_aside[coflow] else 0):
            passes = True
            for hop in range(hops.first[flow], hops.first[flow + 1]):
                if last_served[hops.channel[hops.arcs[hop]]] <= rank[coflow]:
                    passes = False
                    break
            if passes:
                is_due[coflow] = True
                for hop in range(hops.first[flow], hops.first[flow + 1]):
                    last_served[hops.channel[hops.arcs[hop]]] = rank[coflow]
