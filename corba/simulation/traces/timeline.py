"""Who had which link when, and whom each coflow waited for.

A coflow loses time whenever what it needs alone falls by less than the time that passes. That loss goes to the coflows
on the full link which holds back its slowest flow, by their parts of it. So its waits add up to its CCT less its time
alone.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from corba.scheduling.kernels.filling import Hops, Turns, drain_times_s
from corba.scheduling.problem import Floats
from corba.scheduling.sharing.batch import Demands
from corba.simulation.engine.arrivals import Arrival
from corba.simulation.engine.events import Outcome, Simulation
from topology.arcs import Arcs

NONE = -1  # for a link or a coflow
_NOISE = 1e-6


class Span(NamedTuple):
    """For a while, a coflow had `part` of a link, or lost `part` of its time there to the `other`."""

    coflow: int
    channel: int
    other: int
    start_s: float
    end_s: float
    part: float

    @property
    def seconds(self) -> float:
        return self.part * (self.end_s - self.start_s)


class _Spans:
    """One that goes on unchanged is lengthened."""

    def __init__(self) -> None:
        self.all: list[Span] = []
        self._latest: dict[tuple[int, int, int], int] = {}

    def add(self, span: Span) -> None:
        last = self.all[at] if (at := self._latest.get(span[:3])) is not None else None
        if at is not None and last and last.end_s == span.start_s and abs(last.part - span.part) < _NOISE * span.part:
            self.all[at] = last._replace(end_s=span.end_s)
        else:
            self._latest[span[:3]] = len(self.all)
            self.all.append(span)


class _Sharing(NamedTuple):
    at_s: float
    coflows: list[int]
    demands: Demands
    rate_bps: Floats


class Timeline:
    """Pass `watch` to an exact simulation, and then its outcomes to `close`."""

    def __init__(self) -> None:
        self.outcomes: Sequence[Outcome] = ()
        self.links: dict[int, tuple[Hashable, Hashable]] = {}  # by channel
        self.available_bps = np.zeros(0)
        self._uses, self._waits = _Spans(), _Spans()
        self._arrivals: Sequence[Arrival] = ()
        self._last: _Sharing | None = None

    @property
    def uses(self) -> list[Span]:
        return self._uses.all

    @property
    def waits(self) -> list[Span]:
        return self._waits.all

    def watch(self, simulation: Simulation) -> None:
        network, live = simulation.network, simulation.network.live
        if not self._last:
            arcs, ids = network.arcs, network.settings.options.ids_of(network.arcs)
            ends = zip(arcs.channel.tolist(), arcs.tail.tolist(), arcs.head.tolist(), strict=True)
            self.links = {channel: (ids[tail], ids[head]) for channel, tail, head in ends}
            self.available_bps, self._arrivals = network.available_bps, simulation.arrivals
        elif self._last.coflows and network.now_s > self._last.at_s:
            self._account(network.arcs, self._last, network.now_s)
        self._last = _Sharing(network.now_s, live.coflows.tolist(), live.demands, live.rate_bps)

    def close(self, outcomes: Sequence[Outcome]) -> None:
        """Add the waits for coflows that others come after."""
        self.outcomes = outcomes
        for number, arrival in enumerate(self._arrivals):
            start_s = arrival.arrival_s
            for end_s, other in sorted((outcomes[n].arrival_s + (outcomes[n].cct_s or 0), n) for n in arrival.after):
                if end_s > start_s and outcomes[number].admitted:
                    self._waits.add(Span(number, NONE, other, start_s, end_s, 1.0))
                    start_s = end_s

    def use_rows(self) -> Iterator[dict[str, Any]]:
        for span in self.uses:
            yield self._row(span) | {"rate_bps": span.part * float(self.available_bps[span.channel])}

    def wait_rows(self) -> Iterator[dict[str, Any]]:
        for span in self.waits:
            other = None if span.other == NONE else self.outcomes[span.other].name
            yield self._row(span) | {"waited_for": other, "seconds": span.seconds}

    def _row(self, span: Span) -> dict[str, Any]:
        src, dst = self.links.get(span.channel, (None, None))
        name = self.outcomes[span.coflow].name
        return {"coflow": name, "link_src": src, "link_dst": dst, "start_s": span.start_s, "end_s": span.end_s}

    def _account(self, arcs: Arcs, sharing: _Sharing, end_s: float) -> None:
        """A flow that ends between two sharings is counted at its mean rate."""
        (start_s, coflows, demands, rate_bps), channels = sharing, len(self.available_bps)
        sent_bits, routes = np.minimum(rate_bps * (end_s - start_s), demands.bits), demands.routes
        channel, owner = arcs.channel[routes.arcs], demands.by_flow(np.arange(len(demands))).repeat(routes.hops)
        part_by_hop = sent_bits.repeat(routes.hops) / (end_s - start_s) / self.available_bps[channel]
        keys, key_of_hop = np.unique((owner * channels + channel)[part_by_hop > 0], return_inverse=True)
        users = defaultdict[int, dict[int, float]](dict)
        for key, part in zip(
            keys.tolist(), np.bincount(key_of_hop, part_by_hop[part_by_hop > 0]).tolist(), strict=True
        ):
            place, used = divmod(key, channels)
            users[used][coflows[place]] = part
            self._uses.add(Span(coflows[place], used, NONE, start_s, end_s, part))

        before_s, after_s = (self._alone_s(arcs, demands, bits) for bits in (demands.bits, demands.bits - sent_bits))
        lost = 1 - (before_s - after_s) / (end_s - start_s)
        load = np.bincount(channel, part_by_hop, channels).tolist()
        for place in np.flatnonzero(lost > _NOISE).tolist():
            flows, coflow = demands.flows_of(place), coflows[place]
            with np.errstate(divide="ignore"):
                slowest = flows.start + np.lexsort((demands.bits[flows], demands.bits[flows] / rate_bps[flows]))[-1]
            way = arcs.channel[routes[slowest]].tolist()
            others = {c: load[c] - users[c].get(coflow, 0.0) for c in way}
            held_at = max(way, key=lambda c: (others[c] > _NOISE, round(load[c], 6), others[c]))
            blamed = {other: part / others[held_at] for other, part in users[held_at].items() if other != coflow}
            for other, part in (blamed if others[held_at] > _NOISE else {NONE: 1.0}).items():
                self._waits.add(Span(coflow, held_at, other, start_s, end_s, float(part * lost[place])))

    def _alone_s(self, arcs: Arcs, demands: Demands, bits: Floats) -> Floats:
        turns = Turns(Hops.of(arcs, demands.routes), bits, demands.first.view(np.uint64), np.arange(len(demands)))
        return drain_times_s(turns, self.available_bps)
