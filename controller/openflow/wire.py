"""Entries and requests as OpenFlow 1.3 messages, and replies as entries.

Rules, meters and packets are packed here because a coflow needs hundreds before its 201, and the library takes
over ten times as long for each. The tests hold the bytes equal to the library's.
"""

import struct
from collections.abc import Iterable
from functools import lru_cache
from socket import inet_aton
from typing import Any, NamedTuple

from controller.openflow.backend import PROTOCOL, ofp, parser
from controller.openflow.entries import (
    COOKIE_PREFIX,
    COUNTED_BIT,
    IPV4,
    LEASE_S,
    PREFIX_MASK,
    Entry,
    Fields,
    Group,
    GroupId,
    Key,
    Match,
    Meter,
    MeterId,
    Priority,
    Rule,
)
from controller.openflow.match import FlowMatch

UNSUPPORTED = 2**64 - 1  # a counter that the switch does not keep

_IP_PROTOCOLS = {"tcp": 6, "udp": 17}
_ICMP = 1
_RESERVED_ETH_TYPE = 0xFFFF
_PORT_FIELDS = {"tcp": (ofp.OXM_OF_TCP_SRC, ofp.OXM_OF_TCP_DST), "udp": (ofp.OXM_OF_UDP_SRC, ofp.OXM_OF_UDP_DST)}
_PLAIN_FIELDS = ("in_port", "eth_dst", "eth_src", "eth_type", "ipv4_dst", "arp_spa", "arp_tpa", "ip_dscp")
_FLOW_MOD = struct.Struct(ofp.OFP_FLOW_MOD_PACK_STR0)
_UNUSED = ofp.OFP_NO_BUFFER, ofp.OFPP_ANY, ofp.OFPG_ANY  # a flow-mod's buffer, out_port and out_group
_NOT_OURS = -1  # the output of a rule that does something we never ask for


class Message(NamedTuple):
    """A message without its header."""

    type: int
    body: bytes


def _built(message: Any) -> Message:
    message.serialize()
    return Message(message.cls_msg_type, bytes(message.buf[ofp.OFP_HEADER_SIZE :]))


def _rules(cookie: int, mask: int, request: Any = parser.OFPFlowStatsRequest, table: int = 0) -> Message:
    return _built(request(PROTOCOL, 0, table, ofp.OFPP_ANY, ofp.OFPG_ANY, cookie, mask, parser.OFPMatch()))


def rules_with(cookie_bits: int, mask: int, request: Any = parser.OFPFlowStatsRequest) -> Message:
    """Asks for those of our rules, in any table, whose cookies have these bits under the mask."""
    return _rules(COOKIE_PREFIX | cookie_bits, PREFIX_MASK | mask, request, ofp.OFPTT_ALL)


@lru_cache(1024)
def port_counters(number: int) -> Message:
    return _built(parser.OFPPortStatsRequest(PROTOCOL, 0, number))


def meter_counters(number: int) -> Message:
    return _built(parser.OFPMeterStatsRequest(PROTOCOL, 0, number))


BARRIER = _built(parser.OFPBarrierRequest(PROTOCOL))
PORTS = _built(parser.OFPPortDescStatsRequest(PROTOCOL, 0))
DESCRIPTION = _built(parser.OFPDescStatsRequest(PROTOCOL, 0))
PORT_COUNTERS = port_counters(ofp.OFPP_ANY)
METER_FEATURES = _built(parser.OFPMeterFeaturesStatsRequest(PROTOCOL, 0))
GROUP_FEATURES = _built(parser.OFPGroupFeaturesStatsRequest(PROTOCOL, 0))
METERS = _built(parser.OFPMeterConfigStatsRequest(PROTOCOL, 0, ofp.OFPM_ALL))
METER_COUNTERS = meter_counters(ofp.OFPM_ALL)
GROUPS = _built(parser.OFPGroupDescStatsRequest(PROTOCOL, 0))
RULE_COUNT = rules_with(0, 0, parser.OFPAggregateStatsRequest)
FLOW_COUNTERS = _rules(COOKIE_PREFIX | COUNTED_BIT, PREFIX_MASK | COUNTED_BIT)
TABLE_0_COUNT = _rules(0, 0, parser.OFPAggregateStatsRequest)
OUR_TABLE_0_COUNT = _rules(COOKIE_PREFIX, PREFIX_MASK, parser.OFPAggregateStatsRequest)
# No request can say "not this prefix", so there is one for each bit at which a cookie can first differ from it.
RULES_OF_OTHERS = [_rules((COOKIE_PREFIX >> bit ^ 1) << bit, (1 << 64) - (1 << bit)) for bit in range(48, 64)]


