"""The frames that the controller makes, and what it reads from those that switches send it."""

import struct
from contextlib import suppress
from functools import lru_cache
from ipaddress import IPv4Address
from socket import IPPROTO_ICMP
from typing import NamedTuple

from controller.openflow.backend import arp, ethernet, icmp, ipv4
from controller.openflow.entries import ARP, CONTROLLER_MAC, GATEWAY_MAC, IPV4

BROADCAST, NO_IP = "ff:ff:ff:ff:ff:ff", "0.0.0.0"
_NO_MAC = "00:00:00:00:00:00"
_VLAN_TAGS = (0x8100, 0x88A8)
_LINK_LOCAL = "01:80:c2:00:00:0"  # no bridge forwards these: STP, LACP, LLDP and the like


class Head(NamedTuple):
    """A frame's Ethernet header. Switches go by the type behind a VLAN tag, and so does this."""

    dst: str
    src: str
    eth_type: int
    vlan: int | None

    @classmethod
    def of(cls, frame: bytes) -> "Head":
        is_tagged = int.from_bytes(frame[12:14]) in _VLAN_TAGS
        eth_type = int.from_bytes(frame[16:18] if is_tagged else frame[12:14])
        vlan = int.from_bytes(frame[14:16]) & 0xFFF if is_tagged else None
        return cls(frame[:6].hex(":"), frame[6:12].hex(":"), eth_type, vlan)

    @property
    def is_link_local(self) -> bool:
        return self.dst.startswith(_LINK_LOCAL)


class Ping(NamedTuple):
    """An ICMP echo request or reply. `body` is its identifier, its sequence number and its data."""

    src: str
    dst: str
    is_reply: bool
    body: bytes
    dscp: int = 0

    @classmethod
    def of(cls, frame: bytes) -> "Ping | None":
        if int.from_bytes(frame[12:14]) == IPV4 and frame[23:24] == bytes([IPPROTO_ICMP]):
            with suppress(struct.error, IndexError):
                header, _, payload = ipv4.ipv4.parser(frame[14:])
                if not header.offset and payload[7:] and payload[0] in (icmp.ICMP_ECHO_REQUEST, icmp.ICMP_ECHO_REPLY):
                    return cls(header.src, header.dst, payload[0] == icmp.ICMP_ECHO_REPLY, payload[4:], header.tos >> 2)
        return None

    def frame(self, src_mac: str, dst_mac: str) -> bytes:
        echo = icmp.echo(*struct.unpack_from("!HH", self.body), self.body[4:])
        kind = icmp.ICMP_ECHO_REPLY if self.is_reply else icmp.ICMP_ECHO_REQUEST
        payload = icmp.icmp(kind, data=echo).serialize(None, None)
        header = ipv4.ipv4(tos=self.dscp << 2, proto=IPPROTO_ICMP, src=self.src, dst=self.dst, ttl=64)
        return _framed(dst_mac, src_mac, IPV4, header.serialize(payload, None) + payload)


def arp_frame(opcode: int, src_mac: str, src_ip: str, dst_mac: str, dst_ip: str) -> bytes:
    asked_mac = _NO_MAC if dst_mac == BROADCAST else dst_mac
    payload = arp.arp_ip(opcode, src_mac, src_ip, asked_mac, dst_ip).serialize(None, None)
    return _framed(dst_mac, CONTROLLER_MAC, ARP, payload)


def routed(frame: bytes, mac: str) -> bytes:
    """The frame as a gateway sends it on to this interface."""
    return bytes.fromhex(f"{mac}{GATEWAY_MAC}".replace(":", "")) + frame[12:]


@lru_cache(1 << 16)
def address_number(ip: str) -> int:
    return int(IPv4Address(ip))


def is_group(mac: str) -> bool:
    return bool(int(mac[:2], 16) & 1)


def is_host_mac(mac: str) -> bool:
    return not is_group(mac) and mac not in (_NO_MAC, CONTROLLER_MAC, GATEWAY_MAC)


def is_host_address(ip: str) -> bool:
    address = IPv4Address(ip)
    return not (address.is_unspecified or address.is_multicast or address.is_loopback or ip == "255.255.255.255")


def _framed(dst_mac: str, src_mac: str, eth_type: int, payload: bytes) -> bytes:
    padded = bytearray(payload)
    return bytes(ethernet.ethernet(dst_mac, src_mac, eth_type).serialize(padded, None) + padded)
