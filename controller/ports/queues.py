"""One comparison of the queues that a server's ports should have with those that they have.

A port is taken with a QoS row of ours, which makes Open vSwitch replace its qdisc; finished with filters and buffers
once the classes exist; detached when it is no longer wanted; and then given its old tree, after which the row goes.
Each comparison moves every port one step, from what the database and the kernel hold.

Each transaction makes Open vSwitch go over every port, and each swap of a qdisc drops packets. So while other ports
have queues, one that has lost its last lingers in case another comes, and is given back along with other changes.
"""

import logging
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

from controller.ports import operations
from controller.ports.bucket import widen_bucket
from controller.ports.devices import Device, Devices
from controller.ports.facts import why_no_queues
from controller.ports.inventory import BridgePort, Found, Hold, Inventory, rate_of
from controller.ports.messages import NARROW_HTB_BPS, Interface, PortQueues
from controller.ports.ovsdb import Connection, Operation
from controller.ports.send_buffer import is_send_buffer_scarce
from controller.ports.shaping import BEST_EFFORT_QUEUE, Shape, are_alike, divide
from controller.ports.side_effects import SideEffects
from controller.ports.steering import best_effort_packets, buffer_for, buffer_packets, class_of
from corba.linux.tree import Tree

log = logging.getLogger(__name__)

PATIENCE_S = 5.0  # for ovs-vswitchd to act on a transaction
AUDIT_S = 2.0  # between checks of the ports that should need nothing
AUDITED_QUEUES = 400  # about as many as one check reads; beyond that, ports take turns
RETRY_S = 3.0  # after a refusal
QUIET_S = 0.3  # for whoever has replaced our qdisc to finish their tree
RESHAPING_S = 10.0  # for whoever has made a bridge anew to shape its ports again
LINGER_S = 1.0  # an emptied port waits for its next flow, since swapping a qdisc drops its packets
TIDY_S = 0.5  # the longest that a step in giving a port back waits for another change
_PORTS_A_BREATH = 16


class RefusedError(Exception):
    """A port cannot have the queues that are wanted of it."""


