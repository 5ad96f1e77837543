"""Each live coflow's place in the order, and what those ahead of it cost it.

The loop only notes where the plans stand. The sums are done by whoever asks, on its own thread.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.coflows import tuning
from controller.coflows.scheduling.claims import Claim
from controller.coflows.scheduling.plans import Plan
from controller.fabric.view import View
from corba.scheduling.problem import Floats
from topology.estimator import PortDirection

MOST_SHOWN = 10
_LEAST_DELAY = 0.01  # of a coflow's time. A smaller one is rounding


class Delay(NamedTuple):
    """How much later a coflow will end for another. With no link, it was registered to come after that one."""

    id: str
    name: str | None
    seconds: float
    link: PortDirection | None


class Place(NamedTuple):
    """A plan at one moment."""

    id: str
    name: str | None
    claim: Claim
    rank: float  # infinite for one that may not send
    eta_s: float
    rate_bps: Floats  # by leg

    @classmethod
    def of(cls, plan: Plan | None) -> "Place | None":
        """None for a coflow that needs no bandwidth, or has never had any."""
        if not (plan and plan.claim) or plan.is_new:
            return None
        rank, eta_s = math.inf if math.isnan(plan.rank) else plan.rank, math.inf if plan.eta_s is None else plan.eta_s
        return cls(plan.id, plan.request.name, plan.claim, rank, eta_s, plan.claim.by_leg(plan.rate_bps))


class _Uses(NamedTuple):
    """An entry for each coflow on each of its channels, sorted by channel."""

    channel: NDArray[np.intp]
    coflow: NDArray[np.intp]
    busy_s: Floats  # for which it still needs all that coflows have there
    share: Floats  # of that, which it has now


class Standings:
    """`available_bps` is by the channels of `view`."""

    def __init__(self, plans: Iterable[Plan], view: View, available_bps: Floats) -> None:
        self.by_id = {place.id: place for place in map(Place.of, plans) if place}
        self._view = view
        self._available_bps = available_bps
        self._delays: dict[str, list[Delay]] = {}

    @property
    def lasts_s(self) -> float:
        """For how long it may be out of date. That of a crowd is made as seldom as their reviews."""
        is_few = len(self.by_id) <= tuning.FEW_COFLOWS
        return 0.0 if is_few else len(self.by_id) * tuning.COFLOW_COST_FLOWS / tuning.REVIEWED_FLOWS_PER_S

    def rank_of(self, place: Place) -> int:
        return bisect_left(self._sorted_ranks, place.rank) + 1

    def delays_of(self, place: Place) -> list[Delay]:
        """The longest first."""
        if place.id not in self._delays:
            awaited = filter(None, map(self.by_id.get, place.claim.awaited))
            delays = [Delay(each.id, each.name, each.eta_s, None) for each in awaited if each.eta_s < math.inf]
            if place.rank < math.inf and self._is_routed(place) and len(self.by_id) > 1:
                delays += self._by_rivals(place)
            self._delays[place.id] = sorted(delays, key=lambda delay: -delay.seconds)[:MOST_SHOWN]
        return self._delays[place.id]

    def _by_rivals(self, place: Place) -> list[Delay]:
        """A channel delays it by as much as its own load there, and what passes before that, exceeds its time alone."""
        own, uses, (ids, ranks, etas_s) = self._uses_of([place]), self._uses, self._columns
        first, last = (np.searchsorted(uses.channel, own.channel, side) for side in ("left", "right"))
        mine = np.arange(len(first)).repeat(last - first)
        theirs = np.arange(len(mine)) + (last - (last - first).cumsum())[mine]
        is_ahead = (ranks[uses.coflow[theirs]] <= place.rank) & (uses.coflow[theirs] != ids.get(place.id, -1))
        mine, theirs = mine[is_ahead], theirs[is_ahead]
        rival, before_s = uses.coflow[theirs], uses.busy_s[theirs]
        # Of one that will outlast it, only what that sends meanwhile is in its way.
        outlasts = etas_s[rival] > place.eta_s
        before_s[outlasts] = np.minimum(before_s[outlasts], uses.share[theirs[outlasts]] * place.eta_s)
        all_s, alone_s = np.bincount(mine, before_s, len(first)), own.busy_s.max()
        seconds = before_s * (np.maximum(all_s + own.busy_s - alone_s, 0.0) / np.where(all_s > 0, all_s, 1.0))[mine]
        worst = np.argsort(-seconds, kind="stable")
        worst = worst[np.sort(np.unique(rival[worst], return_index=True)[1])][:MOST_SHOWN]
        found = ((self._routed[rival[n]], float(seconds[n]), self._view.links[own.channel[mine[n]]]) for n in worst)
        least_s = _LEAST_DELAY * alone_s
        return [Delay(each.id, each.name, lost_s, link.direction) for each, lost_s, link in found if lost_s > least_s]

    @cached_property
    def _sorted_ranks(self) -> list[float]:
        return sorted(place.rank for place in self.by_id.values())

    @cached_property
    def _routed(self) -> list[Place]:
        return list(filter(self._is_routed, self.by_id.values()))

    @cached_property
    def _columns(self) -> tuple[dict[str, int], Floats, Floats]:
        ids = {place.id: number for number, place in enumerate(self._routed)}
        return ids, np.array([each.rank for each in self._routed]), np.array([each.eta_s for each in self._routed])

    @cached_property
    def _uses(self) -> _Uses:
        return self._uses_of(self._routed)

    def _is_routed(self, place: Place) -> bool:
        return place.claim.view is self._view and place.claim.demand.routes is not None

    def _uses_of(self, places: list[Place]) -> _Uses:
        keys, bits, rates_bps = [np.zeros(0, np.intp)], [np.zeros(0)], [np.zeros(0)]
        for number, place in enumerate(places):
            if routes := place.claim.demand.routes:
                hops = routes.hops
                keys.append(self._view.arcs.channel[routes.arcs].astype(np.intp) * len(places) + number)
                bits.append(place.claim.demand.bits.repeat(hops))
                rates_bps.append(place.rate_bps.repeat(hops))
        entries, entry_of_hop = np.unique(np.concatenate(keys), return_inverse=True)
        channel, coflow = np.divmod(entries, max(len(places), 1))
        sums = (np.bincount(entry_of_hop, np.concatenate(values)) for values in (bits, rates_bps))
        return _Uses(channel, coflow, *(each / self._available_bps[channel] for each in sums))
