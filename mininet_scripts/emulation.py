"""A running emulation: switches, hosts, a controller, and traffic between the hosts."""

import itertools
import json
import re
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

from corba.client import Client
from corba.coflow import Coflow, Flow
from corba.errors import CorbaError
from corba.linux.classes import DEFAULT_DSCP
from corba.pacing import socket_pace_bps
from mininet_scripts.agents import AgentProcess
from mininet_scripts.building import build_mininet, connect_switches
from mininet_scripts.controller_process import API_ADDRESS, Backend, ControllerProcess, default_backend
from mininet_scripts.layout import Layout
from mininet_scripts.namespaces import SCRATCH, network_of
from mininet_scripts.openvswitch import OpenVSwitch
from mininet_scripts.processors import watching_processors
from mininet_scripts.relay import Relay
from mininet_scripts.routers import set_up_routing
from mininet_scripts.traffic import DEFAULT_CONGESTION_CONTROL, Blast, Delays, Transfer
from topology.errors import InputError
from topology.model import NodeId
from topology.writing import network_to_json

_PORTS = range(10000, 32768)  # below the ephemeral ports, so that no flow's rule matches another's ACKs
_SETTLE_TIMEOUT_S = 60
_POLL_S = 0.1
_DSCP = ", ".join(map(str, DEFAULT_DSCP))


