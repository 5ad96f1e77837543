"""The table of hosts and where they are attached."""

from dataclasses import dataclass

from topology.links import Port

MAX_HOSTS_PER_PORT = 256


@dataclass(frozen=True, slots=True)
class Host:
    """One IPv4 address."""

    ip: str
    mac: str
    port: Port


class HostTable:
    """Hosts by IPv4 address, and the port of each interface, which may have none. `version` rises with each change."""

    def __init__(self) -> None:
        self.by_ip: dict[str, Host] = {}
        self.port_of: dict[str, Port] = {}  # by MAC
        self.version = 0
        self._macs_at: dict[Port, dict[str, None]] = {}  # oldest first
        self._heard_s: dict[Port, dict[str, float]] = {}  # oldest first
        self._ips_of_mac: dict[str, set[str]] = {}

    def see(self, mac: str, port: Port, now_s: float) -> None:
        """Note that an interface sent a frame. It takes all of its addresses along when it moves."""
        macs = self._macs_at.setdefault(port, {})
        if self.port_of.get(mac) == port:
            macs[mac] = macs.pop(mac)
            return
        ips = self.ips_of(mac)
        self._forget_interface(mac)
        self.port_of[mac], macs[mac] = port, None
        if len(macs) > MAX_HOSTS_PER_PORT:
            self._forget_interface(next(iter(macs)))
        for ip in ips:
            self._add(Host(ip, mac, port), now_s)
        self.version += 1

    def hear(self, host: Host, now_s: float) -> Host | None:
        """Note that a host spoke, and return what was known of its address before."""
        before = self.by_ip.get(host.ip)
        self.see(host.mac, host.port, now_s)
        self._forget(host.ip)
        self._add(host, now_s)
        if before != host:
            self.version += 1
        return before

    def ips_of(self, mac: str) -> list[str]:
        return sorted(self._ips_of_mac.get(mac, ()))

    def ips_at(self, port: Port) -> list[str]:
        return list(self._heard_s.get(port, ()))

    def heard_s(self, host: Host) -> float:
        """When a known host last spoke."""
        return self._heard_s[host.port][host.ip]

    def last_heard_s(self, port: Port) -> float:
        """When a host last spoke on a port."""
        return next(reversed(self._heard_s.get(port, {}).values()), float("-inf"))

    def drop(self, port: Port) -> None:
        """Forget the hosts on a port."""
        for mac in list(self._macs_at.get(port, ())):
            self._forget_interface(mac)
            self.version += 1

    def _add(self, host: Host, now_s: float) -> None:
        self.by_ip[host.ip] = host
        self._ips_of_mac.setdefault(host.mac, set()).add(host.ip)
        heard_s = self._heard_s.setdefault(host.port, {})
        heard_s[host.ip] = now_s
        if len(heard_s) > MAX_HOSTS_PER_PORT:
            self._forget(next(iter(heard_s)))

    def _forget_interface(self, mac: str) -> None:
        for ip in self.ips_of(mac):
            self._forget(ip)
        if port := self.port_of.pop(mac, None):
            del self._macs_at[port][mac]

    def _forget(self, ip: str) -> None:
        if host := self.by_ip.pop(ip, None):
            del self._heard_s[host.port][ip]
            self._ips_of_mac[host.mac].remove(ip)
            if not self._ips_of_mac[host.mac]:
                del self._ips_of_mac[host.mac]
