"""Decides when an application's stages become a coflow, and when that coflow ends."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from corba.client import Client
from corba.coflow import Coflow, Flow
from corba.documents import LIVE_STATES
from corba.spark.driver import Stage
from corba.spark.traffic import flows_of
from topology.limits import MAX_NAME_LENGTH

log = logging.getLogger(__name__)

_REVIEW_S = 1.0
_RETRY_S = 2.0
_QUIET_S = 5.0
_QUIET_PER_FLOW_S = 0.001  # the controller reads a wide coflow's counters less often


@dataclass
class _Live:
    id: str
    stages: list[Stage]
    moved_s: float
    reviewed_s: float
    delivered_bytes: int = 0


@dataclass(frozen=True)
class _Passed:
    """A stage that has no coflow: its tasks that are under way without one, and when to size the others."""

    tasks: set[int]
    retry_s: float = 0.0


class Registrar:
    """An application has one coflow at a time, because its stages fetch over the same connections."""

    def __init__(self, client: Client, application: str, min_bytes: int) -> None:
        self._client = client
        self._application = application
        self._min_bytes = min_bytes
        self._live: _Live | None = None
        self._passed: dict[Stage, _Passed] = {}

    def step(self, stages: Sequence[Stage], now_s: float) -> None:
        """Act on the stages that run now. After an error it may be called again."""
        self._passed = {stage: self._passed.get(stage) or _Passed(set()) for stage in stages}
        if self._live and not _running(self._live.stages):
            self.end()
        for stage in stages:
            if not (self._live and stage in self._live.stages):
                self._consider(stage, now_s)
        if self._live and now_s >= self._live.reviewed_s + _REVIEW_S:
            self._review(self._live, now_s)

    def end(self) -> None:
        """Complete the live coflow if its stages have all succeeded, and otherwise cancel it."""
        live, self._live = self._live, None
        if live:
            end = self._client.cancel
            try:
                if all(stage.status() == "succeeded" for stage in live.stages):
                    end = self._client.complete
            finally:  # also if the JVM has died
                end(live.id)

    def _consider(self, stage: Stage, now_s: float) -> None:
        """Register a stage once it starts tasks. Until then it may wait long for slots, and nobody knows where."""
        passed = self._passed[stage]
        if now_s < passed.retry_s or (running := stage.running_tasks()) <= passed.tasks:
            return
        self._passed[stage] = _Passed(running, now_s + _RETRY_S)
        traffic = stage.traffic(without=passed.tasks)
        if sum(flow.size_bytes for flow in flows_of(traffic)) < max(1, self._min_bytes):
            return
        others = _running(self._live.stages) if self._live else []
        traffic += sum((other.traffic(without=set()) for other in others), Counter())
        self.end()
        self._register([*others, stage], flows_of(traffic), now_s)

    def _register(self, stages: list[Stage], flows: tuple[Flow, ...], now_s: float) -> None:
        name = f"stage {' + '.join(stage.name for stage in stages)} of {self._application}"[:MAX_NAME_LENGTH]
        coflow_id = self._client.submit(Coflow(flows, name))["id"]
        self._live = _Live(coflow_id, stages, now_s, now_s)
        log.info("%s is coflow %s", name, coflow_id)

    def _review(self, live: _Live, now_s: float) -> None:
        """Let go of a coflow that has ended, or that has bandwidth and sends nothing while others may wait for it."""
        live.reviewed_s = now_s
        status = self._client.status(live.id)
        if status["state"] == "waiting" or status["delivered_bytes"] != live.delivered_bytes:
            live.moved_s, live.delivered_bytes = now_s, status["delivered_bytes"]
        is_live = status["state"] in LIVE_STATES
        if is_live and now_s - live.moved_s < _QUIET_S + _QUIET_PER_FLOW_S * status["flow_count"]:
            return
        self._live = None
        self._passed.update((stage, _Passed(stage.running_tasks())) for stage in live.stages)
        if is_live:
            self._client.complete(live.id)


def _running(stages: list[Stage]) -> list[Stage]:
    return [stage for stage in stages if stage.status() == "running"]
