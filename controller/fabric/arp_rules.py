"""Rules by which known hosts go on resolving each other, and their gateways, while no controller runs."""

from collections.abc import Callable, Iterable

from controller.fabric.frames import address_number
from controller.fabric.gateways import Gateways
from controller.openflow.backend import arp, ofp
from controller.openflow.entries import ARP, GATEWAY_MAC, Match, Priority, Role, Rule, cookie
from controller.openflow.fleet import Refusal
from controller.openflow.reconciler import Reconciler
from controller.openflow.switch import Switch
from topology.hosts import Host, HostTable


class ArpRules:
    """A switch that has hosts readdresses a question to the host that it asks for, and ordinary rules take it on.

    The controller gets a copy, from which it learns the asker and notices a host that has moved.
    `port_towards` gives the port by which a switch reaches a host, if all its hosts may.
    """

    def __init__(
        self,
        switches: dict[int, Switch],
        hosts: HostTable,
        gateways: Gateways,
        reconciler: Reconciler,
        port_towards: Callable[[int, Host], int | None],
    ) -> None:
        self._switches = switches
        self._hosts = hosts
        self._gateways = gateways
        self._reconciler = reconciler
        self._port_towards = port_towards
        self._served: dict[str, Host] = {}  # by address
        self._meters: dict[int, int | None] = {}  # of packet-ins, for each switch that has these rules

    def follow_hosts(self) -> None:
        before, self._served = self._served, dict(self._hosts.by_ip)
        homes = (self._switches[dpid] for dpid in {host.port.dpid for host in self._served.values()})
        meters, self._meters = self._meters, {home.dpid: home.punt_meter for home in homes if home.carries_arp}
        changed_dpids = {dpid for dpid, _ in meters.items() ^ self._meters.items()}
        all_dpids = meters.keys() | self._meters.keys()
        for ip in before.keys() | self._served.keys():
            old, new = before.get(ip), self._served.get(ip)
            if dpids := changed_dpids if old == new else all_dpids:
                if old and old != new:
                    self._serve(old, dpids, is_known=False)
                if new:
                    self._serve(new, dpids)

    def follow_ways(self, changed: dict[int, set[int]]) -> None:
        """`changed` has, by a host's switch, the switches whose ways to it have changed."""
        changed = {home: dpids & self._meters.keys() for home, dpids in changed.items()}
        for host in self._served.values():
            if dpids := changed.get(host.port.dpid):
                self._serve(host, dpids)

    def fall_back(self, refusal: Refusal, _now_s: float) -> bool:
        """Do without these rules, on a switch that refuses one or needs the room for others."""
        switch, key = refusal.switch, refusal.key
        is_ours = isinstance(key, Match) and key.priority == Priority.KNOWN_ARP
        if (is_ours or refusal.is_table_full) and switch.carries_arp and switch.dpid in self._meters:
            switch.carries_arp = False
            text = f"it cannot hold the rules for ARP ({refusal.cause}), so its hosts need a running controller for it"
            switch.warnings.note("arp", text)
            del self._meters[switch.dpid]
            for host in self._served.values():
                self._serve(host, [switch.dpid])
        return is_ours

    def _serve(self, host: Host, dpids: Iterable[int], *, is_known: bool = True) -> None:
        mark = cookie(Role.FORWARD, address_number(host.ip))
        question = Match(Priority.KNOWN_ARP, eth_type=ARP, arp_tpa=host.ip)
        readdressing = (("eth_dst", host.mac),)
        rules: dict[Rule | None, Rule | None] = {}  # shared between switches, to save memory
        for dpid in dpids:
            is_served, meter = is_known and dpid in self._meters, self._meters.get(dpid)
            port = self._port_towards(dpid, host) if is_served else None
            rule = Rule(mark, port, meter=meter, sets=readdressing, is_copied=True) if port else None
            self._reconciler.want(dpid, question, rules.setdefault(rule, rule))
            for gateway in self._gateways.of(host.ip) if dpid == host.port.dpid else ():
                match = Match(Priority.KNOWN_ARP, eth_type=ARP, eth_src=host.mac, arp_spa=host.ip, arp_tpa=gateway)
                answer = Rule(mark, ofp.OFPP_IN_PORT, meter=meter, sets=_as_answer(gateway, host), is_copied=True)
                self._reconciler.want(dpid, match, answer if is_served else None)


def _as_answer(gateway: str, asker: Host) -> tuple[tuple[str, str | int], ...]:
    frame = ("eth_src", GATEWAY_MAC), ("eth_dst", asker.mac), ("arp_op", arp.ARP_REPLY)
    return *frame, ("arp_sha", GATEWAY_MAC), ("arp_spa", gateway), ("arp_tha", asker.mac), ("arp_tpa", asker.ip)
