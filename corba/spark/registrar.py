"""Decides when an application's stages become a coflow, and when that coflow ends."""

import logging
import math
from collections.abc import Sequence, Set
from dataclasses import dataclass
from http import HTTPStatus

from corba.client import Client, RefusedError
from corba.coflow import Coflow
from corba.documents import LIVE_STATES, FlowStatus
from corba.spark.stage import Copy, Stage
from corba.spark.traffic import Traffic, address_of, flows_of
from topology.limits import MAX_NAME_LENGTH

log = logging.getLogger(__name__)

_LOOK_S = 1.0
_LONGEST_LOOK_S = 8.0


@dataclass(frozen=True)
class _Live:
    id: str
    stages: list[Stage]


@dataclass
class _Seen:
    """What ran of a stage at the last look. Sizing is costly, so the next look may have to wait."""

    copies: Set[Copy] = frozenset()
    looked_s: float = -math.inf
    wait_s: float = _LOOK_S  # doubles whenever its coflow is replaced, since each replacement rewrites all its rules


class Registrar:
    """An application has one coflow at a time, because its stages fetch over the same connections."""

    def __init__(self, client: Client, application: str, min_bytes: int) -> None:
        self._client = client
        self._application = application
        self._min_bytes = min_bytes
        self._live: _Live | None = None
        self._seen: dict[Stage, _Seen] = {}

    @property
    def coflow_id(self) -> str | None:
        return self._live.id if self._live else None

    def step(self, stages: Sequence[Stage], now_s: float) -> None:
        """Act on the stages that run now. After an error it may be called again."""
        self._seen = {stage: self._seen.get(stage) or _Seen() for stage in stages}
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
        if now_s < seen.looked_s + seen.wait_s:
            return
        running = stage.running_copies()
        if started := running - seen.copies:
            try:
                self._cover(stage, started)
            finally:
                seen.copies, seen.looked_s = running, now_s

    def _cover(self, stage: Stage, started: Set[Copy]) -> None:
        """Replace the live coflow by one for its stages and this one, if that takes in `min_bytes` more."""
        flows = self._live_flows()
        stages = _running(self._live.stages) if self._live else []
        receiving = {flow["dst"] for flow in flows if _is_arriving(flow)}
        with_room = {(flow["src"], flow["src_port"], flow["dst"]) for flow in flows if _has_room(flow)}
        expecting = {dst for *_, dst in with_room} - {flow["dst"] for flow in flows if not _has_room(flow)}
        is_known = stage in stages
        if is_known and all(address_of(copy.host) in expecting for copy in started):
            return
        traffic = self._traffic(stage, receiving)
        missed = [f for f in flows_of(traffic) if not is_known or (f.src, f.src_port, f.dst) not in with_room]
        if sum(int(flow.size_bytes) for flow in missed) < max(1, self._min_bytes):
            return
        if is_known:
            self._seen[stage].wait_s = min(2 * self._seen[stage].wait_s, _LONGEST_LOOK_S)
        others = [other for other in stages if other is not stage]
        self._replace([*others, stage], sum((self._traffic(other, receiving) for other in others), traffic))

    def _live_flows(self) -> list[FlowStatus]:
        if self._live and (status := self._client.status(self._live.id))["state"] in LIVE_STATES:
            return status["flows"]
        self._live = None
        return []

    def _traffic(self, stage: Stage, receiving: Set[str]) -> Traffic:
        """A copy that was seen before has had its bytes, unless some are still arriving at its host."""
        earlier = self._seen.get(stage, _Seen()).copies
        return stage.traffic(served={copy for copy in earlier if address_of(copy.host) not in receiving})

    def _replace(self, stages: list[Stage], traffic: Traffic) -> None:
        name = f"stage {' + '.join(each.name for each in stages)} of {self._application}"[:MAX_NAME_LENGTH]
        coflow = Coflow(flows_of(traffic), name)
        self.end()
        self._live = _Live(self._client.submit(coflow)["id"], stages)
        log.info("%s is coflow %s", name, self._live.id)


def _running(stages: list[Stage]) -> list[Stage]:
    return [stage for stage in stages if stage.status() == "running"]


def _is_arriving(flow: FlowStatus) -> bool:
    """An agent sees whether a server has sent all that was asked of it. Without one, any open flow may be busy."""
    return not flow["done"] and not (flow.get("backlog_bytes") == 0 and flow["delivered_bytes"])


def _has_room(flow: FlowStatus) -> bool:
    """One that has sent its size may end before a new task's bytes are counted, unless an agent sees more waiting."""
    return not flow["done"] and (flow["delivered_bytes"] < flow["bytes"] or bool(flow.get("backlog_bytes")))
