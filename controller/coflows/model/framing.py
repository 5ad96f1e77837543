"""Sizes and paces are payload; links, meters and counters see whole frames."""

import math
from dataclasses import dataclass, replace

_ETHERNET_BYTES = 14
# IPv4 and the transport's header. TCP has its timestamp option unless a host turns it off.
_HEADER_BYTES = {"tcp": 52, "udp": 28}
_LEAST_HEADER_BYTES = {"tcp": 40, "udp": 20}  # only a datagram's first fragment has a UDP header
_SYN_BYTES, _LONGEST_ACK_BYTES = 74, 94  # whole frames
_SMALL_WRITE_BYTES = 88
_FEW_PACKETS = 10
_OFFLOADED_FRAMES = 4


@dataclass(frozen=True)
class Framing:
    """The arithmetic of headers, for one protocol on links with one MTU."""

    protocol: str
    mtu: int

    def wire_bits(self, payload_bytes: float) -> float:
        """
        >>> Framing("tcp", 1500).wire_bits(2 * 1448) / 8
        3028.0
        """
        header_bytes = _HEADER_BYTES[self.protocol]
        packets = math.ceil(payload_bytes / (self.mtu - header_bytes))
        return (payload_bytes + packets * (header_bytes + _ETHERNET_BYTES)) * 8.0

    @property
    def frame_bytes(self) -> int:
        return self.mtu + _ETHERNET_BYTES

    def pace_bps(self, rate_bps: float) -> float:
        return rate_bps * (self.mtu - _HEADER_BYTES[self.protocol]) / self.frame_bytes

    def as_seen(self, packets: int, wire_bytes: int) -> "Framing":
        """The framing of a flow whose rule has counted this much. Datagrams may be far smaller than the MTU."""
        if self.protocol == "tcp" or packets <= _FEW_PACKETS:
            return self
        return replace(self, mtu=min(max(wire_bytes // packets - _ETHERNET_BYTES, _HEADER_BYTES["udp"] + 1), self.mtu))

    def metered_share(self, packets: int, wire_bytes: int) -> float:
        """The part of such a flow's bytes on the wire that rules and meters see: one header an offloaded segment."""
        if wire_bytes <= packets * _OFFLOADED_FRAMES * self.frame_bytes or self.protocol != "tcp":
            return 1.0
        return self.pace_bps(1.0) + (1 - self.pace_bps(1.0)) / _OFFLOADED_FRAMES

    def may_be_headers(self, packets: int, wire_bytes: int, *, names_port: bool) -> bool:
        """Whether TCP may have sent no payload. A flow that names no port also matches the ACKs of the other way."""
        return self.protocol == "tcp" and wire_bytes <= packets * (_SYN_BYTES if names_port else _LONGEST_ACK_BYTES)

    def payload_bytes(self, packets: int, wire_bytes: int) -> tuple[int, int]:
        """What these frames probably carried, and the most that they can have.

        >>> Framing("tcp", 1500).payload_bytes(1001, 1000 * 66 + 74), Framing("udp", 1500).payload_bytes(10, 1420)
        ((8, 128), (1000, 1000))
        """
        header_bytes = _HEADER_BYTES[self.protocol] + _ETHERNET_BYTES
        likely = max(0, wire_bytes - packets * header_bytes)
        if self.protocol == "udp":  # fragments are over half full, on average
            shorter = packets if 2 * wire_bytes > packets * self.mtu else 0
        else:  # only the segments with payload
            shorter = (
                0 if wire_bytes == packets * header_bytes else min(packets, _FEW_PACKETS + likely // _SMALL_WRITE_BYTES)
            )
        saved_bytes = shorter * (_HEADER_BYTES[self.protocol] - _LEAST_HEADER_BYTES[self.protocol])
        return likely, max(0, wire_bytes - packets * header_bytes + saved_bytes)
