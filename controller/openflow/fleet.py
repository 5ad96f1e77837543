"""The switches that are connected: their coming and going, and the messages that they send."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from controller.notices import Notices
from controller.openflow import wire
from controller.openflow.backend import ofp, parser
from controller.openflow.dialogue import Connection, Dialogue
from controller.openflow.entries import Entry, Key, Role, split_cookie
from controller.openflow.reconciler import Reconciler
from controller.openflow.switch import Switch
from controller.openflow.table import FlowTable
from topology.links import Port

log = logging.getLogger(__name__)

_CONTEST_S = 3.0  # how long a switch has to show that it lives when another claims its dpid
_RECONNECT_S = 20.0  # Open vSwitch waits up to 8 s between attempts
_REFUSAL_S = 15.0  # for each 50 switches; by then an audit has tried the entry again
_EXPIRY_S = 0.5  # between looks at every switch for warnings that have lapsed


class Refusal(NamedTuple):
    """An entry that a switch would not take. None is its removal."""

    switch: Switch
    key: Key
    entry: Entry | None
    cause: str
    is_table_full: bool
    is_bad_action: bool = False


class Observer(Protocol):
    """Hears of switches that are ready."""

    def switch_joined(self, table: FlowTable, now_s: float) -> None: ...

    def switch_left(self, switch: Switch, now_s: float) -> None: ...

    def port_changed(self, port: Port, now_s: float) -> None: ...

    def packet_came(self, port: Port, frame: bytes, now_s: float, *, is_copy: bool) -> None: ...


class Fleet:
    """A switch is ready, and in `switches`, once we know its ports, its features and what it holds.

    Each of `fallbacks` is offered a refusal in turn, until one says that it now asks for less.
    """

    def __init__(self, reconciler: Reconciler, observer: Observer) -> None:
        self.switches: dict[int, Switch] = {}
        self.error_count = 0
        self.fallbacks: list[Callable[[Refusal, float], bool]] = []
        self.warnings = Notices()
        self._reconciler = reconciler
        self._observer = observer
        self._connected: dict[Connection, Switch] = {}
        self._unsent: set[Dialogue] = set()
        self._holders: dict[int, Switch] = {}
        self._claimants: dict[Connection, tuple[int, float]] = {}
        self._expired_s = 0.0

    @property
    def all_ready(self) -> bool:
        return len(self.switches) == len(self._connected)

    def greet(self, address: str, versions: list[int], now_s: float) -> None:
        """Hear which versions a switch offers. The library hangs up on one that lacks ours."""
        if ofp.OFP_VERSION not in versions:
            offered = ", ".join(f"1.{version - 1}" for version in versions)
            text = f"a switch at {address} is turned away, since it speaks OpenFlow {offered} and not 1.3"
            mend = "on Open vSwitch, ovs-vsctl set bridge BRIDGE protocols=OpenFlow13"
            self.warnings.note(("version", address), f"{text}; {mend}", now_s + _RECONNECT_S)

    def connect(self, dpid: int, connection: Connection, now_s: float) -> None:
        if holder := self._holders.get(dpid):
            # Either the switch has restarted and its old connection is dead, or two switches have one dpid.
            self._claimants[connection] = dpid, now_s
            holder.dialogue.ask(wire.BARRIER, lambda _reply, then_s: self._turn_away(connection, then_s))
            return
        switch = self._holders[dpid] = self._connected[connection] = Switch(dpid, Dialogue(connection, self._unsent))

        def take_stock(_now_s: float) -> None:
            table = self._reconciler.new_table(switch)
            table.audit(lambda then_s: self._welcome(table, then_s))

        switch.introduce(take_stock)

    def disconnect(self, connection: Connection, now_s: float) -> None:
        self._claimants.pop(connection, None)
        switch = self._connected.pop(connection, None)
        if switch is None:
            return
        del self._holders[switch.dpid]
        if self.switches.pop(switch.dpid, None):
            log.warning("switch %s has gone", switch.id)
            del self._reconciler.tables[switch.dpid]
            self._observer.switch_left(switch, now_s)
        for claimant, (dpid, _) in list(self._claimants.items()):
            if dpid == switch.dpid:
                del self._claimants[claimant]
                self.connect(dpid, claimant, now_s)

    def receive(self, connection: Connection, message: Any, now_s: float) -> None:
        switch = self._connected.get(connection)
        if switch is None:
            return
        switch.heard_s = now_s
        ready = switch.ready_s is not None
        if isinstance(message, parser.OFPPacketIn):
            if ready and switch.is_up(number := message.match.get("in_port")):
                is_copy = split_cookie(message.cookie)[0] == Role.FORWARD
                self._observer.packet_came(Port(switch.dpid, number), bytes(message.data), now_s, is_copy=is_copy)
        elif isinstance(message, parser.OFPPortStatus):
            self._take_port_status(switch, message, now_s)
        elif not switch.dialogue.receive(message, now_s) and ready and isinstance(message, parser.OFPErrorMsg):
            self._take_error(switch, message, now_s)

    def tick(self, now_s: float) -> None:
        for claimant, (dpid, since_s) in list(self._claimants.items()):
            if now_s - since_s > _CONTEST_S and claimant in self._claimants:
                silent = self._holders[dpid].dialogue.connection
                self.disconnect(silent, now_s)
                silent.close()
        if now_s - self._expired_s >= _EXPIRY_S:
            self._expired_s = now_s
            for notices in self.warnings, *(switch.warnings for switch in self.switches.values()):
                notices.tick(now_s)

    def flush(self) -> None:
        for dialogue in list(self._unsent):
            dialogue.flush()

    def _welcome(self, table: FlowTable, now_s: float) -> None:
        switch = table.switch
        switch.ready_s = now_s
        self.switches[switch.dpid] = switch
        self._reconciler.tables[switch.dpid] = table
        log.info("switch %s has joined, with %d ports", switch.id, len(switch.ports))
        self._observer.switch_joined(table, now_s)

    def _turn_away(self, claimant: Connection, now_s: float) -> None:
        if claimant not in self._claimants:
            return
        holder = self._holders[self._claimants.pop(claimant)[0]]
        text = (
            f"duplicate dpid {holder.id}: the switch at {holder.dialogue.connection.peer} has it, "
            f"so the one at {claimant.peer} is turned away; give each switch a dpid of its own"
        )
        self.warnings.note(("dpid", holder.dpid), text, now_s + _RECONNECT_S)
        claimant.close()

    def _take_port_status(self, switch: Switch, message: Any, now_s: float) -> None:
        number = message.desc.port_no
        before = switch.ports.get(number)
        if message.reason == ofp.OFPPR_DELETE:
            switch.ports.pop(number, None)
        else:
            switch.describe_port(message.desc)
        if switch.ready_s is not None and switch.ports.get(number) != before:
            self._observer.port_changed(Port(switch.dpid, number), now_s)

    def _take_error(self, switch: Switch, error: Any, now_s: float) -> None:
        self.error_count += 1
        cause, table = wire.describe_error(error), self._reconciler.tables[switch.dpid]
        if table.is_awaiting(error.xid):
            if not (change := table.refuse(error)):
                return
            refusal = Refusal(switch, *change, cause, wire.is_table_full(error), error.type == ofp.OFPET_BAD_ACTION)
            if any(fall_back(refusal, now_s) for fall_back in self.fallbacks):
                return
        until_s = now_s + _REFUSAL_S * (1 + len(self.switches) // 50)
        switch.warnings.note("refusal", f"it refused a message: {cause}", until_s, logging.ERROR)
