"""A running emulation: switches, hosts, a controller, and traffic between the hosts."""

import itertools
import socket
import tempfile
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self

from corba.client import Client
from corba.coflow import Coflow, Flow
from corba.errors import CorbaError
from corba.pacing import socket_pace_bps
from mininet_scripts.building import build_mininet, connect_switches
from mininet_scripts.controller_process import API_ADDRESS, Backend, ControllerProcess, default_backend
from mininet_scripts.layout import Layout
from mininet_scripts.namespaces import SCRATCH, network_of
from mininet_scripts.openvswitch import OpenVSwitch
from mininet_scripts.traffic import DEFAULT_CONGESTION_CONTROL, Blast, Delays, Transfer
from topology.errors import InputError
from topology.model import NodeId

_PORTS = range(10000, 32768)  # below the ephemeral ports, so that no flow's rule matches another's ACKs
_SETTLE_TIMEOUT_S = 60
_POLL_S = 0.1


class Emulation:
    """A layout running in Mininet, under a controller with these [corba] `options` unless not `controlled`.

    Call `enter_namespaces` first: hosts and links last until the namespaces end, so a process runs one emulation.
    A node may be given by its id, its name in Mininet or its address.
    """

    def __init__(
        self,
        layout: Layout,
        backend: Backend | None = None,
        options: Mapping[str, object] | None = None,
        *,
        controlled: bool = True,
        widens_buffer: bool = True,
    ) -> None:
        self.layout = layout
        folder = Path(tempfile.mkdtemp(prefix="corba-", dir=SCRATCH))
        self.ovs = OpenVSwitch(folder)
        (names := folder / "hosts").write_text("".join(f"{layout.address(host)} {host}\n" for host in layout.hosts))
        defaults = {"ovsdb": self.ovs.ovsdb, "enforcement": "meters", "host_names": str(names)}
        if layout.gateways:
            defaults["gateways"] = ", ".join(map(str, sorted(set(layout.gateways.values()))))
        self.controller = ControllerProcess(folder, backend or default_backend(), {**defaults, **(options or {})})
        self.client = Client("http://{}:{}".format(*API_ADDRESS))
        self._controlled = controlled
        self._widens_buffer = widens_buffer
        self._ports = itertools.cycle(_PORTS)

    def __enter__(self) -> Self:
        with ExitStack() as running:
            running.enter_context(self.ovs)
            running.callback(self.controller.stop)
            if self._controlled:
                self.controller.start()  # it loads while the network is built
            self.net = build_mininet(self.layout, self.ovs)
            if self._widens_buffer:
                self.ovs.widen_buffers(self.layout.switches[0])
            if self._controlled:
                self._connect()
                self.settle()
            else:
                connect_switches(self.net, self.ovs)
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

    def settle(self) -> None:
        """Wait until the controller knows every switch and every link that is up, and its rules are in place."""
        switches = self.net.switches
        trunks = [link for link in self.net.links if link.intf1.node in switches and link.intf2.node in switches]
        wanted = (len(switches), 2 * sum(link.intf1.isUp() for link in trunks), True)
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
        transfer = Transfer(flows, self._open_socket, delays, congestion_control)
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
        blast = Blast(self.layout.address(src), self.layout.address(dst), rate_bps, self._open_socket)
        self._running.callback(blast.stop)
        return blast

    def _connect(self) -> None:
        self.controller.wait_until_listening()
        connect_switches(self.net, self.ovs)

    def _keep_pace(self, transfer: Transfer, coflow_id: str) -> None:
        while not transfer.ends_within(_POLL_S):
            with suppress(CorbaError):  # while the controller is away, senders keep their last pace
                transfer.pace([socket_pace_bps(flow) for flow in self.client.status(coflow_id)["flows"]])

    def _open_socket(self, host: NodeId, kind: socket.SocketKind) -> socket.socket:
        with network_of(self.net[self.layout.host(host)].pid):
            return socket.socket(socket.AF_INET, kind)