class Server:
    """An OVSDB server, and the queues of its ports."""

    def __init__(self, address: str) -> None:
        self.connection = Connection(address)
        self.inventory = Inventory(self.connection)
        self._applied: dict[str, PortQueues] = {}  # the port that was checked longest ago is first
        self._refusals: dict[str, tuple[float, str]] = {}
        self._demoted: dict[str, set[int]] = {}  # by port: the queues that have yet to be emptied
        self._displaced_s: dict[str, float] = {}
        self._emptied_s: dict[str, float] = {}
        self._snatched_s: dict[str, float] = {}  # shaped ports that have been taken from us, as with their bridge
        self._side_effects = SideEffects()
        self._unsettled_s: float | None = None
        self._is_buffer_scarce: bool | None = None  # read when it is needed, and again after each audit
        self._untidy_s: float | None = None
        self._sent_s = self._audited_s = 0.0

    def reconcile(
        self, wanted: Mapping[str, PortQueues], dpids: Collection[int], devices: Devices, now_s: float
    ) -> dict[str, str] | None:
        """Take a step towards `wanted`, by interface name. Once no step is left, return the ports that failed.

        Queues on bridges other than `dpids` may be another controller's, and are left alone.
        """
        if trouble := self._trouble(now_s):
            return self._give_up(wanted, devices, trouble)
        if not self.connection.settled:
            return None
        self.connection.rejection = None
        self._refusals = {name: refusal for name, refusal in self._refusals.items() if now_s < refusal[0] + RETRY_S}
        self._snatched_s = {name: at_s for name, at_s in self._snatched_s.items() if now_s < at_s + RESHAPING_S}
        failed = {name: why for name, (_, why) in self._refusals.items() if name in wanted}
        audited: set[str] = set()
        if is_audit := now_s >= self._audited_s + AUDIT_S:
            audited, self._audited_s, self._is_buffer_scarce = set(self._due_for_audit()), now_s, None
        steps = operations.delete_stray_queues(self.inventory) if is_audit or not wanted else []
        tidying: list[Operation] = []
        kept = {**wanted, **self._lingering(wanted, now_s)}
        for name in self._in_doubt(kept, audited):
            port = self.inventory.port(name)
            if name not in kept and port and port.dpid not in dpids:
                continue
            try:
                step = self._step(name, port, None if name in failed else kept.get(name), devices, now_s)
            except (RefusedError, OSError) as error:
                failed[name] = f"tc refused: {error.strerror}" if isinstance(error, OSError) else str(error)
                self._refusals[name] = now_s, failed[name]
                step = self._step(name, port, None, devices, now_s)
            can_wait = wanted and name not in kept and name not in self._displaced_s
            (tidying if can_wait else steps).extend(step)
        self._displaced_s = {name: at_s for name, at_s in self._displaced_s.items() if name in self.inventory.holds}
        self._untidy_s = (self._untidy_s or now_s) if tidying else None
        if steps or (self._untidy_s and now_s > self._untidy_s + TIDY_S):
            self.connection.transact(steps + tidying)
            self._sent_s, self._untidy_s = now_s, None
            return None
        return None if self._displaced_s else {name: why for name, why in failed.items() if name in wanted}

    def has_queues(self, name: str) -> bool:
        """Whether we have finished this port, and not begun to give it back."""
        return name in self._applied

    def steered(self) -> Iterator[Interface]:
        """The interfaces that may have filters of ours, or of the controller before us."""
        ports = map(self.inventory.port, self.inventory.holds)
        return (port.interface for port in ports if port and port.userspace)

    def _lingering(self, wanted: Mapping[str, PortQueues], now_s: float) -> dict[str, PortQueues]:
        """The ports that keep our qdisc for now, with no flow's queue."""
        emptied = self._applied.keys() - wanted.keys() if wanted else ()
        self._emptied_s = {name: self._emptied_s.get(name, now_s) for name in emptied}
        names = (name for name, at_s in self._emptied_s.items() if now_s < at_s + LINGER_S)
        return {name: replace(self._applied[name], queues={}) for name in names}

    def _due_for_audit(self) -> Iterator[str]:
        queues = 0
        for name, applied in self._applied.items():
            if queues >= AUDITED_QUEUES:
                return
            queues += len(applied.queues) + 1
            yield name

    def _in_doubt(self, wanted: Mapping[str, PortQueues], audited: Collection[str]) -> Iterator[str]:
        """The ports that are not known to have what they should, and those to check all the same."""
        names = wanted.keys() | self.inventory.holds.keys()
        names = {name for name in names if name in audited or name not in wanted or not self._has(name, wanted[name])}
        for count, name in enumerate(names, 1):
            yield name
            if count % _PORTS_A_BREATH == 0:
                time.sleep(0)  # under eventlet, nothing else runs until we let it

    def _has(self, name: str, queues: PortQueues) -> bool:
        port = self.inventory.port(name)
        intact = port and self.inventory.attached_hold(port) and name not in self._displaced_s
        if not (intact and name in self._applied and are_alike(self._applied[name], queues)):
            return False
        self._applied[name] = queues  # so that the next comparison is of one object with itself
        return True

    def _trouble(self, now_s: float) -> str | None:
        """Why nothing can be changed on this server for now."""
        connection = self.connection
        if connection.settled or not connection.live:
            self._unsettled_s = None
        elif self._unsettled_s is None:
            self._unsettled_s = now_s
        elif now_s > self._unsettled_s + PATIENCE_S:
            return f"ovs-vswitchd is not acting on OVSDB at {connection.address}"
        if connection.rejection and now_s < self._sent_s + RETRY_S:
            return f"OVSDB at {connection.address} refused: {connection.rejection}"
        return connection.away

    def _give_up(self, wanted: Mapping[str, PortQueues], devices: Devices, why: str) -> dict[str, str]:
        """Fail the ports that needed a change, and steer nothing into their queues, whose rates are out of date."""
        right = {name for name, queues in self._applied.items() if name in wanted and are_alike(queues, wanted[name])}
        for name in self._applied.keys() - right:
            port = self.inventory.port(name)
            self._unsteer(name, devices.find(port.interface) if port else None)
        return {name: why for name in wanted if name not in self._applied}

    def _step(
        self, name: str, port: BridgePort | None, wanted: PortQueues | None, devices: Devices, now_s: float
    ) -> list[Operation]:
        hold = self.inventory.holds.get(name)
        if hold is None:
            self._applied.pop(name, None)
            return self._take(port, wanted, devices.find(port.interface)) if port and wanted else []
        device = devices.find(port.interface if port else hold.found.interface)
        if port is None or port.qos != hold.uuid:
            if hold.found.tree.rate_bps and (port is None or name in self._applied):
                self._snatched_s[name] = now_s
            return self._put_back(name, port, hold, device)
        if device and not device.tree.made_by_ovs:
            return self._yield(name, port, hold, device, now_s)
        self._displaced_s.pop(name, None)
        if wanted is None:
            self._unsteer(name, device)
            return [operations.detach(self.inventory, port)]
        shape = self._shape(port, hold.found, wanted, device)
        steered = wanted.queues if port.userspace else {}
        if changes := operations.reshape(self.inventory, port, hold, shape):
            self._demoted.setdefault(name, set()).update(operations.demoted(self.inventory, hold, shape))
            if device and device.writable and hold.row["queues"].keys() - shape.ours.keys():
                device.unsteer(keep=steered)  # the kernel will not delete a class that a filter points to
            return changes
        demoted = self._demoted.pop(name, set())
        if device:
            self._finish(port, hold.found, wanted, shape, device, demoted)
        self._applied.pop(name, None)
        self._applied[name] = wanted
        return []

    def _take(self, port: BridgePort, wanted: PortQueues, device: Device | None) -> list[Operation]:
        found = Found(port.interface, port.qos, device.tree if device and not port.qos else Tree())
        # Open vSwitch clears a port that joins a bridge. Taken then, it would lose its next tree and get none back.
        if port.interface.name in self._snatched_s and not (found.qos or found.tree.rate_bps):
            raise RefusedError("it has lost its tc tree, which may be about to be built again")
        shape = self._shape(port, found, wanted, device)
        if device:
            self._side_effects.warn(port.interface, device, shape)
        return operations.take(port, found, shape)

    def _shape(self, port: BridgePort, found: Found, wanted: PortQueues, device: Device | None) -> Shape:
        if why := why_no_queues(self.inventory, port, device):
            raise RefusedError(why)
        qos = self.inventory.qos.get(found.qos or "")
        link_bps = (rate_of(qos, "max-rate") if qos else found.tree.rate_bps) or wanted.capacity_bps
        if link_bps > wanted.fastest_bps:
            raise RefusedError("linux-htb shapes a link of more than 34 Gbit/s only from Open vSwitch 3.2 on")
        operators = qos["queues"] if qos else {}
        promised_bps = sum(rate_of(self.inventory.queues[uuid], "min-rate") for uuid in operators.values())
        return divide(round(link_bps), wanted.queues, operators, promised_bps, wanted.best_effort_share)

    def _finish(
        self, port: BridgePort, found: Found, wanted: PortQueues, shape: Shape, device: Device, demoted: set[int]
    ) -> None:
        """Check that the classes exist, as Open vSwitch only logs a failure, and add what it cannot.

        HTB keeps a class's old priority until it runs empty, so one that is `demoted` is emptied. Its sender would
        lose packets anyway. One that moves up runs empty by itself.
        """
        if not device.tree.classes.issuperset(map(class_of, shape.ours)):
            raise RefusedError("a queue has no tc class; see the log of ovs-vswitchd")
        if shape.link_bps > NARROW_HTB_BPS and (device.tree.rate_bps or 0) < 0.99 * shape.link_bps:
            raise RefusedError("Open vSwitch has shaped it to less than its link's rate")
        if not device.writable:
            return
        widen_bucket(device.netlink, device.index, device.tree.nodes)
        if port.userspace and self._is_buffer_scarce is None:
            self._is_buffer_scarce = is_send_buffer_scarce()
        is_scarce = bool(port.userspace and self._is_buffer_scarce)
        sizes = {number: buffer_packets(q, shape.link_bps, is_scarce=is_scarce) for number, q in wanted.queues.items()}
        if not found.qos:  # under the operator's QoS this class outlasts us
            sizes[BEST_EFFORT_QUEUE] = best_effort_packets(wanted, shape.link_bps)
        buffers = (found.tree.netem_under(class_of(n)) or buffer_for(n, packets) for n, packets in sizes.items())
        device.set_buffers(buffers, emptied=set(map(class_of, demoted)))
        if port.userspace:
            device.steer(wanted.queues)

    def _yield(self, name: str, port: BridgePort, hold: Hold, device: Device, now_s: float) -> list[Operation]:
        """Let go of a port that lacks our qdisc: only then will Open vSwitch build it afresh."""
        if now_s < self._displaced_s.setdefault(name, now_s) + QUIET_S:
            return []
        if self._applied.pop(name, None) is None:
            self._refusals[name] = now_s, "it has no linux-htb qdisc; see the log of ovs-vswitchd"
        steps = [operations.detach(self.inventory, port)]
        if device.tree.nodes and not device.obstacle:
            steps.append(operations.remember(hold, replace(hold.found, tree=device.tree)))
        return steps

    def _put_back(self, name: str, port: BridgePort | None, hold: Hold, device: Device | None) -> list[Operation]:
        self._unsteer(name, device)
        if device and not (port and port.qos):
            try:
                device.restore(hold.found.tree)
            except OSError as error:
                log.warning("Could not put back the qdisc of %s: %s", name, error.strerror)
        return operations.forget(self.inventory, hold)

    def _unsteer(self, name: str, device: Device | None) -> None:
        self._applied.pop(name, None)
        if device:
            with suppress(OSError):  # the filters have gone with their qdisc or interface
                device.unsteer(keep={})
