"""One connected switch: its ports and what it can do."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from controller.notices import Notices
from controller.openflow import wire
from controller.openflow.backend import ofp
from controller.openflow.dialogue import Dialogue
from controller.openflow.entries import meter_ids
from topology.links import LOCAL_PORT, switch_id

_BLOCKING = ofp.OFPPC_PORT_DOWN | ofp.OFPPC_NO_RECV | ofp.OFPPC_NO_FWD
# Bits 0 to 9 of a port's features, for a switch that gives no speed in kbit/s.
_FEATURE_SPEEDS_BPS = (10e6, 10e6, 100e6, 100e6, 1e9, 1e9, 10e9, 40e9, 100e9, 1e12)


@dataclass(frozen=True, slots=True)
class PortState:
    name: str
    mac: str
    up: bool
    speed_bps: float | None


class Switch:
    """What a switch has told us about itself."""

    def __init__(self, dpid: int, dialogue: Dialogue) -> None:
        self.dpid = dpid
        self.id = switch_id(dpid)
        self.dialogue = dialogue
        self.label: str | None = None  # the name of its local port, which Open vSwitch takes from the bridge
        self.ports: dict[int, PortState] = {}
        self.meter_ids = range(0)
        self.meters_packets = False
        self.polices = True  # unless its meters have been seen to pass more than they allow
        self.has_groups = False
        self.hashes = False  # its rules can use select groups
        self.carries_arp = True  # unless it has refused the rules for that
        self.ovs_version: tuple[int, int] | None = None  # if it is Open vSwitch
        self.counts_rules = True  # unless it has said that it keeps no counters
        self.counted_s = 0.0  # when it last answered a request for its rules' counters
        self.counts_promptly = False  # its rules' counters are known to lag by less than a second
        self.ready_s: float | None = None
        self.heard_s = 0.0
        self.warnings = Notices(f"switch {self.id}: ")

    @property
    def punt_meter(self) -> int | None:
        """The id of the meter of its packet-ins."""
        return self.meter_ids[-1] if self.meters_packets else None

    def introduce(self, on_done: Callable[[float], None]) -> None:
        """Ask for the ports and the features. A switch may refuse the questions about meters and groups."""
        self.dialogue.ask(wire.PORTS, self._take_ports)
        self.dialogue.ask(wire.DESCRIPTION, self._take_description)
        self.dialogue.ask(wire.METER_FEATURES, self._take_meter_features)
        self.dialogue.ask(wire.GROUP_FEATURES, self._take_group_features)
        self.dialogue.ask(wire.BARRIER, lambda _reply, now_s: on_done(now_s))

    def is_up(self, number: int) -> bool:
        return number in self.ports and self.ports[number].up

    def describe_port(self, port: Any) -> None:
        name = port.name.partition(b"\0")[0].decode(errors="replace")
        up = not (port.config & _BLOCKING or port.state & ofp.OFPPS_LINK_DOWN)
        if is_local := port.port_no == LOCAL_PORT:
            self.label = name
        # The bridge's own interface is a port from when it is first up, since its machine may have an address there.
        if port.port_no <= ofp.OFPP_MAX or (is_local and (up or port.port_no in self.ports)):
            speeds_bps = (speed for bit, speed in enumerate(_FEATURE_SPEEDS_BPS) if port.curr >> bit & 1)
            speed_bps = port.curr_speed * 1e3 or max(speeds_bps, default=None)
            self.ports[port.port_no] = PortState(name, port.hw_addr, up, speed_bps)

    def _take_ports(self, ports: list[Any] | None, _now_s: float) -> None:
        for port in ports or ():
            self.describe_port(port)

    def _take_description(self, reply: list[Any] | None, _now_s: float) -> None:
        if reply and reply[0].hw_desc == b"Open vSwitch" and (found := re.match(rb"(\d+)\.(\d+)", reply[0].sw_desc)):
            self.ovs_version, self.counts_promptly = (int(found[1]), int(found[2])), True

    def _take_meter_features(self, reply: list[Any] | None, _now_s: float) -> None:
        needed = ofp.OFPMF_KBPS | ofp.OFPMF_BURST
        # The specification has a bitmap of band types; some switches give the type's value instead.
        if reply and reply[0].band_types & (1 << ofp.OFPMBT_DROP | 1) and reply[0].capabilities & needed == needed:
            self.meter_ids = meter_ids(min(reply[0].max_meter, ofp.OFPM_MAX))
            self.meters_packets = bool(self.meter_ids and reply[0].capabilities & ofp.OFPMF_PKTPS)
        if not self.meter_ids:
            self.warnings.note("meters", "it has no meters, so it does not police the flows that enter at it")

    def _take_group_features(self, reply: list[Any] | None, _now_s: float) -> None:
        self.hashes = self.has_groups = bool(reply and reply[0].types >> ofp.OFPGT_SELECT & 1)
        if not self.hashes:
            self.warnings.note("groups", "it has no select groups, so it spreads ordinary traffic by destination alone")
