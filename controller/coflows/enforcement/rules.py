"""What switches should hold for a flow of the ledger: a rule on each, and what the ways to enforce add to those."""

from bisect import bisect
from collections.abc import Sequence

from controller.coflows.enforcement.method import Method, Place
from controller.coflows.model.records import CoflowRecord, FlowRecord
from controller.openflow.entries import IPV4, Entry, Match, Priority, Role, Rule, cookie, routing_to


def entries_for(record: CoflowRecord, flow: FlowRecord, methods: Sequence[Method]) -> dict[Place, Entry]:
    """A completed flow keeps only its last rule, which counts its last bytes."""
    if (route := flow.route) is None:
        return {}
    fields, last, is_live = flow.match, len(route.hops) - 1, record.phase.is_live
    priority, places, rules = Priority.FLOW + fields.specificity, list[Place](), []
    for i in range(0 if is_live else last, last + 1):
        hop, role = route.hops[i], Role.EXIT if i == last else Role.TRANSIT if i else Role.ENTRY
        leg = route.legs[bisect(route.leg_starts, i)] if route.legs else None
        # The MAC address tells the legs apart, and leaves alone the packets that take a way that we do not know of.
        mac = leg.dst_mac if leg else None
        eth_dst, routes_to = (None, mac if i == last else None) if leg and leg.is_routed_by_switches else (mac, None)
        # The last rule takes any port, so that it and its counters outlive a change of route.
        places.append((hop.dpid, Match(priority, None if i == last else hop.in_port, IPV4, eth_dst, fields)))
        rules.append(Rule(cookie(role, flow.serial), hop.out_port, sets=routing_to(routes_to)))
    others: dict[Place, Entry] = {}
    for method in methods if is_live else ():
        others |= method.add_entries(record, flow, rules)
    return dict[Place, Entry](zip(places, rules, strict=True)) | others
