"""On Open vSwitch, a table that turns a packet's DSCP into its class's queue, for the kernel datapath.

A classed flow's rules consult it and name no queue themselves, so a change of order changes only the rule that marks.
They `resubmit`, which does nothing if the table lacks a rule. After a `goto_table`, OpenFlow would drop the packet.
"""

from collections.abc import Iterable, Sequence

from controller.coflows.enforcement.method import Method, Place
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.records import CoflowRecord, FlowRecord
from controller.openflow.entries import CLASS_TABLE, IPV4, Entry, Match, Priority, Role, Rule, cookie
from controller.openflow.reconciler import Reconciler
from controller.openflow.switch import Switch
from controller.ports.messages import CLASS_QUEUE_IDS


class ClassTable(Method):
    """`dscp` has a value for each class whose queues we make, best first. With none, no switch has the table."""

    def __init__(self, reconciler: Reconciler, ledger: Ledger, dscp: Sequence[int]) -> None:
        self._reconciler = reconciler
        self._ledger = ledger
        self._rules = {
            Match(Priority.CLASS, eth_type=IPV4, ip_dscp=value, table=CLASS_TABLE): Rule(
                cookie(Role.CONTROL), queue=queue_id
            )
            for value, queue_id in zip(dscp, CLASS_QUEUE_IDS, strict=False)
        }
        self._dpids: set[int] = set()  # of the switches that have it, or had when they left
        self._changed: set[int] = set()  # those that have joined or left that set since the rules were made

    def meet(self, switch: Switch) -> None:
        """Call it before the switch's rules are read, so that those that we take over are found right."""
        has_table = bool(self._rules and switch.ovs_version)
        if has_table != (switch.dpid in self._dpids):
            self._dpids ^= {switch.dpid}
            self._changed.add(switch.dpid)
            for match, rule in self._rules.items():
                self._reconciler.want(switch.dpid, match, rule if has_table else None)

    def add_entries(self, record: CoflowRecord, flow: FlowRecord, rules: list[Rule]) -> dict[Place, Entry]:
        if self._dpids and flow.route and record.priority_class is not None:
            for i, hop in enumerate(flow.route.hops):
                if hop.dpid in self._dpids:
                    rules[i] = rules[i]._replace(resubmit=CLASS_TABLE)
        return {}

    def take_outdated(self) -> Iterable[int]:
        if not self._changed:
            return ()
        changed, self._changed = self._changed, set()
        classed = (flow for record, flow in self._ledger.flows() if record.priority_class is not None)
        return [flow.serial for flow in classed if flow.route and any(hop.dpid in changed for hop in flow.route.hops)]
