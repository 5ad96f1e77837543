"""What switches should hold for a flow of the ledger: a rule on each, and what the ways to enforce add to those."""

from collections.abc import Sequence
from itertools import zip_longest

from controller.coflows.enforcement.method import Method, Place
from controller.coflows.model.records import CoflowRecord, FlowRecord
from controller.openflow.entries import IPV4, Entry, Match, Priority, Role, Rule, cookie, routing_to


def entries_for(record: CoflowRecord, flow: FlowRecord, methods: Sequence[Method]) -> dict[Place, Entry]:
    """A completed flow keeps only its last rule, which counts its last bytes."""
    if not ((route := flow.route) and route.hops):
        return {}
    fields = flow.match
    priority, transit = Priority.FLOW + fields.specificity, cookie(Role.TRANSIT, flow.serial)
    places, rules = list[Place](), list[Rule]()
    for leg, hops in zip_longest(route.legs, route.hops_by_leg):
        # The MAC address tells the legs apart, and leaves alone the packets that take a way that we do not know of.
        eth_dst = leg.dst_mac if leg and not leg.is_routed_by_switches else None
        places += [(dpid, Match(priority, in_port, IPV4, eth_dst, fields)) for dpid, in_port, _ in hops]
        rules += [Rule(transit, out_port) for _, _, out_port in hops]
    sets = routing_to(leg.dst_mac if leg and leg.is_routed_by_switches else None)
    rules[0] = Rule(cookie(Role.ENTRY, flow.serial), route.hops[0].out_port)
    rules[-1] = Rule(cookie(Role.EXIT, flow.serial), route.hops[-1].out_port, sets=sets)
    # The last rule takes any port, so that it and its counters outlive a change of route.
    places[-1] = route.hops[-1].dpid, Match(priority, None, IPV4, eth_dst, fields)
    if not record.phase.is_live:
        return {places[-1]: rules[-1]}
    others: dict[Place, Entry] = {}
    for method in methods:
        others |= method.add_entries(record, flow, rules)
    return dict[Place, Entry](zip(places, rules, strict=True)) | others
