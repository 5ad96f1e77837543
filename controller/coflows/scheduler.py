"""Decides when the policy runs, and carries its grants back to the coflows."""

import logging
from collections.abc import Sequence
from concurrent.futures import Future
from functools import partial

import numpy as np
from numpy.typing import NDArray

from controller.api.service import RefusalError
from controller.coflows.enforcer import Enforcer, NoRoomError
from controller.coflows.framing import Framing
from controller.coflows.ledger import Ledger
from controller.coflows.records import CoflowRecord, FlowRecord
from controller.coflows.solver import Solver
from controller.coflows.solving import Claim, Forecast, Grant, Job, allocate, plan_alone, prepare
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.fabric.view import View
from corba.scheduling.algorithms import Options
from corba.scheduling.demand import Demand
from corba.scheduling.problem import Routes

log = logging.getLogger(__name__)

_REVIEW_S = 0.25
_LEAST_GAIN_S = 1.0  # counters lag, so a smaller gain seen in a review may not be there at all
_TAKEOVER_S = 15.0  # Open vSwitch waits up to 8 s between attempts to connect
_TOLERANCE = 0.05  # of a link's capacity: how far its background may rise before rates that stand must give way
_LOAD_SHIFT = 0.1  # of a link's capacity: a change in its background that makes new routes worth a try

Batch = list[tuple[CoflowRecord, list[FlowRecord]]]


