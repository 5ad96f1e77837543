import pytest

from controller.openflow import wire
from controller.openflow.backend import PROTOCOL, ofp, parser
from controller.openflow.entries import CLASS_TABLE, IPV4, Match, Meter, MeterId, Role, Rule, cookie
from controller.openflow.match import FlowMatch


def as_the_library_packs(message):
    message.serialize()
    return message.cls_msg_type, bytes(message.buf[8:])


@pytest.mark.parametrize(
    ("match", "fields"),
    [
        (Match(7, eth_dst="02:00:00:00:00:0a"), {"eth_dst": "02:00:00:00:00:0a"}),
        (
            Match(7, 3, IPV4, flow=FlowMatch("10.0.0.1", "10.0.0.2", "tcp", 5, 6)),
            {"in_port": 3, "eth_type": IPV4, "ip_proto": 6, "ipv4_src": "10.0.0.1", "ipv4_dst": "10.0.0.2"}
            | {"tcp_src": 5, "tcp_dst": 6},
        ),
        (
            Match(7, None, IPV4, flow=FlowMatch("10.0.0.1", "10.0.0.2", "udp", None, 6)),
            {"eth_type": IPV4, "ip_proto": 17, "ipv4_src": "10.0.0.1", "ipv4_dst": "10.0.0.2", "udp_dst": 6},
        ),
    ],
)
def test_a_rule_is_packed_as_the_library_packs_it_and_reads_back(match, fields):
    rule = Rule(cookie(Role.ENTRY, 9), output=4, meter=2, queue=1000)
    actions = [parser.OFPActionSetQueue(1000), parser.OFPActionOutput(4, ofp.OFPCML_NO_BUFFER)]
    steps = [parser.OFPInstructionMeter(2), parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)]
    how = {"cookie": rule.cookie, "priority": 7, "match": parser.OFPMatch(**fields), "instructions": steps}
    expected = parser.OFPFlowMod(PROTOCOL, out_port=ofp.OFPP_ANY, out_group=ofp.OFPG_ANY, **how)
    assert wire.change(match, None, rule) == as_the_library_packs(expected)
    assert wire.read_rule(parser.OFPFlowStats(table_id=0, **how)) == (match, rule)


@pytest.mark.parametrize(
    ("match", "fields", "rule", "actions"),
    [
        (
            Match(7, eth_type=IPV4, ip_dscp=31, table=CLASS_TABLE),
            {"eth_type": IPV4, "ip_dscp": 31},
            Rule(5, queue=900),
            [parser.OFPActionSetQueue(900)],
        ),
        (
            Match(7, eth_type=IPV4, icmp_dscp=55),
            {"eth_type": IPV4, "ip_dscp": 55, "ip_proto": 1},
            Rule(5, output=4, sets=(("ip_dscp", 31),), resubmit=CLASS_TABLE),
            [
                parser.OFPActionSetField(ip_dscp=31),
                parser.NXActionResubmitTable(ofp.OFPP_IN_PORT & 0xFFFF, CLASS_TABLE),
                parser.OFPActionOutput(4, ofp.OFPCML_NO_BUFFER),
            ],
        ),
    ],
)
def test_rules_in_and_into_the_class_table_are_packed_as_the_library_packs_them(match, fields, rule, actions):
    steps = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)]
    how = {"table_id": match.table, "cookie": 5, "priority": 7, "match": parser.OFPMatch(**fields)}
    expected = parser.OFPFlowMod(PROTOCOL, out_port=ofp.OFPP_ANY, out_group=ofp.OFPG_ANY, instructions=steps, **how)
    assert wire.change(match, None, rule) == as_the_library_packs(expected)
    assert wire.read_rule(parser.OFPFlowStats(instructions=steps, **how)) == (match, rule)


def test_a_meter_and_a_packet_are_packed_as_the_library_packs_them():
    band = parser.OFPMeterBandDrop(5000, 500)
    meter = parser.OFPMeterMod(PROTOCOL, ofp.OFPMC_MODIFY, ofp.OFPMF_KBPS | ofp.OFPMF_BURST, 3, [band])
    assert wire.change(MeterId(3), Meter(1, 1), Meter(5000, 500)) == as_the_library_packs(meter)
    actions = [parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER) for port in (1, 2)]
    packet = parser.OFPPacketOut(PROTOCOL, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, actions, b"frame")
    assert wire.packet_out([1, 2], b"frame") == as_the_library_packs(packet)
