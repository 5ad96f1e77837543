"""Three hosts on one real switch, with a keeper but no controller. Flows run from h1 and h2 to h3."""

import re
import socket
import struct
import time

from controller.openflow.match import FlowMatch
from controller.ports.messages import FIRST_QUEUE_ID, Interface, PortQueues, Queue
from corba.coflow import Flow
from mininet_scripts.namespaces import run_tool
from tests.controller.ports.keeper_process import KeeperProcess
from topology.links import Port

LINK_BPS = 10e6
VETH = {"speed_bps": 10e9, "is_virtual": True}  # what its driver says
PAYLOAD_SHARE = 1448 / 1514
TCP_INFO = struct.Struct("=16xI8xI88xQ")  # tcpi_snd_mss, tcpi_sacked and tcpi_bytes_acked


def queue(rate_bps, src="10.0.0.1", dst_port=5001, rank=None):
    return Queue(round(rate_bps), FlowMatch(src, "10.0.0.3", "tcp", None, dst_port), rank)


class Rig:
    """`port` and `name` are those of the port that faces h3."""

    def __init__(self, testbed):
        self.testbed = testbed
        self.ovs = testbed.ovs
        (self.switch,) = testbed.net.switches
        self.name = testbed.interface(self.switch.name, "h3")
        self.ports = {
            Port(int(self.switch.dpid, 16), number): Interface(interface.name, interface.MAC())
            for interface, number in self.switch.ports.items()
            if interface.link
        }
        (self.port,) = (port for port, interface in self.ports.items() if interface.name == self.name)
        self.log_path = self.ovs.folder / "keeper.log"

    def start_keeper(self, ovsdb=None, **options):
        self.keeper = KeeperProcess([self.ovs.ovsdb] if ovsdb is None else ovsdb, self.log_path, **options)
        self.keeper.watch(self.ports)

    @property
    def facts(self):
        return self.keeper.facts[self.port]

    def want(self, *queues, capacity_bps=LINK_BPS):
        """Ask for these queues on the port, and return why it failed, if it did."""
        return self.keeper.want({self.port: PortQueues(capacity_bps, dict(enumerate(queues, FIRST_QUEUE_ID)))}).get(
            self.port
        )

    def enforce(self, *queues):
        """Have these queues, and the rules with which the controller would choose them."""
        why = self.want(*queues)
        assert why is None, why
        self.ovs.ofctl("del-flows", self.switch.name)
        self.ovs.ofctl("add-flow", self.switch.name, "priority=0,actions=normal")
        for queue_id, match in enumerate((queue.match for queue in queues), FIRST_QUEUE_ID):
            fields = f"priority={1 + match.specificity},tcp,nw_src={match.src},nw_dst={match.dst}"
            fields += f",tp_dst={match.dst_port}" if match.dst_port else ""
            self.ovs.ofctl("add-flow", self.switch.name, f"{fields},actions=set_queue:{queue_id},{self.port.number}")

    def send(self, *sources_and_ports, **how):
        """Start TCP that would take far longer than any test."""
        flows = [Flow(src, "h3", 10**9, dst_port=dst_port) for src, dst_port in sources_and_ports]
        return self.testbed.send(flows, register=False, **how)

    def queue_bytes(self, queue_id):
        return self.queues_bytes()[queue_id]

    def queues_bytes(self):
        """The counters that OpenFlow gives, all read at once, by queue id."""
        stats = self.ovs.ofctl("queue-stats", self.switch.name, str(self.port.number))
        return {int(queue_id): int(count) for queue_id, count in re.findall(r"queue (\d+): bytes=(\d+)", stats)}

    def reshape(self, **options):
        """Apply TCLink to the port again."""
        self.switch.intf(self.name).config(txo=False, **options)

    def tc(self, command):
        kind, verb, *words = command.split()
        return run_tool("tc", "-d", kind, verb, "dev", self.name, *words)

    def tree(self):
        """All that tc shows of the port, but for counters."""
        shown = "".join(self.tc(f"{kind} show") for kind in ("qdisc", "class", "filter"))
        return sorted(re.sub(r"(refcnt|direct_packets_stat|seed) \d+", "", shown).splitlines())

    def rows(self):
        """All that OVSDB holds of queues."""
        tables = (("list", "QoS"), ("list", "Queue"), ("--columns=name,qos", "find", "Port", "qos!=[]"))
        return [sorted(self.ovs.vsctl("--format=csv", "--no-headings", *table).splitlines()) for table in tables]

    def state(self):
        return self.tree(), self.rows()


def arrived_bytes(transfer):
    """Bytes behind a lost packet count too. The receiver cannot read them for a round trip, which may be 0.3 s here."""
    arrived = list(transfer.received_bytes)
    with transfer._pacing:
        for number, sender in transfer._senders.items():
            mss, sacked, acked = TCP_INFO.unpack(sender.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, TCP_INFO.size))
            arrived[number] = max(arrived[number], acked - 1 + sacked * mss)  # the SYN counts as a byte
    return arrived


def wire_rates_bps(transfer, seconds=2, after_s=1):
    """What each flow takes of the link once it has had time to start, counted in whole frames."""
    time.sleep(after_s)
    before, started_s = arrived_bytes(transfer), time.monotonic()
    time.sleep(seconds)
    after, elapsed_s = arrived_bytes(transfer), time.monotonic() - started_s
    return [8 * (end - start) / PAYLOAD_SHARE / elapsed_s for start, end in zip(before, after, strict=True)]
