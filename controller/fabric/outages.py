"""The switches and links that have gone, so that the dashboard can keep them in place."""

from collections.abc import Mapping
from typing import NamedTuple

from controller.openflow.switch import Switch
from topology.hosts import HostTable
from topology.links import LinkTable, Port

REMEMBERED_S = 7 * 24 * 3600.0  # long enough for a spare part to arrive
MAX_OUTAGES = 10_000


class Bridge(NamedTuple):
    """What is remembered of a switch."""

    dpid: int
    label: str | None


class Cable(NamedTuple):
    """Both directions of a link, to another switch's port or to a host's address."""

    near: Port
    far: Port | str

    @property
    def ports(self) -> tuple[Port, ...]:
        return (self.near, self.far) if isinstance(self.far, Port) else (self.near,)


class Outages:
    """Compares the tables with what they last held. Nothing is routed by it."""

    def __init__(self, switches: Mapping[int, Switch], links: LinkTable, hosts: HostTable) -> None:
        # Oldest first, and a switch after its cables, so that no cable is remembered for longer than its ends.
        self.since_s: dict[Cable | Bridge, float] = {}
        self._switches = switches
        self._links = links
        self._hosts = hosts
        self._up: list[Cable | Bridge] = []
        self._version: object = None

    def follow(self, version: object, now_s: float) -> None:
        """Note what has gone or come back. `version` differs whenever the tables or a port's state do."""
        if version != self._version:
            self._version = version
            self._compare(now_s)
        while self.since_s:
            oldest, since_s = next(iter(self.since_s.items()))
            if len(self.since_s) <= MAX_OUTAGES and now_s - since_s < REMEMBERED_S:
                break
            del self.since_s[oldest]

    def _compare(self, now_s: float) -> None:
        before = self._up
        self._up = [
            *(Cable(near, far) for near, far in self._links.peer.items() if near < far),
            *(Cable(host.port, ip) for ip, host in self._hosts.by_ip.items()),
            *(Bridge(dpid, switch.label) for dpid, switch in self._switches.items()),
        ]
        up = set(self._up)
        gone = self.since_s | {part: now_s for part in before if part not in up}
        in_use = {*self._links.peer, *(host.port for host in self._hosts.by_ip.values())}
        cables = {part for part in gone if isinstance(part, Cable)}
        down = {cable for cable in cables if self._is_down(cable, in_use)}
        # A switch whose every cable now leads elsewhere has been replaced.
        over = {*self._switches, *(_dpids(cables) - _dpids(down))}
        self.since_s = {
            part: since_s
            for part, since_s in gone.items()
            if (part in down if isinstance(part, Cable) else part.dpid not in over)
        }

    def _is_down(self, cable: Cable, in_use: set[Port]) -> bool:
        if isinstance(cable.far, Port):
            return in_use.isdisjoint(cable.ports)
        # A host is known only once it speaks, so its silence on a port that is up is no outage.
        switch = self._switches.get(cable.near.dpid)
        return cable.far not in self._hosts.by_ip and not (switch and switch.is_up(cable.near.number))


def _dpids(cables: set[Cable]) -> set[int]:
    return {port.dpid for cable in cables for port in cable.ports}