def change(key: Key, held: Any, desired: Any) -> Message:
    """The message that turns what a switch holds under `key` into what is desired. None is no entry."""
    if isinstance(key, Match):
        return _flow_mod(key, held, desired)
    if isinstance(key, MeterId):
        return _meter_mod(key, held, desired)
    command = ofp.OFPGC_DELETE if desired is None else ofp.OFPGC_ADD if held is None else ofp.OFPGC_MODIFY
    ports = desired.ports if desired else ()
    buckets = [parser.OFPBucket(1, port, actions=[parser.OFPActionOutput(port)]) for port in ports]
    return _built(parser.OFPGroupMod(PROTOCOL, command, ofp.OFPGT_SELECT, key.number, buckets))


def cache_sweep(turn: int) -> Message:
    """A rule that matches nothing, for a second. It tests one bit of the source MAC address, another at each turn.

    Open vSwitch then deletes each flow in its datapath's cache that does not test that bit, and makes it anew.
    """
    bit = (1 << turn % 48).to_bytes(6).hex(":")
    match = parser.OFPMatch(eth_src=(bit, bit), eth_type=_RESERVED_ETH_TYPE)
    return _built(parser.OFPFlowMod(PROTOCOL, hard_timeout=1, priority=Priority.PROBE + 3, match=match))


def packet_out(ports: Iterable[int], frame: bytes) -> Message:
    actions = b"".join(map(_output, ports))
    head = struct.pack(ofp.OFP_PACKET_OUT_PACK_STR, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, len(actions))
    return Message(ofp.OFPT_PACKET_OUT, head + actions + frame)


def _flow_mod(match: Match, held: Rule | None, rule: Rule | None) -> Message:
    if rule is None:
        cookie, mask, command, flags, instructions = COOKIE_PREFIX, PREFIX_MASK, ofp.OFPFC_DELETE_STRICT, 0, b""
    else:
        # ADD replaces a rule and keeps its counters, which is right only while it serves the same flow.
        flags = ofp.OFPFF_RESET_COUNTS if held and held.cookie != rule.cookie else 0
        cookie, mask, command, instructions = rule.cookie, 0, ofp.OFPFC_ADD, _instructions(*rule[1:-1])
    timeout_s = LEASE_S if rule and rule.lapses else 0
    head = _FLOW_MOD.pack(cookie, mask, match.table, command, 0, timeout_s, match.priority, *_UNUSED, flags)
    return Message(ofp.OFPT_FLOW_MOD, head + _match(match) + instructions)


def _match(match: Match) -> bytes:
    fields = b""
    if match.in_port is not None:
        fields += struct.pack("!II", ofp.OXM_OF_IN_PORT, match.in_port)
    if match.eth_dst is not None:
        fields += _mac_field(ofp.OXM_OF_ETH_DST, match.eth_dst)
    if match.eth_src is not None:
        fields += _mac_field(ofp.OXM_OF_ETH_SRC, match.eth_src)
    if match.eth_type is not None:
        fields += struct.pack("!IH", ofp.OXM_OF_ETH_TYPE, match.eth_type)
    if match.icmp_dscp is not None:
        fields += struct.pack("!IBIB", ofp.OXM_OF_IP_DSCP, match.icmp_dscp, ofp.OXM_OF_IP_PROTO, _ICMP)
    if match.ip_dscp is not None:
        fields += struct.pack("!IB", ofp.OXM_OF_IP_DSCP, match.ip_dscp)
    if match.ipv4_dst is not None:
        fields += struct.pack("!I4s", ofp.OXM_OF_IPV4_DST, inet_aton(match.ipv4_dst))
    if match.arp_spa is not None:
        fields += struct.pack("!I4s", ofp.OXM_OF_ARP_SPA, inet_aton(match.arp_spa))
    if match.arp_tpa is not None:
        fields += struct.pack("!I4s", ofp.OXM_OF_ARP_TPA, inet_aton(match.arp_tpa))
    if match.flow is not None:
        fields += _flow_fields(match.flow)
    return struct.pack("!HH", ofp.OFPMT_OXM, 4 + len(fields)) + fields + bytes(-(4 + len(fields)) % 8)


