"""An emulation that a test can break and look into. The `emulate` fixture starts one."""

import re
import time
from collections import Counter
from pathlib import Path

from corba.errors import CorbaError
from mininet_scripts.emulation import Emulation
from mininet_scripts.namespaces import run_tool


def eventually(condition, timeout_s=20):
    """Return `condition()` once it is true."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not so after {timeout_s} s"
        time.sleep(0.05)
    return result


def sent_bytes(interface):
    """What the kernel has counted leaving a switch's port."""
    return int(Path(f"/sys/class/net/{interface}/statistics/tx_bytes").read_text())


def trunk_bytes(net):
    """What each link between the switches of a Mininet has carried, by the dpids of its source and its target."""
    counts = Counter()
    for link in net.links:
        for near, far in (link.intf1, link.intf2), (link.intf2, link.intf1):
            if near.node in net.switches and far.node in net.switches:
                counts[near.node.dpid, far.node.dpid] += sent_bytes(near.name)
    return counts


class Testbed(Emulation):
    __test__ = False

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.expected_errors = []

    def faults(self):
        """The lines of the logs that report an error that is not expected, and the tracebacks."""
        logs = "".join(each.log() for each in (self.controller, *self.agents.values()))
        lines = re.findall(r"^.*Traceback.*(?:\n .*)*(?:\n.*)?|^.*ERROR.*", logs, re.MULTILINE)
        return [line for line in lines if not any(words in line for words in self.expected_errors)]

    def name(self, node):
        """Mininet's name for a node, which may also be given as the REST API gives it."""
        by_dpid = {switch.dpid: switch.name for switch in self.net.switches}
        return by_dpid.get(node) or self.layout.name(node)

    def interface(self, node, towards):
        """The name of the interface of `node` that faces `towards`."""
        return self.net[self.name(node)].connectionsTo(self.net[self.name(towards)])[0][0].name

    def cut(self, first, second):
        self.net.configLinkStatus(self.name(first), self.name(second), "down")

    def mend(self, first, second):
        self.net.configLinkStatus(self.name(first), self.name(second), "up")

    def restart_switch(self, switch):
        """Make its bridge anew, without rules or meters."""
        self.ovs.vsctl("del-br", self.name(switch))  # deleted and added in one transaction, it would keep them
        bridge = self.net[self.name(switch)]
        try:
            bridge.start(self.net.controllers)
        except CorbaError:  # the controller has put a port's tree back just as Mininet was building it
            time.sleep(0.5)
            for interface in bridge.intfList():
                bridge.TCReapply(interface)

    def flows(self, switch=None):
        """One line for each rule of a switch, or of all."""
        return re.findall(r"cookie=.*", self._dump("dump-flows", switch))

    def meters(self, switch=None):
        """One text for each meter of a switch, or of all."""
        return re.findall(r"meter=\d+ .*\n.*", self._dump("dump-meters", switch))

    def queues(self):
        """One line for each row of OVSDB's Queue table."""
        return self.ovs.vsctl("--format=csv", "--no-headings", "list", "Queue").splitlines()

    def tc(self, kind, interface):
        """What tc shows, with counters, of a switch port's `qdisc`, `class` or `filter`."""
        return run_tool("tc", "-s", kind, "show", "dev", interface)

    def _dump(self, command, switch):
        bridges = [self.name(switch)] if switch else self.layout.switches
        return "".join(self.ovs.ofctl(command, bridge) for bridge in bridges)
