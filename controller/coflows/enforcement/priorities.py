"""A coflow's class travels in its packets: each flow's first rule marks them with the class's DSCP."""

from collections.abc import Iterable, Sequence

from controller.coflows.enforcement.method import Method, Place
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.records import CoflowRecord, FlowRecord
from controller.fabric.fabric import Fabric
from controller.openflow.entries import Entry, Rule
from controller.openflow.fleet import Refusal

_FIELD = "ip_dscp"


class Priorities(Method):
    """`dscp` has a value for each class, best first. With none, nothing is marked."""

    def __init__(self, fabric: Fabric, ledger: Ledger, dscp: Sequence[int]) -> None:
        self._fabric = fabric
        self._ledger = ledger
        self._dscp = dscp
        self._unmarking = fabric.unmarking  # as when the rules were made

    def add_entries(self, record: CoflowRecord, flow: FlowRecord, rules: list[Rule]) -> dict[Place, Entry]:
        given = record.priority_class
        if given is not None and self._dscp and flow.route and flow.route.hops[0].dpid not in self._fabric.unmarking:
            dscp = self._dscp[min(given, len(self._dscp) - 1)]  # an earlier controller may have had more
            # No place in the order may outlast the controller.
            rules[0] = rules[0]._replace(sets=(*rules[0].sets, (_FIELD, dscp)), lapses=True)
        return {}

    def take_outdated(self) -> Iterable[int]:
        before, self._unmarking = self._unmarking, self._fabric.unmarking
        return () if before is self._unmarking else list(self._ledger.index.flows)

    def fall_back(self, refusal: Refusal, _now_s: float) -> bool:
        """A switch that refuses a rule with a mark is given none with marks, for as long as it stays connected."""
        is_mark = isinstance(refusal.entry, Rule) and _FIELD in dict(refusal.entry.sets) and refusal.is_bad_action
        if is_mark:
            self._fabric.stop_marking(refusal.switch, refusal.cause)
        return is_mark
