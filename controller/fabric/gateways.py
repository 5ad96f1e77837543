"""The gateways that the operator has named, for which the switches stand in."""

from collections.abc import Sequence
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Interface, IPv4Network


class Gateways:
    def __init__(self, gateways: Sequence[IPv4Interface]) -> None:
        self.addresses = frozenset(str(gateway.ip) for gateway in gateways)
        self._gateways = gateways
        self._subnets = sorted({gateway.network for gateway in gateways}, key=lambda subnet: -subnet.prefixlen)
        self._subnet_of = lru_cache(1 << 16)(self._find_subnet)

    def serves(self, ip: str) -> bool:
        """Whether the switches route to this address."""
        return bool(self._subnets) and self._subnet_of(ip) is not None

    def of(self, ip: str) -> list[str]:
        """The addresses of the gateways in a host's subnet."""
        return [str(gateway.ip) for gateway in self._gateways if gateway.network == self._subnet_of(ip)]

    def lie_between(self, src: str, dst: str) -> bool:
        return self.serves(src) and self.serves(dst) and self._subnet_of(src) != self._subnet_of(dst)

    def _find_subnet(self, ip: str) -> IPv4Network | None:
        address = IPv4Address(ip)
        return next((subnet for subnet in self._subnets if address in subnet), None)
