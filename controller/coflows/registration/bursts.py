"""Coflows that nobody registered: the connections of one job that agents see sending at the same time."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from ipaddress import IPv4Address

from controller.coflows import tuning
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.errors import FullError
from controller.coflows.model.records import Burst, CoflowRecord
from controller.coflows.registration.admission import Admission, draft
from controller.coflows.tracking.observations import Observations
from controller.config import Config
from controller.fabric.agents import Agent
from controller.fabric.fabric import Fabric
from controller.fabric.frames import is_host_address
from corba.agent.protocol import BURST_GAP_S, Job, Sighting
from corba.coflow import UNKNOWN, Coflow, Flow


class Bursts:
    """`ended` are the jobs' last coflows before a restart, oldest first."""

    def __init__(
        self,
        config: Config,
        fabric: Fabric,
        ledger: Ledger,
        observations: Observations,
        admission: Admission,
        ended: list[CoflowRecord],
    ) -> None:
        self.live = {record.burst.job: record.id for record in ledger.live.values() if record.burst}
        self._config = config
        self._fabric = fabric
        self._ledger = ledger
        self._observations = observations
        self._admission = admission
        self._next: dict[Job, tuple[Burst, float]] = {}  # and when the last ended, oldest first
        self._looked_s = 0.0
        for record in ended:
            self.take_end(record)
        fabric.agents.on_sightings = self._take_sightings

    def count(self, job: Job) -> int:
        """How many coflows a job has had."""
        burst = self._ledger.live[self.live[job]].burst if job in self.live else None
        return burst.number if burst else self._next[job][0].number - 1 if job in self._next else 0

    def take_end(self, record: CoflowRecord) -> None:
        if not (burst := record.burst):
            return
        most_bytes = defaultdict[tuple[str, str], float](float)
        for flow in record.flows():
            if flow.progress.payload_bytes:
                most_bytes[flow.match[:2]] = max(most_bytes[flow.match[:2]], flow.progress.payload_bytes)
        if self.live.get(burst.job) == record.id:
            del self.live[burst.job]
        self._next.pop(burst.job, None)
        self._next[burst.job] = Burst(burst.job, burst.number + 1, dict(most_bytes)), record.ended_s or 0.0

    def tick(self, now_s: float) -> None:
        if abs(now_s - self._looked_s) < tuning.REVIEW_S:
            return
        self._looked_s = now_s
        for record in [self._ledger.live[coflow_id] for coflow_id in self.live.values()]:
            if not record.phase.is_registering and self._has_stopped(record, now_s):
                for flow in record.open_flows():
                    self._observations.report(record, flow, flow.progress.finished(UNKNOWN))
        while self._next and (
            len(self._next) > tuning.MOST_JOBS or now_s - next(iter(self._next.values()))[1] > tuning.JOB_MEMORY_S
        ):
            del self._next[next(iter(self._next))]

    def _has_stopped(self, record: CoflowRecord, now_s: float) -> bool:
        """Agents tell at once of a flow that starts again. One that no agent counts ends as any other does."""
        since_s = now_s - BURST_GAP_S
        return self._fabric.stalled_s < since_s and all(
            flow.is_done or (flow.backlog_bytes == 0 and flow.moved_s < since_s) for flow in record.progress.flows
        )

    def _take_sightings(self, agent: Agent, sightings: list[Sighting], now_s: float) -> None:
        """An agent tells again of any that is not taken now."""
        by_job = defaultdict[Job, dict[Flow, Sighting]](dict)
        taken = set[Flow]()
        for each in sightings:
            flow = Flow(agent.address, each["dst"], UNKNOWN, src_port=each["src_port"], dst_port=each["dst_port"])
            if flow not in taken and flow.dst != flow.src and self._admission.can_take(flow, now_s):
                by_job[Job(each["name"], each["uid"])][flow] = each
                taken.add(flow)
            elif each["age_s"] < tuning.HOST_PATIENCE_S and not self._fabric.is_stated:
                self._search_for((agent.address, each["dst"]), now_s)
        for job, flows in by_job.items():
            joins = self.live.get(job)
            if joins or self._matters(agent.address, list(flows.values())):
                burst = self._next[job][0] if job in self._next else Burst(job, 1)
                name = job.name if burst.number == 1 else f"{job.name}/{burst.number}"
                record = draft(Coflow(tuple(flows), name, head_start=True), self._config.algorithm)
                began_s = now_s - max(each["age_s"] for each in flows.values())
                with suppress(FullError):
                    self._admission.take(
                        replace(record, burst=burst, registered_s=began_s, started_s=began_s), joins, now_s
                    )
                    self.live[job] = joins or record.id

    def _search_for(self, addresses: Iterable[str], now_s: float) -> None:
        """Hosts may not have spoken since we started. A public address is most likely far away."""
        for address in (each for each in addresses if each not in self._fabric.addresses):
            with suppress(ValueError):
                if is_host_address(address) and IPv4Address(address).is_private:
                    self._fabric.neighbours.search(address, now_s)

    def _matters(self, src: str, sightings: list[Sighting]) -> bool:
        """Whether one host's part of a burst is large for its link, or has lasted."""
        link_bps = max(link.capacity.bps for link in self._fabric.view.links if link.source == src)
        has_lasted = any(each["age_s"] >= tuning.LASTING_BURST_S for each in sightings)
        least_bytes = link_bps / 8 * tuning.LEAST_BURST_S
        if has_lasted:
            least_bytes = min(least_bytes, tuning.LASTING_BURST_BYTES)
        return sum(each["bytes"] for each in sightings) >= least_bytes
