"""A coflow's class travels in its packets: each flow's first rule marks them with the class's DSCP.

Where the sender's agent does that, the rule does not, and so a change of order asks nothing of any switch.
"""

from collections.abc import Iterable, Sequence

from controller.coflows.enforcement.method import Method, Place
from controller.coflows.ledger.ledger import Ledger
from controller.coflows.model.records import CoflowRecord, FlowRecord
from controller.fabric.agents import Abilities
from controller.fabric.fabric import Fabric
from controller.openflow.entries import Entry, Rule
from controller.openflow.fleet import Refusal

_FIELD = "ip_dscp"
_NONE = Abilities()


class Priorities(Method):
    """`dscp` has a value for each class, best first. With none, nothing is marked."""

    def __init__(self, fabric: Fabric, ledger: Ledger, dscp: Sequence[int]) -> None:
        self._fabric = fabric
        self._ledger = ledger
        self._dscp = dscp
        self._unmarking = fabric.unmarking  # as when the rules were made
        self._abilities = fabric.agents.abilities  # likewise

    def add_entries(self, record: CoflowRecord, flow: FlowRecord, rules: list[Rule]) -> dict[Place, Entry]:
        dscp = None if self._abilities.get(str(flow.request.src), _NONE).marks else record.dscp_among(self._dscp)
        if dscp and flow.route and flow.route.hops[0].dpid not in self._fabric.unmarking:
            # No place in the order may outlast the controller.
            rules[0] = rules[0]._replace(sets=(*rules[0].sets, (_FIELD, dscp)), lapses=True)
        return {}

    def take_outdated(self) -> Iterable[int]:
        before, self._unmarking = self._unmarking, self._fabric.unmarking
        old, new, flows = self._abilities, self._fabric.agents.abilities, self._ledger.index.flows
        self._abilities = new
        if before is not self._unmarking:
            return list(flows)
        changed = {address for address, _ in old.items() ^ new.items()} if old is not new else ()
        return [serial for serial, flow in flows.items() if flow.match.src in changed] if changed else ()

    def fall_back(self, refusal: Refusal, _now_s: float) -> bool:
        """A switch that refuses a rule with a mark is given none with marks, for as long as it stays connected."""
        is_mark = isinstance(refusal.entry, Rule) and _FIELD in dict(refusal.entry.sets) and refusal.is_bad_action
        if is_mark:
            self._fabric.stop_marking(refusal.switch, refusal.cause)
        return is_mark