@lru_cache(1 << 14)
def _mac_field(header: int, mac: str) -> bytes:
    return struct.pack("!I6s", header, bytes.fromhex(mac.replace(":", "")))


@lru_cache(1024)
def _flow_fields(flow: FlowMatch) -> bytes:
    fields = struct.pack("!IB", ofp.OXM_OF_IP_PROTO, _IP_PROTOCOLS[flow.protocol])
    fields += struct.pack("!I4sI4s", ofp.OXM_OF_IPV4_SRC, inet_aton(flow.src), ofp.OXM_OF_IPV4_DST, inet_aton(flow.dst))
    for header, port in zip(_PORT_FIELDS[flow.protocol], (flow.src_port, flow.dst_port), strict=True):
        if port is not None:
            fields += struct.pack("!IH", header, port)
    return fields


@lru_cache(1024)
def _instructions(
    output: int | None,
    group: int | None,
    meter: int | None,
    queue: int | None,
    sets: Fields,
    is_copied: bool,
    resubmit: int | None,
) -> bytes:
    actions = _output(ofp.OFPP_CONTROLLER) if is_copied else b""
    if queue is not None:
        actions += struct.pack("!HHI", ofp.OFPAT_SET_QUEUE, 8, queue)
    actions += b"".join(map(_set_field, sets))
    if resubmit is not None:
        actions += _resubmit(resubmit)
    if output is not None:
        actions += _output(output)
    if group is not None:
        actions += struct.pack("!HHI", ofp.OFPAT_GROUP, 8, group)
    instructions = b"" if meter is None else struct.pack("!HHI", ofp.OFPIT_METER, 8, meter)
    if actions:
        instructions += struct.pack("!HH4x", ofp.OFPIT_APPLY_ACTIONS, 8 + len(actions)) + actions
    return instructions


@lru_cache(1 << 14)
def _set_field(field: tuple[str, str | int]) -> bytes:
    return _packed(parser.OFPActionSetField(**dict([field])))


@lru_cache(256)
def _resubmit(table: int) -> bytes:
    return _packed(parser.NXActionResubmitTable(table_id=table))


def _packed(action: Any) -> bytes:
    packed = bytearray()
    action.serialize(packed, 0)
    return bytes(packed)


@lru_cache(1024)
def _output(port: int) -> bytes:
    return struct.pack(ofp.OFP_ACTION_OUTPUT_PACK_STR, ofp.OFPAT_OUTPUT, 16, port, ofp.OFPCML_NO_BUFFER)


def _meter_mod(key: MeterId, held: Meter | None, meter: Meter | None) -> Message:
    if meter is None:
        return Message(ofp.OFPT_METER_MOD, struct.pack(ofp.OFP_METER_MOD_PACK_STR, ofp.OFPMC_DELETE, 0, key.number))
    flags = ofp.OFPMF_BURST | (ofp.OFPMF_PKTPS if meter.in_packets else ofp.OFPMF_KBPS)
    head = struct.pack(ofp.OFP_METER_MOD_PACK_STR, ofp.OFPMC_MODIFY if held else ofp.OFPMC_ADD, flags, key.number)
    band = struct.pack(ofp.OFP_METER_BAND_DROP_PACK_STR, ofp.OFPMBT_DROP, 16, meter.rate, meter.burst)
    return Message(ofp.OFPT_METER_MOD, head + band)


