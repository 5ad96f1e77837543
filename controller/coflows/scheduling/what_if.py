"""Plans a coflow as if it had the live network to itself, and installs nothing."""

from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from controller.coflows.model.errors import UnavailableError
from controller.coflows.model.records import Allocation, CoflowRecord
from controller.coflows.scheduling.allocating import allocation_of, forecast_alone
from controller.coflows.scheduling.plans import Plan
from controller.coflows.scheduling.scheduler import SOLVER_FAILED, Scheduler
from controller.config import Config
from controller.fabric.fabric import Fabric
from controller.workers import Worker
from corba.scheduling.live.routing import Routed, find_routes


def plan_alone(
    config: Config,
    fabric: Fabric,
    scheduler: Scheduler,
    solver: Worker,
    record: CoflowRecord,
    answer: Future[CoflowRecord],
) -> None:
    """Answer with the record and OptBA's allocation. With a solver of its own, this never delays a repair."""
    count, now_s = len(record.request.flows), record.registered_s
    slices = scheduler.claimant.claim(record, None, fabric.view, now_s)
    try:
        while True:
            next(slices)
    except StopIteration as end:
        claim = end.value[0]
    if claim is None:
        answer.set_result(replace(record, allocation=Allocation.empty(count)))
        return
    plan = Plan(record.id, 0, record.request, True, np.zeros(count), np.zeros(count))

    def take(found: list[Routed] | None, _now_s: float) -> None:
        if not (found and (alone := found[0].alone)):
            answer.set_exception(UnavailableError(SOLVER_FAILED))
            return
        plan.take_rates(claim, alone.rate_bps, alone.rate_bps)
        plan.granted, plan.forecast = claim.on(alone.routes), forecast_alone(record, claim, alone)
        answer.set_result(replace(record, allocation=allocation_of(record, plan, [*range(count)], config, (), now_s)))

    if routes := claim.demand.routes:  # the network's own
        take([Routed(routes, scheduler.jobs.alone_on_spread(claim, routes))], now_s)
    else:
        solver.submit(find_routes, scheduler.jobs.job({plan: claim}, now_s, is_alone=True), take)
