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
    PREFIX_MASK,
    Entry,
    Group,
    GroupId,
    Key,
    Match,
    Meter,
    MeterId,
    Rule,
)
from controller.openflow.match import FlowMatch

UNSUPPORTED = 2**64 - 1  # a counter that the switch does not keep

_IP_PROTOCOLS = {"tcp": 6, "udp": 17}
_PORT_FIELDS = {"tcp": (ofp.OXM_OF_TCP_SRC, ofp.OXM_OF_TCP_DST), "udp": (ofp.OXM_OF_UDP_SRC, ofp.OXM_OF_UDP_DST)}
_FLOW_MOD = struct.Struct(ofp.OFP_FLOW_MOD_PACK_STR0)
_NOT_OURS = -1  # the output of a rule that does something we never ask for


class Message(NamedTuple):
    """A message without its header."""

    type: int
    body: bytes


def _built(message: Any) -> Message:
    message.serialize()
    return Message(message.cls_msg_type, bytes(message.buf[ofp.OFP_HEADER_SIZE :]))


def rules_with(cookie_bits: int, mask: int, request: Any = parser.OFPFlowStatsRequest) -> Message:
    """Asks for those of our rules whose cookies have these bits under the mask."""
    selection = 0, ofp.OFPP_ANY, ofp.OFPG_ANY, COOKIE_PREFIX | cookie_bits, PREFIX_MASK | mask, parser.OFPMatch()
    return _built(request(PROTOCOL, 0, *selection))


BARRIER = _built(parser.OFPBarrierRequest(PROTOCOL))
PORTS = _built(parser.OFPPortDescStatsRequest(PROTOCOL, 0))
PORT_COUNTERS = _built(parser.OFPPortStatsRequest(PROTOCOL, 0, ofp.OFPP_ANY))
METER_FEATURES = _built(parser.OFPMeterFeaturesStatsRequest(PROTOCOL, 0))
GROUP_FEATURES = _built(parser.OFPGroupFeaturesStatsRequest(PROTOCOL, 0))
METERS = _built(parser.OFPMeterConfigStatsRequest(PROTOCOL, 0, ofp.OFPM_ALL))
METER_COUNTERS = _built(parser.OFPMeterStatsRequest(PROTOCOL, 0, ofp.OFPM_ALL))
GROUPS = _built(parser.OFPGroupDescStatsRequest(PROTOCOL, 0))
RULE_COUNT = rules_with(0, 0, parser.OFPAggregateStatsRequest)
FLOW_COUNTERS = rules_with(COUNTED_BIT, COUNTED_BIT)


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
        cookie, mask, command, instructions = rule.cookie, 0, ofp.OFPFC_ADD, _instructions(*rule[1:])
    head = _FLOW_MOD.pack(
        cookie, mask, 0, command, 0, 0, match.priority, ofp.OFP_NO_BUFFER, ofp.OFPP_ANY, ofp.OFPG_ANY, flags
    )
    return Message(ofp.OFPT_FLOW_MOD, head + _match(match) + instructions)


def _match(match: Match) -> bytes:
    fields = b""
    if match.in_port is not None:
        fields += struct.pack("!II", ofp.OXM_OF_IN_PORT, match.in_port)
    if match.eth_dst is not None:
        fields += struct.pack("!I6s", ofp.OXM_OF_ETH_DST, bytes.fromhex(match.eth_dst.replace(":", "")))
    if match.eth_type is not None:
        fields += struct.pack("!IH", ofp.OXM_OF_ETH_TYPE, match.eth_type)
    if match.flow is not None:
        fields += _flow_fields(match.flow)
    return struct.pack("!HH", ofp.OFPMT_OXM, 4 + len(fields)) + fields + bytes(-(4 + len(fields)) % 8)


@lru_cache(1024)
def _flow_fields(flow: FlowMatch) -> bytes:
    fields = struct.pack("!IB", ofp.OXM_OF_IP_PROTO, _IP_PROTOCOLS[flow.protocol])
    fields += struct.pack("!I4sI4s", ofp.OXM_OF_IPV4_SRC, inet_aton(flow.src), ofp.OXM_OF_IPV4_DST, inet_aton(flow.dst))
    for header, port in zip(_PORT_FIELDS[flow.protocol], (flow.src_port, flow.dst_port), strict=True):
        if port is not None:
            fields += struct.pack("!IH", header, port)
    return fields


@lru_cache(1024)
def _instructions(output: int | None, group: int | None, meter: int | None, queue: int | None) -> bytes:
    actions = b"" if queue is None else struct.pack("!HHI", ofp.OFPAT_SET_QUEUE, 8, queue)
    if output is not None:
        actions += _output(output)
    if group is not None:
        actions += struct.pack("!HHI", ofp.OFPAT_GROUP, 8, group)
    instructions = b"" if meter is None else struct.pack("!HHI", ofp.OFPIT_METER, 8, meter)
    if actions:
        instructions += struct.pack("!HH4x", ofp.OFPIT_APPLY_ACTIONS, 8 + len(actions)) + actions
    return instructions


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


def read_rule(stats: Any) -> tuple[Key, Entry]:
    fields = dict(stats.match.items())
    flow = None
    if fields.get("eth_type") == IPV4 and "ipv4_src" in fields and "ipv4_dst" in fields:
        protocol = "udp" if fields.get("ip_proto") == _IP_PROTOCOLS["udp"] else "tcp"
        ports = fields.get(f"{protocol}_src"), fields.get(f"{protocol}_dst")
        flow = FlowMatch(fields["ipv4_src"], fields["ipv4_dst"], protocol, *ports)
    match = Match(stats.priority, fields.get("in_port"), fields.get("eth_type"), fields.get("eth_dst"), flow)
    does: dict[str, int] = {}
    for instruction in stats.instructions:
        for step in instruction.actions if instruction.type == ofp.OFPIT_APPLY_ACTIONS else [instruction]:
            name, attribute = _STEPS.get(type(step), (None, ""))
            if name is None or name in does:
                return match, Rule(stats.cookie, _NOT_OURS)
            does[name] = getattr(step, attribute)
    return match, Rule(stats.cookie, **does)


_STEPS = {
    parser.OFPActionOutput: ("output", "port"),
    parser.OFPActionGroup: ("group", "group_id"),
    parser.OFPActionSetQueue: ("queue", "queue_id"),
    parser.OFPInstructionMeter: ("meter", "meter_id"),
}


def read_meter(config: Any) -> tuple[MeterId, Entry]:
    rate, burst = (config.bands[0].rate, config.bands[0].burst_size) if config.bands else (0, 0)
    return MeterId(config.meter_id), Meter(rate, burst, bool(config.flags & ofp.OFPMF_PKTPS))


def read_group(stats: Any) -> tuple[GroupId, Entry]:
    ports = (getattr(action, "port", _NOT_OURS) for bucket in stats.buckets for action in bucket.actions)
    return GroupId(stats.group_id), Group(tuple(ports))


def lacks_meter(key: Key, error: Any) -> bool:
    """Whether a change to `key` was refused only because a meter is not there."""
    # For a rule, Open vSwitch calls a missing meter invalid and not unknown.
    return error.type == ofp.OFPET_METER_MOD_FAILED and (
        isinstance(key, Match) or error.code == ofp.OFPMMFC_UNKNOWN_METER
    )


def describe_error(error: Any) -> str:
    if error.type == ofp.OFPET_EXPERIMENTER:
        return f"error {error.exp_type} of vendor {error.experimenter:#x}"
    return str(ofp.ofp_error_code_to_str(error.type, error.code))