def fields_of(match: Match) -> dict[str, Any]:
    """The fields that a match of ours names, as the library calls them."""
    fields = {name: getattr(match, name) for name in _PLAIN_FIELDS}
    if match.icmp_dscp is not None:
        fields |= {"ip_dscp": match.icmp_dscp, "ip_proto": _ICMP}
    if flow := match.flow:
        fields |= {"ip_proto": _IP_PROTOCOLS[flow.protocol], "ipv4_src": flow.src, "ipv4_dst": flow.dst}
        fields |= {f"{flow.protocol}_src": flow.src_port, f"{flow.protocol}_dst": flow.dst_port}
    return {name: value for name, value in fields.items() if value is not None}


def read_rule(stats: Any) -> tuple[Key, Entry]:
    fields = dict(stats.match.items())
    flow = None
    if fields.get("eth_type") == IPV4 and "ipv4_src" in fields and "ipv4_dst" in fields:
        protocol = "udp" if fields.get("ip_proto") == _IP_PROTOCOLS["udp"] else "tcp"
        ports = fields.get(f"{protocol}_src"), fields.get(f"{protocol}_dst")
        flow = FlowMatch(fields["ipv4_src"], fields.pop("ipv4_dst"), protocol, *ports)
    icmp_dscp = fields.pop("ip_dscp", None) if fields.get("ip_proto") == _ICMP else None
    named = {name: fields.get(name) for name in _PLAIN_FIELDS}
    match = Match(stats.priority, flow=flow, icmp_dscp=icmp_dscp, table=stats.table_id, **named)
    does: dict[str, Any] = {"sets": (), "lapses": bool(stats.hard_timeout)}
    for instruction in stats.instructions:
        for step in instruction.actions if instruction.type == ofp.OFPIT_APPLY_ACTIONS else [instruction]:
            if does.get("output") == ofp.OFPP_CONTROLLER:  # it was not the last step
                does["is_copied"] = bool(does.pop("output"))
            if isinstance(step, parser.OFPActionSetField):
                does["sets"] += ((step.key, step.value),)
                continue
            name, attribute = _STEPS.get(type(step), (None, ""))
            if name is None or name in does:
                return match, Rule(stats.cookie, _NOT_OURS)
            does[name] = getattr(step, attribute)
    return match, Rule(stats.cookie, **does)


_STEPS = {
    parser.OFPActionOutput: ("output", "port"),
    parser.OFPActionGroup: ("group", "group_id"),
    parser.OFPActionSetQueue: ("queue", "queue_id"),
    parser.NXActionResubmitTable: ("resubmit", "table_id"),
    parser.OFPInstructionMeter: ("meter", "meter_id"),
}


def read_meter(config: Any) -> tuple[MeterId, Entry]:
    rate, burst = (config.bands[0].rate, config.bands[0].burst_size) if config.bands else (0, 0)
    return MeterId(config.meter_id), Meter(rate, burst, bool(config.flags & ofp.OFPMF_PKTPS))


def read_group(stats: Any) -> tuple[GroupId, Entry]:
    ports = (getattr(action, "port", _NOT_OURS) for bucket in stats.buckets for action in bucket.actions)
    return GroupId(stats.group_id), Group(tuple(ports))


def lacks_entry(key: Key, error: Any) -> bool:
    """Whether a change to `key` may have been refused only because a meter or a group is not there."""
    if error.type == ofp.OFPET_METER_MOD_FAILED:  # for a rule, Open vSwitch calls a missing meter invalid
        return isinstance(key, Match) or error.code == ofp.OFPMMFC_UNKNOWN_METER
    return error.type == ofp.OFPET_BAD_ACTION and error.code == ofp.OFPBAC_BAD_OUT_GROUP


def is_table_full(error: Any) -> bool:
    return error.type == ofp.OFPET_FLOW_MOD_FAILED and error.code == ofp.OFPFMFC_TABLE_FULL


def versions_in(hello: Any) -> list[int]:
    """The versions on the wire that a switch offers."""
    listed = [version for element in getattr(hello, "elements", None) or () for version in element.versions]
    return listed or list(range(1, hello.version + 1))


def describe_error(error: Any) -> str:
    if error.type == ofp.OFPET_EXPERIMENTER:
        return f"error {error.exp_type} of vendor {error.experimenter:#x}"
    return str(ofp.ofp_error_code_to_str(error.type, error.code))
