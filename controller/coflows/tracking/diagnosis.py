"""Says why nothing of a coflow arrives, and what is likely to mend it."""

from collections.abc import Iterable

from controller.coflows import tuning
from controller.coflows.model.records import FlowRecord
from controller.coflows.tracking.activity import Watch
from controller.coflows.tracking.observations import Observations
from controller.coflows.tracking.port_counters import most_sent_bytes, stray_bytes_of
from controller.fabric.fabric import Fabric
from controller.fabric.frames import address_number
from corba.agent.protocol import FlowCount
from corba.coflow import UNKNOWN
from topology.units import format_size

_HANDSHAKE_BYTES = 200
_HANDSHAKE_PACKETS = 10  # a flow that names no port and has more is seeing the ACKs of the other way

Finding = tuple[int, str]  # the lower, the more it explains
_STOPPED = 5


def diagnose(flows: Iterable[FlowRecord], observations: Observations, fabric: Fabric, *, repeats: bool) -> str | None:
    """What is wrong with the most telling of these flows, which have all been silent for some seconds."""
    findings = []
    for flow in flows:
        rank, text = _examine(flow, observations.watch(flow), fabric)
        # It may be between rounds, or have sent all.
        if not (rank == _STOPPED and (repeats or observations.watch(flow).lacks_only_quiet)):
            findings.append((rank, flow.number, text))
    return "flows[{1}] {2}".format(*min(findings)) if findings else None


def _examine(flow: FlowRecord, watch: Watch, fabric: Fabric) -> Finding:
    src, dst = flow.match[:2]
    progress = flow.progress
    obstacle = fabric.attachments.obstacle(src, dst)
    if watch.count and progress.backlog_bytes is not None and (progress.payload_bytes or not obstacle):
        return _by_agent(flow, watch.count)
    if fabric.is_stated:
        why = "agents count only TCP" if flow.request.protocol == "udp" else f"{src} has no agent"
        return 7, f"cannot be followed, since {why}; call complete when it is sent"
    if progress.is_hidden or flow.route is None:
        return 8, f"cannot be followed, since {src} and {dst} are behind one port; call complete when it is sent"
    last = fabric.switches.get(flow.route.hops[-1].dpid)
    if last and not last.counts_rules:
        return 7, f"cannot be followed, since switch {last.id} keeps no counters; call complete when it is sent"
    if last and last.counts_promptly and watch.entered_s > watch.left_s + tuning.STALL_S:
        causes = "a link that drops packets or has a smaller MTU, a router's firewall, or a rule that is not ours"
        return (
            0,
            f"is lost on the way: its packets enter at its first switch and do not reach its last; look for {causes}",
        )
    part = _part_sent(flow)
    explained_bytes = progress.payload_bytes * tuning.EXCESS + tuning.STRAY_BYTES
    if progress.backoff_ends_s and most_sent_bytes(flow, watch, fabric) > explained_bytes:
        mend = "if its sender has ended, call complete"
        return _STOPPED, f"is silent, and how far it came is not known: after a fault, {part} was counted; {mend}"
    if progress.payload_bytes > _HANDSHAKE_BYTES:
        mend = "if its sender has ended, call complete (iperf3 -n ends before its socket has drained)"
        return _STOPPED, f"stopped part-way, at {part}; {mend}"
    if obstacle:
        return 1, "never started, and {}; unless its sender is only late, {}".format(*obstacle)
    packets = progress.reading.packets - watch.earlier_packets
    size = flow.request.size_bytes
    if packets > 0 and flow.match.specificity and size != UNKNOWN and stray_bytes_of(watch, fabric) >= size:
        # An overloaded Open vSwitch can pass a whole short flow by what it has cached for an older rule.
        cause = f"only a few of its packets were counted, but {src} has sent enough that no rule counted"
        return _STOPPED, f"is silent, and how far it came is not known: {cause}; if its sender has ended, call complete"
    if packets > 0 and flow.request.protocol == "tcp" and (flow.match.specificity or packets <= _HANDSHAKE_PACKETS):
        mend = "turn checksum offload off on the userspace datapath (ethtool -K INTERFACE tx off)"
        return 1, f"never started: only its handshake reaches {dst}; see that something listens there, and {mend}"
    return _why_unmatched(flow, watch, fabric)


def _part_sent(flow: FlowRecord) -> str:
    sent_bytes, size = flow.progress.payload_bytes, flow.request.size_bytes
    return format_size(round(sent_bytes)) if size == UNKNOWN else f"{min(sent_bytes / size, 0.99):.0%} of its size"


def _by_agent(flow: FlowRecord, count: FlowCount) -> Finding:
    (src, dst), part = flow.match[:2], _part_sent(flow)
    if backlog_bytes := count["backlog_bytes"]:
        causes = f"its receiver does not read, or packets are lost between it and {dst}"
        return 0, f"is blocked at {part}: {format_size(backlog_bytes)} wait at {src}, since {causes}"
    if count["connections"] == "reset":
        return 1, f"stopped part-way, at {part}: its connection was reset"
    if not count["is_whole"]:
        mend = "if its sender has ended, call complete"
        return 4, f"is silent, and how far it came is not known: the agent on {src} saw only {part}; {mend}"
    if not flow.progress.payload_bytes and count["connections"] != "open":
        mend = "unless its sender is only late, check its ports, and that something listens there"
        return 3, f"never started: {src} has no such connection to {dst}; {mend}"
    cause = "has closed its connection" if count["connections"] == "closed" else "has nothing to send"
    if not flow.progress.payload_bytes:
        return 6, f"never started: its sender has connected, and {cause}"
    return _STOPPED, f"stopped part-way, at {part}: its sender {cause}; if it has ended, call complete"


def _why_unmatched(flow: FlowRecord, watch: Watch, fabric: Fabric) -> Finding:
    src, dst = flow.match[:2]
    is_unanswered, host = (src, dst) in fabric.ways.unanswered, fabric.hosts.by_ip.get(src)
    if mac := fabric.ways.unanswered.get((src, dst)):
        router = next(iter(fabric.hosts.ips_of(mac)), mac)
        return 2, f"is lost on the way: {src} sends it to {router}, which does not pass it on; turn on forwarding there"
    if is_unanswered and host and (gateway := fabric.neighbours.asked_in_vain.get(host.port)):
        return (
            2,
            f"never started: {src} asks for {gateway}, which nobody has; if that is its gateway, name it in gateways",
        )
    if (stray_bytes := stray_bytes_of(watch, fabric)) > tuning.STRAY_BYTES:
        mend = "unless its sender is only late, check its ports and its protocol"
        if flow.request.protocol == "udp" and flow.match.specificity:
            mend += ", and name no port if its datagrams are fragmented, since switches see none in fragments"
        return 3, f"never started, though {src} has sent {format_size(round(stray_bytes))} that fit no flow; {mend}"
    if is_unanswered and address_number(src) >> 8 != address_number(dst) >> 8:
        return 4, f"never started, and {src} answers no ping from {dst}; see that it has a route there, or a gateway"
    return 6, f"never started: {src} has sent none of it; start its sender sooner, or raise idle_timeout_s"
