"""What a switch can hold for us, as values: rules, meters and groups."""

from enum import IntEnum
from ipaddress import IPv4Address
from typing import NamedTuple

from controller.openflow.match import FlowMatch

IPV4, ARP, LLDP = 0x0800, 0x0806, 0x88CC
CONTROLLER_MAC = "02:c0:ba:00:00:01"  # the source of the frames that we make
GATEWAY_MAC = "02:c0:ba:00:00:02"  # of every gateway that the switches stand in for

# A cookie is this prefix, 16 bits that give the rule's role, and 32 that name its host or flow.
COOKIE_PREFIX = 0xC0BA << 48
PREFIX_MASK = 0xFFFF << 48
GROUP_IDS = range(0xC0BA0000, 0xC0BB0000)
CLASS_TABLE = 0xBA  # chooses a marked packet's queue; all our other rules are in table 0

LEASE_S = 28  # after which whatever holds traffic back lapses, unless a controller has renewed it


class Role(IntEnum):
    """What a rule is for. The roles whose counters we read share a bit, so that one request gets them all."""

    CONTROL = 0
    FORWARD = 1
    TRANSIT = 2
    ENTRY = 4
    EXIT = 5


COUNTED_BIT = Role.ENTRY << 32


class Priority(IntEnum):
    """An operator's rule at the default priority of 32768 overrides all of ours but discovery's."""

    RELAY = 7  # and two more to mute a port, as for ARP, TRACE and PROBE
    ARP = 10
    KNOWN_ARP = 11
    FORWARD = 1000
    WATCH = 1001
    TRACE = 1002
    FLOW = 20000  # and one more for each port that the flow names
    VLAN = 20010
    PROBE = 65000
    CLASS = 65535  # in CLASS_TABLE, where nothing can override it


def cookie(role: Role, number: int = 0) -> int:
    return COOKIE_PREFIX | role << 32 | number


def split_cookie(value: int) -> tuple[int, int]:
    """The role and the number."""
    return value >> 32 & 0xFFFF, value & 0xFFFFFFFF


def address_in(forwarding_cookie: int) -> str:
    return str(IPv4Address(split_cookie(forwarding_cookie)[1]))


def meter_ids(max_meter: int) -> range:
    """Meters have no cookies, so the upper half of a switch's ids is ours."""
    return range(max_meter // 2 + 1, max_meter + 1)


class Match(NamedTuple):
    """The key of a rule."""

    priority: int
    in_port: int | None = None
    eth_type: int | None = None
    eth_dst: str | None = None
    flow: FlowMatch | None = None
    eth_src: str | None = None
    ipv4_dst: str | None = None
    icmp_dscp: int | None = None
    arp_spa: str | None = None
    arp_tpa: str | None = None
    ip_dscp: int | None = None
    table: int = 0


Fields = tuple[tuple[str, str | int], ...]  # values, by the library's names


class Rule(NamedTuple):
    """What a rule does. In table 0, with neither an output nor a group, it drops."""

    cookie: int
    output: int | None = None
    group: int | None = None
    meter: int | None = None
    queue: int | None = None
    sets: Fields = ()
    is_copied: bool = False  # the controller gets the frame too, as it came
    resubmit: int | None = None  # a table whose matching rule, if any, acts before the output; Open vSwitch only
    lapses: bool = False  # after LEASE_S


def routing_to(mac: str | None) -> Fields:
    """What a gateway sets in a frame for this interface."""
    return (("eth_src", GATEWAY_MAC), ("eth_dst", mac)) if mac else ()


class MeterId(NamedTuple):
    number: int
    kind: str = "meter"  # so that it equals no group's


class Meter(NamedTuple):
    """Drops what exceeds `rate` a second after `burst`, both in kilobits or both in packets."""

    rate: int
    burst: int
    in_packets: bool = False


class GroupId(NamedTuple):
    number: int


class Group(NamedTuple):
    """Hashes each connection to one of its ports."""

    ports: tuple[int, ...]


Key = Match | MeterId | GroupId
Entry = Rule | Meter | Group
