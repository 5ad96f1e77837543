"""Flows' progress and ends from their senders' agents, which is preferred to the switches' wherever it is whole."""

from collections import deque

from controller.coflows import tuning
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.framing import Framing
from controller.coflows.model.progress import FlowProgress
from controller.coflows.model.records import CoflowRecord, FlowRecord
from controller.coflows.tracking.acknowledged import Terms, has_just_its_size, judged, progress_by
from controller.coflows.tracking.activity import Speedometer, Watch
from controller.coflows.tracking.observations import Observations, Source
from controller.config import Config
from controller.fabric.agents import Agent, RefusedAgentError
from controller.fabric.fabric import Fabric
from corba.agent.protocol import FlowCount
from corba.coflow import UNKNOWN


class AgentCounts(Source):
    """While an agent's count stands for a flow, the switches' goes on in its watch, ready to take over again.

    A flow that neither can see is presumed to send at its rate. That only keeps the order sensible, and is never shown.
    """

    def __init__(self, config: Config, fabric: Fabric, ledger: Ledger, observations: Observations) -> None:
        self._config = config
        self._fabric = fabric
        self._ledger = ledger
        self._observations = observations
        self._counted_by: dict[int, Agent] = {}  # by serial: the one that gave the count in its watch
        self._unjudged: deque[int] = deque()
        self._polled_s = self._elapsed_s = 0.0
        fabric.agents.on_counts = self._take_counts

    def is_ready(self, record: CoflowRecord, waited_s: float) -> bool:
        """A sender is answered once its agent is counting, so that its first packets have their class too."""
        agents = self._fabric.agents
        flows = record.open_flows() if agents.is_awaited else ()
        by_flow = ((flow, agents.by_address.get(str(flow.request.src))) for flow in flows)
        unstarted = [flow for flow, agent in by_flow if agent and flow.serial in agent.unstarted]
        if waited_s > tuning.AGENT_PATIENCE_S:
            for flow in unstarted:
                self._observations.watch(flow).has_late_agent = True
        return not unstarted or waited_s > tuning.AGENT_PATIENCE_S

    def poll(self, period_s: float, now_s: float) -> None:
        self._elapsed_s, self._polled_s = min(now_s - self._polled_s, 2 * period_s), now_s
        flows = self._ledger.index.flows
        self._fabric.agents.period_s = period_s
        self._counted_by = {serial: agent for serial, agent in self._counted_by.items() if serial in flows}
        if not self._unjudged:
            self._unjudged.extend(flows if self._fabric.is_stated else self._counted_by)

    def tick(self, now_s: float) -> None:
        for _ in range(min(len(self._unjudged), tuning.SLICE_FLOWS)):
            if (found := self._observations.latest(self._unjudged.popleft())) and found[0].phase.is_live:
                self._look_at(*found, now_s)

    def _take_counts(self, agent: Agent, counts: list[FlowCount], now_s: float) -> None:
        flows = self._ledger.index.flows  # which lacks those that have ended since the agent heard of them
        for known in filter(None, (flows.get(count["id"]) for count in counts)):
            if known.match.src != agent.address:
                raise RefusedAgentError(403, f"it reports on a flow from {known.match.src}, which is another host's")
        for count in counts:
            found = self._observations.latest(count["id"])
            if found and found[1].request.protocol == "tcp" and not found[1].progress.is_done:
                self._take_count(*found, agent, count, now_s)

    def _take_count(self, record: CoflowRecord, flow: FlowRecord, agent: Agent, count: FlowCount, now_s: float) -> None:
        watch, progress = self._observations.watch(flow), flow.progress
        count["is_whole"] &= not watch.has_late_agent
        if is_first := self._counted_by.get(flow.serial) is not agent:
            is_whole = count["is_whole"] and not record.burst  # of a burst, it cannot know what an earlier one counted
            watch.missed_bytes = 0.0 if is_whole else max(progress.payload_bytes - count["acked_bytes"], 0.0)
            if record.burst:  # a new agent needs a moment to see whether it is sending
                progress = progress._replace(moved_s=now_s)
        self._counted_by[flow.serial], watch.count, watch.counted_s, watch.presumed_bytes = agent, count, now_s, None
        if self._has_switches(flow):
            # An agent sees nothing of a container's connections. One that began late knows less than the switches.
            is_preferred = record.burst or (count["is_whole"] and count["connections"] != "none")
            if not (is_preferred or has_just_its_size(progress, count, self._terms(record, flow, watch))):
                self._hand_back(record, flow, watch)
                return
            watch.by_switches = watch.by_switches or progress
        else:
            watch.is_unobserved = watch.lacks_only_quiet = False
            if is_first and flow.route and not count["is_whole"]:
                unseen_bytes = progress.unseen_bytes + flow.route.line_bps / 8 * (now_s - progress.read_s)
                progress = progress._replace(unseen_bytes=unseen_bytes, backoff_ends_s=now_s)
        self._report(record, flow, watch, progress_by(progress, count, watch.missed_bytes, now_s))

    def _look_at(self, record: CoflowRecord, flow: FlowRecord, now_s: float) -> None:
        watch, agent = self._observations.watch(flow), self._counted_by.get(flow.serial)
        if flow.progress.is_done:
            return
        if agent and self._fabric.agents.by_address.get(agent.address) is not agent:
            del self._counted_by[flow.serial]
            agent = watch.count = None
            self._hand_back(record, flow, watch)
        elif not agent:
            self._presume(record, flow, watch, now_s)
        if agent and flow.progress.backlog_bytes is not None:
            self._report(record, flow, watch, flow.progress._replace(read_s=max(agent.heard_s, flow.progress.read_s)))
        if agent and not self._has_switches(flow):
            wire_bytes = round(flow.framing(self._config.mtu).wire_bits(flow.progress.payload_bytes) / 8)
            watch.speedometer = watch.speedometer or Speedometer(wire_bytes, now_s, is_fresh=False)
            watch.speedometer.read(wire_bytes, tuning.REFRESH_S, now_s)
            if flow.rate_bps:
                watch.allowed_s = now_s

    def _report(self, record: CoflowRecord, flow: FlowRecord, watch: Watch, progress: FlowProgress) -> None:
        if watch.by_switches:  # so that a later controller goes on from the right reading
            progress = progress._replace(reading=watch.by_switches.reading)
        if watch.count and record.burst:  # its flows end together, and until then each may get a new connection
            is_closed = watch.count["connections"] != "open" and not progress.backlog_bytes
            progress = progress._replace(sent_s=progress.last_byte_s if is_closed else None)
        elif watch.count and record.phase.is_live and not record.request.repeats:
            progress = judged(progress, watch.count, self._terms(record, flow, watch))
        if progress.is_done and watch.by_switches and flow.route:
            # Its rules go before they have counted its last bytes, which would then pass for other traffic.
            wire_bytes = Framing("tcp", self._config.mtu).wire_bits(progress.payload_bytes) / 8
            for direction in flow.route.directions:
                self._fabric.estimator.count_scheduled(direction, max(wire_bytes - progress.reading.wire_bytes, 0))
        self._observations.report(record, flow, progress)

    def _hand_back(self, record: CoflowRecord, flow: FlowRecord, watch: Watch) -> None:
        progress, watch.by_switches = watch.by_switches, None
        if progress and record.burst:  # its rules came late, and have missed the connections that go with it
            counted_bytes = flow.progress.payload_bytes
            progress = progress._replace(
                payload_bytes=counted_bytes, most_payload_bytes=counted_bytes, moved_s=progress.read_s
            )
        if progress:
            self._observations.report(record, flow, progress)
        elif flow.progress.backlog_bytes is not None:
            watch.speedometer = None
            gone = flow.progress._replace(backlog_bytes=None, backoff_ends_s=flow.progress.read_s)
            self._observations.report(record, flow, gone)

    def _presume(self, record: CoflowRecord, flow: FlowRecord, watch: Watch, now_s: float) -> None:
        """Its silence begins to count once it should have ended, or after as long as it might wait for a route."""
        if self._has_switches(flow) or record.phase.is_registering:
            return
        size_bytes, progress = flow.request.size_bytes, flow.progress
        sent_bytes = flow.framing(self._config.mtu).pace_bps(flow.rate_bps) / 8 * self._elapsed_s
        watch.presumed_bytes = (watch.presumed_bytes or 0.0) + sent_bytes
        is_short = size_bytes == UNKNOWN or progress.payload_bytes + watch.presumed_bytes < size_bytes
        is_recent = now_s - progress.read_s < self._config.no_route_timeout_s
        watch.is_unobserved = is_short and is_recent and not record.request.repeats
        watch.lacks_only_quiet = bool(progress.payload_bytes) and not (is_short or record.request.repeats)
        if watch.lacks_only_quiet and not progress.backoff_ends_s:
            self._observations.report(record, flow, progress._replace(backoff_ends_s=progress.read_s))

    def _has_switches(self, flow: FlowRecord) -> bool:
        return not (self._fabric.is_stated or flow.progress.is_hidden)

    def _terms(self, record: CoflowRecord, flow: FlowRecord, watch: Watch) -> Terms:
        return Terms(
            UNKNOWN if record.request.repeats else flow.request.size_bytes,
            names_port=bool(flow.request.src_port or flow.request.dst_port),
            has_head_start=record.request.head_start,
            is_paused=watch.may_be_obeying(flow) or bool(self._ledger.awaited_by(record)),
        )
