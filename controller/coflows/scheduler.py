"""Decides when the policy runs, and gives each coflow's new allocation. It changes no coflow itself."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from controller.coflows.allocating import allocation_of, with_broken_routes
from controller.coflows.claims import claim_of
from controller.coflows.confirmations import Answer
from controller.coflows.damping import Damper
from controller.coflows.desired import METER_SLACK
from controller.coflows.equipment import Equipment
from controller.coflows.errors import UnavailableError
from controller.coflows.ledger import Ledger
from controller.coflows.records import Allocation, CoflowRecord, Failure, FlowRecord, Phase
from controller.coflows.solver import Solver
from controller.coflows.solving import Claim, Grant, Job, Lending, allocate, plan_alone, prepare
from controller.coflows.usage import Usage
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.fabric.view import View
from corba.scheduling.algorithms import Options
from corba.scheduling.problem import Floats

log = logging.getLogger(__name__)

_REVIEW_S = 0.1
_LEAST_GAIN_S = 1.0  # counters lag, so a smaller gain seen in a review may not be there at all
_TAKEOVER_S = 15.0  # Open vSwitch waits up to 8 s between attempts to connect
_TOLERANCE = 0.05  # of a link's capacity: how far its background may rise before rates that stand must give way
_LOAD_SHIFT = 0.1  # of a link's capacity: a change in its background that makes new routes worth a try
_SOLVER_FAILED = "the solver failed; the controller's log says why"

Decision = tuple[str, Allocation | Failure]  # for the coflow with this id
Batch = list[tuple[str, list[int]]]  # each claim's coflow, and the flow's number for each part


class _Result(NamedTuple):
    view: View
    batch: Batch
    grants: list[Grant | None]


class Scheduler:
    """Runs the policy at once for an arrival, an end or a change in the network, and reviews it in between.

    One job runs at a time, so whatever happens during it is planned together in the next.
    """

    def __init__(
        self, config: Config, fabric: Fabric, ledger: Ledger, usage: Usage, solver: Solver, what_if_solver: Solver
    ) -> None:
        self.is_ready = False
        self.is_taking_over = bool(ledger.live)
        self._config = config
        self._fabric = fabric
        self._ledger = ledger
        self._usage = usage
        self._damper = Damper(ledger)
        self._lending: tuple[object, Lending] | None = None
        self.equipment = Equipment(fabric, ledger, uses_meters=config.enforcement in ("auto", "meters"))
        self._solver = solver
        self._what_if_solver = what_if_solver  # so that a plan that installs nothing never delays a reroute
        self._is_solving = True
        self._result: _Result | None = None
        self._takeover_ends_s: float | None = None
        self._review_s = 0.0
        self._seen: tuple[int, object] | None = None
        self._routed_on: tuple[int, View, Floats] | None = None
        solver.submit(prepare, config.algorithm, self._take_readiness)

    def tick(self, now_s: float) -> Iterator[Decision]:
        """Give what the solver has decided, and start it again if that is due. Enter each before taking the next."""
        result, self._result = self._result, None
        if result:
            yield from self._decisions(result, now_s)
        versions = self._ledger.demand_version, self._fabric.version
        is_review = versions == self._seen
        if self._is_solving or (is_review and now_s < self._review_s):
            return
        self._seen, self._review_s = versions, now_s + _REVIEW_S
        if not self._ledger.live:
            self.is_taking_over = False
        elif not self._waits_for_takeover(now_s):
            yield from self._start(is_review, now_s)

    def plan(self, record: CoflowRecord, answer: Answer) -> None:
        """Answer with the allocation that a coflow would have with the live network to itself."""
        view, mtu = self._fabric.view, self._config.mtu
        if not (flows := [flow for flow in record.open_flows() if flow.progress.needs_bandwidth]):
            answer.set_result(replace(record, allocation=Allocation.empty(len(record.request.flows))))
            return
        claim, numbers = claim_of(record, flows, view, self._usage, mtu, record.registered_s)

        def take(grant: Grant | None, _now_s: float) -> None:
            if grant is None:
                answer.set_exception(UnavailableError(_SOLVER_FAILED))
            else:
                answer.set_result(replace(record, allocation=allocation_of(record, numbers, grant, view, mtu)))

        self._what_if_solver.submit(plan_alone, self._job(view, [claim]), take)

    def _take_readiness(self, _result: None, _now_s: float) -> None:
        self._is_solving, self.is_ready = False, True

    def _waits_for_takeover(self, now_s: float) -> bool:
        """After a restart, routes that we have not found again yet are not broken."""
        if self.is_taking_over:
            self._takeover_ends_s = self._takeover_ends_s or now_s + _TAKEOVER_S
            view = self._fabric.view
            flows = [flow for record in self._ledger.live.values() for flow in record.open_flows()]
            lost = [flow for flow in flows if flow.is_routed and not flow.arcs_in(view)]
            self.is_taking_over = (bool(lost) or not self._fabric.knows_capacities) and now_s < self._takeover_ends_s
            self._search_for_ways(view, [flow for flow in flows if not flow.is_routed] + lost, now_s)
        return self.is_taking_over

    def _search_for_ways(self, view: View, flows: list[FlowRecord], now_s: float) -> None:
        for pair in {flow.match[:2] for flow in flows}:
            for ip in set(pair) - view.hosts.keys():
                self._fabric.neighbours.search(ip, now_s)
            if view.hosts.keys() >= set(pair):
                self._fabric.ways.knows(*pair, now_s)

    def _start(self, is_review: bool, now_s: float) -> Iterator[Decision]:
        """Start a job for the flows that can be routed, and pause the rest."""
        view = self._fabric.view
        batch: Batch = []
        claims = []
        for record in list(self._ledger.live.values()):
            routable: list[FlowRecord] = []
            stranded: list[FlowRecord] = []
            for flow in record.open_flows():
                if flow.progress.needs_bandwidth:
                    (routable if view.legs(*flow.match[:2]) else stranded).append(flow)
            self._search_for_ways(view, stranded, now_s)
            if stranded and record.allocation is None:
                yield record.id, Failure(f"{stranded[0].request.src} lost its route meanwhile")
                continue
            if record.allocation and any(flow.is_routed for flow in stranded):
                yield record.id, with_broken_routes(record.allocation, [flow.number for flow in stranded])
            if routable:
                claim, numbers = claim_of(record, routable, view, self._usage, self._config.mtu, now_s)
                batch.append((record.id, numbers))
                claims.append(claim)
        if batch:
            self._is_solving = True
            job = self._job(view, claims, is_review=is_review)
            self._solver.submit(allocate, job, partial(self._take_grants, view, batch, now_s))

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
            self._lending_on(view) if config.lending else None,
            reroute=is_review and self._is_worth_rerouting(view, available_bps),
            least_gain_s=_LEAST_GAIN_S * is_review,
        )

    def _lending_on(self, view: View) -> Lending:
        fabric = self._fabric
        if self._lending is None or self._lending[0] != (view, fabric.unqueued):
            is_queued = [
                fabric.may_have_queues(link) and link.source_port not in fabric.unqueued for link in view.links
            ]
            # Meters that added up to more than a link would leave it to chance whose packets its queue drops.
            lendable_bps = view.capacity_bps / METER_SLACK
            self._lending = (view, fabric.unqueued), Lending(lendable_bps, np.array(is_queued, np.bool_))
        return self._lending[1]

    def _is_worth_rerouting(self, view: View, available_bps: Floats) -> bool:
        """Whether coflows, links or load have changed since new routes were last tried."""
        if self._routed_on and self._routed_on[:2] == (self._ledger.demand_version, view):
            shift_bps = np.abs(available_bps - self._routed_on[2])
            if (shift_bps <= view.capacity_bps * _LOAD_SHIFT).all():
                return False
        self._routed_on = self._ledger.demand_version, view, available_bps
        return True

    def _take_grants(
        self, view: View, batch: Batch, started_s: float, grants: list[Grant | None] | None, now_s: float
    ) -> None:
        self._is_solving = False
        self._review_s = now_s + max(_REVIEW_S, 5 * (now_s - started_s))
        self._result = _Result(view, batch, grants or [None] * len(batch))

    def _decisions(self, result: _Result, now_s: float) -> Iterator[Decision]:
        self._damper.forget_ended()
        damp = partial(self._damper.limit_bps, now_s=now_s)
        for (coflow_id, numbers), grant in zip(result.batch, result.grants, strict=True):
            record = self._ledger.live.get(coflow_id)
            if record and grant:
                equip = self.equipment.for_one_coflow(result.view, now_s)
                allocation = allocation_of(record, numbers, grant, result.view, self._config.mtu, equip, damp)
                _log(record, allocation)
                yield coflow_id, allocation
            elif record and record.phase is Phase.PLANNING:
                yield coflow_id, Failure(_SOLVER_FAILED)


def _log(record: CoflowRecord, allocation: Allocation) -> None:
    if record.allocation is None:
        log.info("coflow %s: planned by %s, CCT %.3f s", record.id, record.algorithm, allocation.forecast.cct_s)
        return
    pairs = zip(record.allocation.routes, allocation.routes, strict=True)
    if moved := sum(old.hops != new.hops for old, new in pairs if old and new):
        log.info("coflow %s: %d flows rerouted", record.id, moved)
    elif record.allocation.rate_bps != allocation.rate_bps:
        log.debug("coflow %s: new rates", record.id)
