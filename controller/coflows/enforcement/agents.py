"""Each sender's agent, where there is one, is told of its host's flows and their classes."""

from collections.abc import Sequence

from controller.coflows.enforcement.method import Method
from controller.coflows.model.records import CoflowRecord, FlowRecord
from controller.fabric.agents import Agents, Order


class AgentOrders(Method):
    """`dscp` has a value for each class, best first. With none, agents only report."""

    def __init__(self, agents: Agents, dscp: Sequence[int]) -> None:
        self._agents = agents
        self._dscp = dscp
        self._sources: dict[int, str] = {}  # by serial

    def follow(self, serial: int, found: tuple[CoflowRecord, FlowRecord] | None) -> None:
        if found:
            record, flow = found
            order = Order(flow.match, record.dscp_among(self._dscp), record.burst and record.burst.job)
            is_just_gained = record.has_gained(flow.number) and not flow.route
            is_new = (record.phase.is_registering or is_just_gained) and not record.request.head_start
            self._sources[serial] = order.match.src
            self._agents.want(serial, order.match.src, order, is_new=is_new)
        elif source := self._sources.pop(serial, None):
            self._agents.want(serial, source, None)
