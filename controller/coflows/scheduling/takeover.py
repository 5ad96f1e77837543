"""After a restart, a route that we have not found again yet is not broken, unless its switches show that it is."""

from controller.coflows import tuning
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.records import FlowRecord, Route
from controller.fabric.fabric import Fabric
from controller.fabric.view import View


class Takeover:
    """While it `is_on`, only the coflows in `mendable` are planned: a route of theirs is cut, and there is another."""

    def __init__(self, fabric: Fabric, ledger: Ledger) -> None:
        self.is_on = bool(ledger.live) and not fabric.is_stated
        self.mendable: frozenset[str] = frozenset()
        self._fabric = fabric
        self._ledger = ledger
        self._ends_s: float | None = None
        self._look_s = 0.0

    def tick(self, now_s: float) -> None:
        if not self.is_on or now_s < self._look_s:
            return
        self._ends_s = self._ends_s or now_s + tuning.TAKEOVER_S
        self._look_s = now_s + max(tuning.REVIEW_S, self._ledger.flow_count / tuning.REVIEWED_FLOWS_PER_S)
        fabric, view = self._fabric, self._fabric.view
        mendable, is_waiting = set(), not fabric.knows_capacities
        for record in self._ledger.live.values():
            flows = list(record.open_flows())
            lost = [flow for flow in flows if flow.is_routed and not flow.arcs_in(view)]
            search_for_ways(fabric, view, [flow for flow in flows if not flow.is_routed] + lost, now_s)
            cut = [flow for flow in lost if flow.route and self._is_cut(flow.route, now_s)]
            has_ways = all(view.legs(*flow.match[:2]) for flow in flows if flow.is_routed)
            if has_ways and fabric.knows_capacities and any(flow.progress.needs_bandwidth for flow in cut):
                mendable.add(record.id)
            is_waiting |= len(cut) < len(lost) or not (has_ways or self._has_heard_all(now_s))
        self.is_on, self.mendable = is_waiting and now_s < self._ends_s, frozenset(mendable)

    def _is_cut(self, route: Route, now_s: float) -> bool:
        switches = [self._fabric.switches.get(hop.dpid) for hop in route.hops]
        for switch, hop in zip(switches, route.hops, strict=True):
            if switch and not (switch.is_up(hop.in_port) and switch.is_up(hop.out_port)):
                return True
        return all(switch and now_s - (switch.ready_s or now_s) > tuning.DISCOVERY_S for switch in switches)

    def _has_heard_all(self, now_s: float) -> bool:
        """Whether no switch has joined for a while, so that a flow with no way may as well be paused."""
        return all(now_s - (switch.ready_s or now_s) > tuning.DISCOVERY_S for switch in self._fabric.switches.values())


def search_for_ways(fabric: Fabric, view: View, flows: list[FlowRecord], now_s: float) -> None:
    for pair in {flow.match[:2] for flow in flows}:
        for ip in set(pair) - view.hosts.keys():
            fabric.neighbours.search(ip, now_s)
        if view.hosts.keys() >= set(pair):
            fabric.ways.knows(*pair, now_s)
