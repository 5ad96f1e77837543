"""The capacity of each link, and where the figure came from."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from controller.openflow.switch import Switch
from controller.ports.messages import PortFacts
from topology.links import Port
from topology.model import Network

_GAP_BYTES = 24  # that a frame takes on a wire and no counter shows: its checksum, preamble and gap
_ETHERNET_BYTES = 14
_VIRTUAL_BPS = 10e9  # what a veth says, and a tap device since Linux 6.2
_OLD_TAP_BPS = 10e6
_NO_FACTS = PortFacts()


class Capacity(NamedTuple):
    bps: float
    source: str
    counted_bps: float  # the part of it that counters and meters see, with full frames
    doubt: str | None = None  # why it is only a guess


def names_of(switch: Switch) -> list[str]:
    """What the operator's file may call a switch: its id, its dpid in decimal or hex, or its bridge's name."""
    return [switch.id, str(switch.dpid), hex(switch.dpid), *([switch.label.lower()] if switch.label else [])]


class Capacities:
    """Takes the first of: the operator's file, tc, OVSDB, the port's speed, and an assumption."""

    def __init__(self, stated: Network | None, assumed_bps: float, mtu: int) -> None:
        self.facts: dict[Port, PortFacts] = {}
        self._counted_share = (mtu + _ETHERNET_BYTES) / (mtu + _ETHERNET_BYTES + _GAP_BYTES)
        self.state(stated, assumed_bps)

    def state(self, stated: Network | None, assumed_bps: float) -> None:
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
    ) -> Capacity:
        """The capacity of the link at `port`, whose ends go by these names. `parallel` counts links between them."""
        facts = self.facts.get(port, _NO_FACTS)
        share = self._counted_share if _is_bare_wire(facts) else 1.0
        if self._stated_bps:
            for pair in ((source, target) for source in sources for target in targets):
                if stated := self._stated_bps.get(pair):
                    stated_bps = stated[min(parallel, len(stated) - 1)]
                    return Capacity(stated_bps, "capacities", stated_bps * share)
        if shaped_bps := facts.tc_bps or facts.qos_bps:
            return Capacity(shaped_bps, "tc" if facts.tc_bps else "qos", shaped_bps)
        speed_bps = facts.speed_bps or switch.ports[port.number].speed_bps
        if not speed_bps or (facts.is_virtual and speed_bps == _OLD_TAP_BPS):
            return Capacity(self._assumed_bps, "assumed", self._assumed_bps, "nothing gives a speed")
        doubt = (
            "a virtual interface says so whatever it carries"
            if facts.is_virtual and speed_bps == _VIRTUAL_BPS
            else None
        )
        return Capacity(speed_bps, "port-speed", speed_bps * share, doubt)

    def as_full_frames(self, port: Port, packets: int, counted_bytes: int) -> int:
        """The bytes of full frames that would keep a port's link as busy. Small ones take more of a wire."""
        if not _is_bare_wire(self.facts.get(port, _NO_FACTS)):
            return counted_bytes
        return round((counted_bytes + packets * _GAP_BYTES) * self._counted_share)


def _is_bare_wire(facts: PortFacts) -> bool:
    """Whether a port is limited by a physical link. A shaper counts frames as the counters do."""
    return not (facts.is_virtual or facts.tc_bps or facts.qos_bps)
