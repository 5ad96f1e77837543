"""Decides when an application's stages become a coflow, and when that coflow ends."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from http import HTTPStatus
from itertools import islice

from corba.client import Client, RefusedError
from corba.coflow import Coflow
from corba.documents import LIVE_STATES
from corba.spark.driver import Stage
from corba.spark.traffic import flows_of
from topology.limits import MAX_NAME_LENGTH

log = logging.getLogger(__name__)

_LOOK_S = 1.0
_TASKS_CHECKED = 32


@dataclass(frozen=True)
class _Live:
    id: str
    stages: list[Stage]
    hosts: set[str]  # on which it expects tasks


@dataclass(frozen=True)
class _Seen:
    """A stage's tasks that were running at the last look. Sizing is costly, so the next look may have to wait."""

    tasks: set[int]
    next_look_s: float = 0.0


class Registrar:
    """An application has one coflow at a time, because its stages fetch over the same connections."""

    def __init__(self, client: Client, application: str, min_bytes: int) -> None:
        self._client = client
        self._application = application
        self._min_bytes = min_bytes
        self._live: _Live | None = None
        self._seen: dict[Stage, _Seen] = {}

    def step(self, stages: Sequence[Stage], now_s: float) -> None:
        """Act on the stages that run now. After an error it may be called again."""
        self._seen = {stage: self._seen.get(stage) or _Seen(set()) for stage in stages}
        if self._live and not _running(self._live.stages):
            self.end()
        for stage in stages:
            self._look_at(stage, now_s)

    def end(self) -> None:
        """Complete the live coflow if its stages have all succeeded, and otherwise cancel it."""
        live, self._live = self._live, None
        if live is None:
            return
        end = self._client.cancel
        try:
            if all(stage.status() == "succeeded" for stage in live.stages):
                end = self._client.complete
        finally:  # also if the JVM has died
            try:
                end(live.id)
            except RefusedError as error:
                if error.status != HTTPStatus.CONFLICT:  # which says that it has ended already
                    raise

    def _look_at(self, stage: Stage, now_s: float) -> None:
        """Register a stage when it starts a task that no coflow foresaw. It may wait long for slots before that."""
        seen = self._seen[stage]
        if now_s < seen.next_look_s:
            return
        running = stage.running_tasks()
        if started := running - seen.tasks:
            self._seen[stage] = _Seen(running, now_s + _LOOK_S)
            if not self._foresaw(stage, started):
                self._register(stage, seen.tasks)

    def _foresaw(self, stage: Stage, started: set[int]) -> bool:
        live = self._live
        if live and self._client.status(live.id)["state"] not in LIVE_STATES:
            live = self._live = None
        if live is None or stage not in live.stages:
            return False
        return all(stage.hosts_of(task) <= live.hosts for task in islice(started, _TASKS_CHECKED))

    def _register(self, stage: Stage, earlier_tasks: set[int]) -> None:
        """Replace the live coflow by one for its stages and this one."""
        covered = _running(self._live.stages) if self._live else []
        traffic = stage.traffic(without=set() if stage in covered else earlier_tasks)
        if sum(flow.size_bytes for flow in flows_of(traffic)) < max(1, self._min_bytes):
            return
        others = [other for other in covered if other is not stage]
        for other in others:
            traffic += other.traffic(without=set())
        stages = [*others, stage]
        name = f"stage {' + '.join(each.name for each in stages)} of {self._application}"[:MAX_NAME_LENGTH]
        self.end()
        coflow_id = self._client.submit(Coflow(flows_of(traffic), name))["id"]
        self._live = _Live(coflow_id, stages, {host for _, host in traffic})
        log.info("%s is coflow %s", name, coflow_id)


def _running(stages: list[Stage]) -> list[Stage]:
    return [stage for stage in stages if stage.status() == "running"]