class Scheduler:
    """Runs the policy at once for an arrival, an end or a change in the network, and reviews it in between.

    One job runs at a time, so whatever happens during it is planned together in the next.
    """

    def __init__(
        self, config: Config, fabric: Fabric, ledger: Ledger, enforcer: Enforcer, solver: Solver, adviser: Solver
    ) -> None:
        self.is_ready = False
        self.is_taking_over = bool(ledger.live)
        self._config = config
        self._fabric = fabric
        self._ledger = ledger
        self._enforcer = enforcer
        self._solver = solver
        self._adviser = adviser  # answers what-if questions, which must not delay a reroute
        self._busy = True
        self._takeover_ends_s: float | None = None
        self._review_s = 0.0
        self._seen: tuple[int, object] | None = None
        self._routed_on: tuple[int, View, NDArray[np.float64]] | None = None
        solver.submit(prepare, config.algorithm, self._take_readiness)

    def tick(self, now_s: float) -> None:
        versions = self._ledger.version, self._fabric.version
        is_review = versions == self._seen
        if self._busy or (is_review and now_s < self._review_s):
            return
        self._seen, self._review_s = versions, now_s + _REVIEW_S
        if not self._ledger.live:
            self.is_taking_over = False
        elif not self._waits_for_takeover(now_s):
            self._start(is_review, now_s)

    def plan(self, record: CoflowRecord, answer: Future[CoflowRecord]) -> None:
        """Fill in a record as if it had the live network to itself, and install nothing."""
        view, flows = self._fabric.view, list(self._ledger.open_flows(record))

        def take(grant: Grant | None, _now_s: float) -> None:
            if grant is None or grant.forecast is None:
                answer.set_exception(RefusalError(503, "the solver failed; the controller's log says why"))
                return
            for number, flow in enumerate(flows):
                flow.links = view.links_of(grant.routes[number].tolist())
                flow.hops, flow.rate_bps = view.hops_of(flow.links), float(grant.rate_bps[number])
            _note_forecast(record, flows, grant.forecast, view)
            answer.set_result(record)

        if flows:
            self._adviser.submit(plan_alone, self._job(view, [self._claim(view, record, flows, 0.0)]), take)
        else:
            answer.set_result(record)

    def _take_readiness(self, _result: None, _now_s: float) -> None:
        self._busy, self.is_ready = False, True

    def _waits_for_takeover(self, now_s: float) -> bool:
        """After a restart, routes that we have not found again yet are not broken."""
        if self.is_taking_over:
            self._takeover_ends_s = self._takeover_ends_s or now_s + _TAKEOVER_S
            view = self._fabric.view
            found = all(_route(view, flow) for flow in self._ledger.open_flows() if flow.routed)
            self.is_taking_over = not (found and self._fabric.knows_capacities) and now_s < self._takeover_ends_s
            self._search_for_ends(view, now_s)
            if not self.is_taking_over:
                for record in self._ledger.live.values():
                    self._ledger.install(record, now_s)
        return self.is_taking_over

    def _search_for_ends(self, view: View, now_s: float) -> None:
        for ip in {ip for flow in self._ledger.open_flows() for ip in flow.match[:2]} - view.hosts.keys():
            self._fabric.neighbours.search(ip, now_s)

    def _start(self, is_review: bool, now_s: float) -> None:
        view = self._fabric.view
        self._search_for_ends(view, now_s)
        batch: Batch = []
        for record in list(self._ledger.live.values()):
            flows = self._routable_flows(view, record, now_s)
            if flows:
                batch.append((record, flows))
        if not batch:
            return
        claims = [self._claim(view, record, flows, now_s - record.registered_s) for record, flows in batch]
        self._busy = True
        job = self._job(view, claims, is_review=is_review)
        self._solver.submit(allocate, job, partial(self._take_grants, view, batch, now_s))

    def _routable_flows(self, view: View, record: CoflowRecord, now_s: float) -> list[FlowRecord]:
        """Pauses the rest."""
        routable: list[FlowRecord] = []
        stranded: list[FlowRecord] = []
        for flow in record.flows:
            if flow.needs_bandwidth:
                (routable if view.connects(flow.match.src, flow.match.dst) else stranded).append(flow)
        if stranded and not record.cct_s:
            self._ledger.end(record, "failed", now_s, f"{stranded[0].match.src} lost its route meanwhile")
            return []
        if any(flow.routed for flow in stranded):
            for flow in stranded:
                flow.routed, flow.rate_bps = False, 0.0
            self._ledger.install(record, now_s)
        return routable

    def _claim(self, view: View, record: CoflowRecord, flows: list[FlowRecord], age_s: float) -> Claim:
        framings = {protocol: Framing(protocol, self._config.mtu) for protocol in ("tcp", "udp")}
        left = (framings[f.match.protocol].wire_bits(max(1, f.size_bytes - f.progress.payload_bytes)) for f in flows)
        routes = [route for flow in flows if flow.routed and (route := _route(view, flow))]
        is_whole = len(routes) == len(flows)
        demand = Demand(
            np.array([view.position[flow.match.src] for flow in flows], np.int32),
            np.array([view.position[flow.match.dst] for flow in flows], np.int32),
            np.fromiter(left, np.float64),
            record.algorithm,
            age_s,
            record.waited_s,
            Routes.of(routes) if is_whole else None,
        )
        rate_bps = np.array([flow.rate_bps for flow in flows]) if is_whole else None
        return Claim(demand, rate_bps, is_new=not record.cct_s, is_last=is_whole and record.is_dormant)

    def _job(self, view: View, claims: Sequence[Claim], *, is_review: bool = False) -> Job:
        config, capacity_bps = self._config, np.maximum(view.capacity_bps, 1.0)
        usable_bps = capacity_bps * (1 - config.headroom)
        unused_bps = capacity_bps - view.by_channel(self._fabric.estimator.background_bps)
        available_bps = np.minimum(np.maximum(unused_bps, capacity_bps * config.coflow_share), usable_bps)
        return Job(
            view.arcs,
            available_bps,
            np.minimum(available_bps + capacity_bps * _TOLERANCE, usable_bps),
            claims,
            config.policy,
            Options(time_limit_s=config.solve_limit_s),
            reroute=is_review and self._is_worth_rerouting(view, available_bps),
            least_gain_s=_LEAST_GAIN_S * is_review,
        )

    def _is_worth_rerouting(self, view: View, available_bps: NDArray[np.float64]) -> bool:
        """Whether coflows, links or load have changed since new routes were last tried."""
        if self._routed_on and self._routed_on[:2] == (self._ledger.version, view):
            shift_bps = np.abs(available_bps - self._routed_on[2])
            if (shift_bps <= view.capacity_bps * _LOAD_SHIFT).all():
                return False
        self._routed_on = self._ledger.version, view, available_bps
        return True

    def _take_grants(
        self, view: View, batch: Batch, started_s: float, grants: list[Grant | None] | None, now_s: float
    ) -> None:
        self._busy = False
        self._review_s = now_s + max(_REVIEW_S, 5 * (now_s - started_s))
        for (record, flows), grant in zip(batch, grants or [None] * len(batch), strict=True):
            if not record.is_live:
                continue
            try:
                if grant:
                    self._apply(view, record, flows, grant, now_s)
                elif not record.cct_s:
                    self._ledger.end(record, "failed", now_s, "the solver failed; the controller's log says why")
            except NoRoomError as error:
                self._ledger.end(record, "failed", now_s, str(error))

    def _apply(self, view: View, record: CoflowRecord, flows: list[FlowRecord], grant: Grant, now_s: float) -> None:
        moved = 0
        for number, (flow, rate_bps) in enumerate(zip(flows, grant.rate_bps.tolist(), strict=True)):
            if flow.needs_bandwidth:
                flow.links = view.links_of(grant.routes[number].tolist())
                hops = view.hops_of(flow.links)
                moved += bool(flow.hops) and hops != flow.hops
                self._enforcer.assign(flow, hops, rate_bps, view.links[flow.links[0]].capacity_bps)
        if grant.forecast:
            _note_forecast(record, flows, grant.forecast, view)
            log.info("coflow %s: planned by %s, CCT %.3f s", record.id, record.algorithm, record.cct_s)
        elif moved:
            log.info("coflow %s: %d flows rerouted", record.id, moved)
        else:
            log.debug("coflow %s: new rates", record.id)
        self._ledger.install(record, now_s)


def _route(view: View, flow: FlowRecord) -> list[int] | None:
    return view.route_of(flow.match.src, flow.match.dst, flow.hops)


def _note_forecast(record: CoflowRecord, flows: list[FlowRecord], forecast: Forecast, view: View) -> None:
    for flow, finish_s in zip(flows, forecast.finish_s.tolist(), strict=True):
        flow.finish_s = finish_s
    record.cct_s = float(forecast.finish_s.max())
    record.lower_bound_s = forecast.lower_bound_s
    record.relaxed_cct_s = forecast.relaxed_cct_s
    record.solve_s = forecast.solve_s
    record.bottleneck_links = tuple(forecast.bottleneck_channels)
    record.bottlenecks = tuple(view.links[channel].direction for channel in forecast.bottleneck_channels)
