"""Prometheus metrics."""

from collections.abc import Iterable, Mapping
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from controller.coflows.model.deadlines import state_of
from controller.coflows.model.records import CoflowRecord
from corba.documents import LIVE_STATES, DeadlineState, State

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)
_RATIOS = (0.5, 0.9, 1, 1.02, 1.05, 1.1, 1.15, 1.25, 1.5, 2, 5)


class Metrics:
    """Events are counted as they happen; the state of things is handed in at each scrape."""

    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        self._current: list[Metric] = []
        self._solve = Histogram("corba_solve_seconds", "Time to plan a coflow", buckets=_SECONDS, registry=registry)
        self._install = Histogram(
            "corba_install_seconds", "Time from a plan to its confirmation", buckets=_SECONDS, registry=registry
        )
        self._ratio = Histogram("corba_cct_ratio", "Measured over planned CCT", buckets=_RATIOS, registry=registry)
        self._ended = Counter("corba_coflows_ended", "Coflows that have ended", ["state"], registry=registry)
        for state in set(get_args(State)) - set(LIVE_STATES):
            self._ended.labels(state)
        self._deadlines = Counter("corba_deadlines", "What has become of deadlines", ["outcome"], registry=registry)
        for outcome in "admitted", "refused", "met", "missed":
            self._deadlines.labels(outcome)
        self.faults = Counter("corba_faults", "Faults of the controller's own that it has reported", registry=registry)
        ProcessCollector(registry=registry)
        registry.register(self)

    def registered(self, record: CoflowRecord, install_s: float) -> None:
        self._solve.observe(record.forecast.solve_s)
        self._install.observe(install_s)
        if record.request.deadline_s is not None:
            self._deadlines.labels("admitted").inc()

    def refused_deadline(self) -> None:
        self._deadlines.labels("refused").inc()

    def ended(self, record: CoflowRecord) -> None:
        self._ended.labels(record.phase.state).inc()
        was_admitted = record.started_s not in (None, record.ended_s)  # and did not end on the spot
        if was_admitted and (outcome := state_of(record, record.ended_s or 0.0)):
            self._deadlines.labels(outcome).inc()
        if record.measured_cct_s is not None and record.forecast.cct_s and not record.request.repeats:
            self._ratio.observe(record.measured_cct_s / record.forecast.cct_s)

    def render(
        self,
        *,
        switches: int,
        links: int,
        hosts: int,
        agents: int,
        by_state: Mapping[str, int],
        deadlines: Mapping[DeadlineState | None, int],
        errors: int,
        is_degraded: bool,
    ) -> bytes:
        coflows = GaugeMetricFamily("corba_coflows", "Coflows that are live or in the history", labels=["state"])
        for state in get_args(State):
            coflows.add_metric([state], by_state.get(state, 0))
        promises = GaugeMetricFamily("corba_live_deadlines", "How the live coflows' deadlines stand", labels=["state"])
        for standing in "promised", "conditional", "at_risk", "missed":
            promises.add_metric([standing], deadlines.get(standing, 0))
        self._current = [
            GaugeMetricFamily("corba_switches", "Connected switches", switches),
            GaugeMetricFamily("corba_links", "Links between switches, counting each direction", links),
            GaugeMetricFamily("corba_hosts", "Known hosts", hosts),
            GaugeMetricFamily("corba_agents", "Hosts with an agent", agents),
            CounterMetricFamily("corba_openflow_errors", "Messages that switches have refused", errors),
            GaugeMetricFamily("corba_degraded", "1 while /healthz says degraded", is_degraded),
            coflows,
            promises,
        ]
        return generate_latest(self._registry)

    def collect(self) -> Iterable[Metric]:
        return self._current
