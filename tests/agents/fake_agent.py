"""An agent for the rig, whose counts the test makes up."""

from pathlib import Path

from controller.config import read_config
from tests.controller.rig import Rig
from topology.generators import leaf_spine
from topology.reading.host_names import with_host_addresses

LINK_BPS = 1e9
TWO_LEAVES = leaf_spine(2, 2, 4, LINK_BPS)


def addressed(network):
    return with_host_addresses(network, {f"h{number}": f"10.0.0.{number}" for number in range(1, 255)})


def stated_rig(network=TWO_LEAVES, **options):
    """A controller that has the network from a file, and no switch."""
    return Rig(network_file=addressed(network), enforcement="priorities", algorithm="ecmp", **options)


def config_of(folder, *lines):
    (file := Path(folder, "corba.conf")).write_text("\n".join(["[corba]", *lines]))
    return read_config([str(file)])


class FakeAgent:
    """It confirms orders at once, and reports at each tick, unless it `is_frozen`."""

    def __init__(self, rig, host, *, peer=None, orders=True):
        self.rig, self.address = rig, f"10.0.0.{host}"
        self.peer, self.orders = peer or self.address, orders
        self.flows, self.counts, self.dscp, self.refusal = {}, {}, None, None
        self.is_frozen = False
        rig.tickers.append(self.report)
        self.connect()

    def connect(self):
        """It keeps its counts from any earlier connection."""
        self.revision, self.is_open, self._told = 0, True, {}
        self._agents = self.rig.core.fabric.agents
        self._agent = self._agents.join(self.address, self, self.rig.now_s)
        self.rig.run(0.1)

    def kill(self):
        self._agents.leave(self._agent, "it was killed")

    def send(self, orders):
        self.revision, self.refusal = orders["revision"], orders.get("refusal")
        self.dscp = orders.get("dscp", self.dscp)
        for flow_id in orders.get("ended", ()):
            self.flows.pop(flow_id, None)
            self.counts.pop(flow_id, None)
        for flow in orders.get("flows", ()):
            self.flows[flow["id"]] = flow
            fresh = {"acked_bytes": 0, "backlog_bytes": 0, "earlier_bytes": 0, "connections": "none", "quiet_s": 0.0}
            if flow["protocol"] == "tcp":
                self.counts.setdefault(flow["id"], fresh | {"is_whole": flow["is_new"], "has_reopened": False})

    def close(self):
        self.is_open = False

    def count(self, acked_bytes, backlog_bytes=0, connections="open", **more):
        """Of its latest flow."""
        new = {"acked_bytes": acked_bytes, "backlog_bytes": backlog_bytes, "connections": connections, **more}
        self.counts[max(self.counts)] |= new

    def tell(self, **more):
        """Send a report with these keys besides."""
        report = {"revision": self.revision, "marks": True, "orders": self.orders, "note": None, "flows": []}
        self._agents.hear(self._agent, report | more, self.rig.now_s)

    def report(self):
        if self.is_open and not self.is_frozen and self._agents is self.rig.core.fabric.agents:
            flows = [{"id": key, **count} for key, count in self.counts.items() if self._told.get(key) != count]
            flows = flows if self.revision else []
            self._told |= {flow["id"]: dict(self.counts[flow["id"]]) for flow in flows}
            note = None if self.orders else "it has several transmit queues"
            report = {"revision": self.revision, "marks": True, "orders": self.orders, "note": note, "flows": flows}
            self._agents.hear(self._agent, report, self.rig.now_s)