class Emulation:
    """A layout running in Mininet, under a controller with these [corba] `options` unless not `controlled`.

    Call `enter_namespaces` first: hosts and links last until the namespaces end, so a process runs one emulation.
    With `routers` it has no OpenFlow, and their ports have the classes unless `enforcement` is none. Each of `agents`
    is a host that runs one. A node may be given by its id, its name in Mininet or its address.
    """

    def __init__(
        self,
        layout: Layout,
        backend: Backend | None = None,
        options: Mapping[str, object] | None = None,
        *,
        controlled: bool = True,
        widens_buffer: bool = True,
        routers: bool = False,
        agents: Iterable[NodeId] = (),
    ) -> None:
        self.layout = layout
        self.folder = folder = Path(tempfile.mkdtemp(prefix="corba-", dir=SCRATCH))
        self.ovs = OpenVSwitch(folder)
        (names := folder / "hosts").write_text("".join(f"{layout.address(host)} {host}\n" for host in layout.hosts))
        defaults = {"ovsdb": self.ovs.ovsdb, "enforcement": "meters", "host_names": str(names)}
        if layout.gateways:
            defaults["gateways"] = ", ".join(map(str, sorted(set(layout.gateways.values()))))
        settings = {**defaults, **(options or {})}
        self._router_dscp = _as_routed(settings, layout, folder) if routers else None
        self.controller = ControllerProcess(folder, backend or default_backend(), settings)
        self.agents: dict[str, AgentProcess] = {}  # by host
        self._agent_hosts = [layout.host(node) for node in agents]
        self._host_urls: dict[str, str] = {}
        self.client = Client("http://{}:{}".format(*API_ADDRESS))
        self._controlled = controlled
        self._widens_buffer = widens_buffer
        self._ports = itertools.cycle(_PORTS)

    def __enter__(self) -> Self:
        with ExitStack() as running:
            ovs = running.enter_context(self.ovs) if self._router_dscp is None else None
            running.callback(self.controller.stop)
            if self._controlled:
                self.controller.start()  # it loads while the network is built
            self.net = build_mininet(self.layout, ovs)
            if self._router_dscp is not None:
                all_mark = set(self._agent_hosts) == set(self.layout.hosts)
                set_up_routing(self.net, self.layout, self._router_dscp, all_mark=all_mark)
            elif self._widens_buffer:
                self.ovs.widen_buffers(self.layout.switches[0])
            if self._controlled:
                self._connect()
                self.settle()
            elif ovs:
                connect_switches(self.net, ovs)
            running.callback(self._end_agents)
            self.start_agents(self._agent_hosts)
            self._running = running.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()

    def start_controller(self, *, settle: bool = True) -> None:
        """Start it, or start it again with the same database, and wait until it answers and has settled."""
        self.controller.start()
        self._connect()
        if settle:
            self.settle()

    def reconfigure(self, options: Mapping[str, str]) -> None:
        """Start the controller anew with these options changed. It has then forgotten what traffic it saw."""
        self.controller.stop()
        self.controller.options |= options
        if self._router_dscp is not None:
            self.controller.options["enforcement"] = "priorities"
        self.start_controller()
        self._await_agents(list(self.agents))

    @contextmanager
    def watched(self, warn: Callable[[str], None]) -> Iterator[None]:
        """For a run that is timed. Warn if a processor was its limit, and raise if a user's own scheduler failed."""
        with watching_processors(self.ovs.forwarding_pid if self._router_dscp is None else None, warn):
            yield
        for warning in self.client.health()["warnings"]:
            if warning.startswith(("the policy ", "the algorithm ")):
                raise CorbaError(warning.rpartition("; mend it")[0])

    def reach_rest(self, host: NodeId, port: int = 0) -> str:
        """Give REST a URL on a host's own loopback. Like OpenFlow's, that traffic passes none of the links."""
        name = self.layout.host(host)
        if port or name not in self._host_urls:
            with network_of(self.net[name].pid):
                relay = Relay(port)
            relay.start(API_ADDRESS)
            self._host_urls[name] = relay.url
        return self._host_urls[name]

    def start_agents(self, hosts: Sequence[NodeId]) -> None:
        """Start one on each of these hosts, and wait until the controller knows them."""
        for name in map(self.layout.host, hosts):
            self.agents[name] = AgentProcess(self.net[name].pid, self.reach_rest(name), self.folder / f"{name}.log")
        self._await_agents(hosts)

    def _await_agents(self, hosts: Sequence[NodeId]) -> None:
        wanted, deadline = set(map(self.layout.address, hosts)), time.monotonic() + _SETTLE_TIMEOUT_S
        while wanted and self._controlled:
            wanted -= {node["id"] for node in self.client.topology()["nodes"] if node.get("agent")}
            for host in hosts:
                self.agents[self.layout.host(host)].check_running()
            if time.monotonic() > deadline:
                raise self.controller.failure(f"did not hear from the agents on {', '.join(sorted(wanted))}")
            time.sleep(_POLL_S)

    def settle(self) -> None:
        """Wait until the controller knows every switch and every link that is up, and its rules are in place."""
        switches = self.net.switches
        trunks = [link for link in self.net.links if link.intf1.node in switches and link.intf2.node in switches]
        is_stated = self._router_dscp is not None  # so the controller knows nothing of a cut
        wanted = (len(switches), 2 * sum(is_stated or link.intf1.isUp() for link in trunks), True)
        deadline = time.monotonic() + _SETTLE_TIMEOUT_S
        while True:
            self.controller.check_running()
            health = self.client.health()
            if (health["switches"], health["links"], health["settled"]) == wanted:
                return
            if time.monotonic() > deadline:
                raise self.controller.failure(f"did not settle on {wanted[0]} switches and {wanted[1]} links: {health}")
            time.sleep(_POLL_S)

    def addressed(self, flows: Iterable[Flow]) -> tuple[Flow, ...]:
        """The flows between addresses, with a port for each that has none, so that the switches can tell them apart."""
        flows = [self.layout.addressed(flow) for flow in flows]
        taken = {flow.dst_port for flow in flows}
        free = (port for port in itertools.islice(self._ports, len(_PORTS)) if port not in taken)
        return tuple(replace(flow, dst_port=flow.dst_port or next(free)) for flow in flows)

    def send(
        self,
        flows: Iterable[Flow],
        *,
        register: bool = True,
        wait: bool = True,
        paced: bool = True,
        algorithm: str | None = None,
        name: str | None = None,
        weight: float = 1.0,
        deadline_s: float | None = None,
        after: Sequence[str] = (),
        declared_bytes: Sequence[int | Literal["unknown"]] = (),
        delays: Sequence[Delays] = (),
        congestion_control: str = DEFAULT_CONGESTION_CONTROL,
    ) -> Transfer:
        """Register a coflow and start its TCP. Flows that are not registered go unpaced, over ECMP.

        The controller is told `declared_bytes`, if given, in place of the sizes that are sent. Without `wait`, TCP
        starts ahead of the answer. Either way, this returns with the answer.
        """
        flows = declared = self.addressed(flows)
        if declared_bytes:
            declared = tuple(replace(flow, size_bytes=size) for flow, size in zip(flows, declared_bytes, strict=True))
        transfer = Transfer(flows, self.open_socket, delays, congestion_control)
        self._running.callback(transfer.stop)
        if not (register and wait):
            transfer.start()
        if register:
            try:
                coflow = Coflow(declared, name, weight, deadline_s, tuple(after), head_start=not wait)
                transfer.coflow = self.client.submit(coflow, algorithm=algorithm)
            except (CorbaError, InputError):
                transfer.stop()
                raise
            if paced:
                transfer.pace([socket_pace_bps(flow) for flow in transfer.coflow["flows"]])
                threading.Thread(target=self._keep_pace, args=[transfer, transfer.coflow["id"]], daemon=True).start()
            if wait:
                transfer.start()
        return transfer

    def blast(self, src: NodeId, dst: NodeId, rate_bps: float) -> Blast:
        """Start UDP that the controller is not told of."""
        blast = Blast(self.layout.address(src), self.layout.address(dst), rate_bps, self.open_socket)
        self._running.callback(blast.stop)
        return blast

    def open_socket(self, host: NodeId, kind: socket.SocketKind = socket.SOCK_STREAM) -> socket.socket:
        """A socket on a host."""
        with network_of(self.net[self.layout.host(host)].pid):
            return socket.socket(socket.AF_INET, kind)

    def popen(self, host: NodeId, command: Sequence[str | Path], **options: Any) -> subprocess.Popen[Any]:
        """Start a program on a host. The options are those of `subprocess.Popen`."""
        with network_of(self.net[self.layout.host(host)].pid):
            return subprocess.Popen(command, **options)

    def _end_agents(self) -> None:
        for agent in self.agents.values():
            agent.kill()  # its host is about to go

    def _connect(self) -> None:
        self.controller.wait_until_listening()
        if self._router_dscp is None:
            connect_switches(self.net, self.ovs)

    def _keep_pace(self, transfer: Transfer, coflow_id: str) -> None:
        while not transfer.ends_within(_POLL_S):
            with suppress(CorbaError):  # while the controller is away, senders keep their last pace
                transfer.pace([socket_pace_bps(flow) for flow in self.client.status(coflow_id)["flows"]])


def _as_routed(settings: dict[str, object], layout: Layout, folder: Path) -> list[int]:
    """Change the controller's settings to those for routers, and give the DSCP values that these are to serve."""
    (network := folder / "network.json").write_text(json.dumps(network_to_json(layout.network())))
    dscp = [] if settings["enforcement"] == "none" else re.findall(r"\d+", str(settings.setdefault("dscp", _DSCP)))
    settings.update(network=network, enforcement="priorities", ovsdb="", gateways="")
    return list(map(int, dscp))
