"""Says why nothing of a coflow arrives, and what is likely to mend it."""

from collections.abc import Iterable

from controller.coflows import tuning
from controller.coflows.model.records import FlowRecord
from controller.coflows.tracking.activity import Watch
from controller.coflows.tracking.observations import Observations
from controller.coflows.tracking.port_counters import stray_bytes_of
from controller.fabric.fabric import Fabric
from controller.fabric.frames import address_number
from corba.coflow import UNKNOWN
from topology.units import format_size

_STRAY_BYTES = 5000  # more than a host's chatter
_HANDSHAKE_BYTES = 200
_HANDSHAKE_PACKETS = 10  # a flow that names no port and has more is seeing the ACKs of the other way

Finding = tuple[int, str]  # the lower, the more it explains
_STOPPED = 5


def diagnose(flows: Iterable[FlowRecord], observations: Observations, fabric: Fabric, *, repeats: bool) -> str | None:
    """What is wrong with the most telling of these flows, which have all been silent for some seconds."""
    findings = []
    for flow in flows:
        rank, text = _examine(flow, observations.watch(flow), fabric)
        if not (repeats and rank == _STOPPED):  # it is between rounds
            findings.append((rank, flow.number, text))
    return "flows[{1}] {2}".format(*min(findings)) if findings else None


def _examine(flow: FlowRecord, watch: Watch, fabric: Fabric) -> Finding:
    src, dst = flow.match[:2]
    progress, size = flow.progress, flow.request.size_bytes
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
    if progress.payload_bytes > _HANDSHAKE_BYTES:
        part = format_size(round(progress.payload_bytes))
        part = part if size == UNKNOWN else f"{min(progress.payload_bytes / size, 0.99):.0%} of its size"
        mend = "if its sender has ended, call complete (iperf3 -n ends before its socket has drained)"
        return _STOPPED, f"stopped part-way, at {part}; {mend}"
    packets = progress.reading.packets - watch.earlier_packets
    if packets > 0 and flow.request.protocol == "tcp" and (flow.match.specificity or packets <= _HANDSHAKE_PACKETS):
        mend = "turn checksum offload off on the userspace datapath (ethtool -K INTERFACE tx off)"
        return 1, f"never started: only its handshake reaches {dst}; see that something listens there, and {mend}"
    return _why_unmatched(flow, watch, fabric)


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
    if (stray_bytes := stray_bytes_of(watch, fabric)) > _STRAY_BYTES:
        mend = "unless its sender is only late, check its ports and its protocol"
        if flow.request.protocol == "udp" and flow.match.specificity:
            mend += ", and name no port if its datagrams are fragmented, since switches see none in fragments"
        return 3, f"never started, though {src} has sent {format_size(round(stray_bytes))} that fit no flow; {mend}"
    if is_unanswered and address_number(src) >> 8 != address_number(dst) >> 8:
        return 4, f"never started, and {src} answers no ping from {dst}; see that it has a route there, or a gateway"
    return 6, f"never started: {src} has sent none of it; start its sender sooner, or raise idle_timeout_s"
