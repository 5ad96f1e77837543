"""The capacity of each link, and where the figure came from."""

from collections import defaultdict
from collections.abc import Sequence

from controller.openflow.switch import Switch
from controller.ports.messages import PortFacts
from topology.links import Port
from topology.model import Network


def names_of(switch: Switch) -> list[str]:
    """What the operator's file may call a switch: its id, its dpid in decimal or hex, or its bridge's name."""
    return [switch.id, str(switch.dpid), hex(switch.dpid), *([switch.label.lower()] if switch.label else [])]


class Capacities:
    """Takes the first of: the operator's file, tc, OVSDB, the port's speed, and an assumption."""

    def __init__(self, stated: Network | None, assumed_bps: float) -> None:
        self.facts: dict[Port, PortFacts] = {}
        self._assumed_bps = assumed_bps
        self._stated_bps: dict[tuple[str, str], list[float]] = defaultdict(list)
        if stated:
            for link in stated.links:
                source, target = (str(stated.nodes[end].id).lower() for end in (link.source, link.target))
                self._stated_bps[source, target].append(link.capacity_bps)
                if not stated.directed:
                    self._stated_bps[target, source].append(link.capacity_bps)
        self.stated_names = {name for pair in self._stated_bps for name in pair}

    def of(
        self, switch: Switch, port: Port, sources: Sequence[str], targets: Sequence[str], parallel: int = 0
    ) -> tuple[float, str]:
        """The capacity of the link at `port`, whose ends go by these names. `parallel` counts links between them."""
        if self._stated_bps:
            for pair in ((source, target) for source in sources for target in targets):
                if stated_bps := self._stated_bps.get(pair):
                    return stated_bps[min(parallel, len(stated_bps) - 1)], "capacities"
        facts = self.facts.get(port, PortFacts())
        if facts.tc_bps:
            return facts.tc_bps, "tc"
        if facts.qos_bps:
            return facts.qos_bps, "qos"
        if speed_bps := switch.ports[port.number].speed_bps:
            return speed_bps, "port-speed"
        return self._assumed_bps, "assumed"
