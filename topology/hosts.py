"""The table of hosts and where they are attached."""

from dataclasses import dataclass, replace

from topology.links import Port

MAX_HOSTS_PER_PORT = 256


@dataclass(frozen=True, slots=True)
class Host:
    """One IPv4 address."""

    ip: str
    mac: str
    port: Port


class HostTable:
    """Hosts by address. `version` rises with every change to `by_ip`."""

    def __init__(self) -> None:
        self.by_ip: dict[str, Host] = {}
        self.version = 0
        self._heard_s: dict[Port, dict[str, float]] = {}  # oldest first
        self._ips_of_mac: dict[str, set[str]] = {}

    def hear(self, host: Host, now_s: float) -> Host | None:
        """Note that a host spoke, and return what was known of its address before."""
        before = self.by_ip.get(host.ip)
        if before == host:
            heard_s = self._heard_s[host.port]
            del heard_s[host.ip]
            heard_s[host.ip] = now_s
            return before
        # An interface takes all of its addresses along when it moves.
        for ip in sorted(self._ips_of_mac.get(host.mac, set()) | {host.ip}):
            self._forget(ip)
            self.by_ip[ip] = replace(host, ip=ip)
            self._ips_of_mac.setdefault(host.mac, set()).add(ip)
            self._heard_s.setdefault(host.port, {})[ip] = now_s
        while len(self._heard_s[host.port]) > MAX_HOSTS_PER_PORT:
            self._forget(next(iter(self._heard_s[host.port])))
        self.version += 1
        return before

    def heard_s(self, host: Host) -> float:
        """When a known host last spoke."""
        return self._heard_s[host.port][host.ip]

    def last_heard_s(self, port: Port) -> float:
        """When a host last spoke on a port."""
        return next(reversed(self._heard_s.get(port, {}).values()), float("-inf"))

    def drop(self, port: Port) -> None:
        """Forget the hosts on a port."""
        for ip in list(self._heard_s.get(port, ())):
            self._forget(ip)
            self.version += 1

    def _forget(self, ip: str) -> None:
        if host := self.by_ip.pop(ip, None):
            del self._heard_s[host.port][ip]
            self._ips_of_mac[host.mac].remove(ip)
            if not self._ips_of_mac[host.mac]:
                del self._ips_of_mac[host.mac]
