"""Link discovery by LLDP probes that carry a signature, which no host can forge."""

import hashlib
import hmac
import logging
import math
import os
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from controller.notices import Notices
from controller.openflow import wire
from controller.openflow.backend import ethernet, lldp
from controller.openflow.entries import CONTROLLER_MAC, LLDP
from controller.openflow.switch import Switch
from topology.hosts import HostTable
from topology.links import LinkTable, Port

log = logging.getLogger(__name__)

_FLOODED_MAC = bytes.fromhex("03c0ba000001")  # a bridge passes a probe to this group, and swallows plain LLDP
_CLAIM = struct.Struct("!QId")  # dpid, port, time
_MARK = b"\x02\xc0\xba\x01"  # a local OUI, and a subtype
_SIGNATURE_BYTES = 16
_FRESH_S = 10.0
_MAX_MISSED = 4
_PROBES_PER_S = 200  # the whole network's budget while all is well
_UNLINKED_PERIOD_S = 10.0
_BRIDGE_S = 4.0
_MOST_LUCKY = 20  # flooded probes in a row that may cross a lossy link, where no plain one does
_LATELY_S = 2.0  # two polls
_BUSY_PACKETS, _BUSY_BYTES = 20, 1200  # in one poll: far more than probes alone, and less than one full frame
_CHOKED = (
    "probes do not leave it, so its idle links are kept unchecked; on the userspace datapath, one overloaded link "
    "stops all ports, unless its queue is short or the send buffer is raised as docs/mininet.md says"
)


class Traffic(NamedTuple):
    """What passed a port one way since its last poll."""

    packets: int
    size_bytes: int

    @property
    def is_busy(self) -> bool:
        return self.packets > _BUSY_PACKETS or self.size_bytes > _BUSY_BYTES


@dataclass(slots=True)
class _Schedule:
    due_s: float = 0.0
    missed: int = 0  # of those that count against the link
    unanswered: int = 0  # of all
    streak: int = 0  # that have crossed in a row
    luck: int = 0  # how many more flooded ones may cross alone before a bridge is blamed
    has_sent: bool = True  # anything at all, by its latest poll

    @property
    def is_clear(self) -> bool:
        return self.streak >= _MAX_MISSED and self.unanswered <= 1


class Prober:
    """Finds links, and loses them when probes stop crossing and nothing else does either.

    `search` asks where the host with an address is.
    """

    def __init__(
        self,
        switches: dict[int, Switch],
        links: LinkTable,
        hosts: HostTable,
        search: Callable[[str, float], None],
        warnings: Notices,
    ) -> None:
        self._search = search
        self._switches = switches
        self._links = links
        self._hosts = hosts
        self._warnings = warnings
        self._secret = os.urandom(32)
        self._schedules: dict[Port, _Schedule] = {}
        self._bridged: dict[Port, dict[Port, float]] = {}  # and until when
        self._busy_s = -math.inf  # when any port last was

    def probe(self, switch: Switch, now_s: float) -> None:
        """Send the probes that are due. Call it about once a second."""
        for number, state in switch.ports.items():
            port = Port(switch.dpid, number)
            if state.up and ((schedule := self._schedules.get(port)) is None or schedule.due_s <= now_s):
                self.send(port, now_s)

    def receive(self, receiver: Port, frame: bytes, now_s: float) -> None:
        sender = self._verify(frame, now_s)
        if sender is None or sender == receiver or sender not in self._schedules:
            return
        schedule = self._schedules[sender]
        if frame.startswith(_FLOODED_MAC):
            schedule.luck -= 1
            if schedule.luck < 0:
                self._warn_of_bridge(sender, receiver, now_s)
            return
        schedule.luck = _MOST_LUCKY
        if self._links.peer.get(sender) != receiver:
            if self._is_relayed(sender, receiver):
                # A host that only seems to be there will answer elsewhere, and the next probe finds the link.
                for ip in self._hosts.ips_at(sender) + self._hosts.ips_at(receiver):
                    self._search(ip, now_s)
                self._schedules[sender] = _Schedule(now_s, luck=_MOST_LUCKY)
                return
            if not self._links.hear(sender, receiver):
                return
            if sender in self._links.peer:
                log.debug("link %s - %s is up", sender, receiver)
                self._hosts.drop(sender)
                self._hosts.drop(receiver)
                self._schedules[receiver] = _Schedule(now_s, luck=_MOST_LUCKY)
            else:
                self.send(receiver, now_s)
        streak = schedule.streak + 1 if schedule.unanswered <= 1 else 0
        due_s = now_s + len(self._links.peer) / _PROBES_PER_S
        self._schedules[sender] = _Schedule(due_s, streak=streak, luck=_MOST_LUCKY)

    def review(self, port: Port, sent: Traffic, received: Traffic, now_s: float) -> None:
        """Judge the link into a port whose switch has just answered. A busy link drops probes, and yet it works."""
        if sent.is_busy:
            self._busy_s = now_s
        if (sender := self._links.peer.get(port)) is None:
            return
        self._schedules[port].has_sent = sent.packets > 0
        schedule = self._schedules[sender]
        if received.is_busy or now_s - self._switches[sender.dpid].heard_s > _LATELY_S:
            schedule.missed = 0
        elif schedule.missed > 1 and (received.packets or not schedule.has_sent) and self._is_choked(sender, now_s):
            schedule.missed = 0
            if schedule.unanswered > _MAX_MISSED and not schedule.has_sent:
                self._switches[sender.dpid].warnings.note("choked", _CHOKED, now_s + 2 * _LATELY_S)
        elif schedule.missed > _MAX_MISSED:
            self._lose(port, "probes no longer cross it")

    def _is_choked(self, port: Port, now_s: float) -> bool:
        """Whether the fault may be its switch's. On the userspace datapath, one full queue stops all ports."""
        links = (Port(port.dpid, number) for number in self._switches[port.dpid].ports)
        is_clear = any(self._schedules[link].is_clear for link in links if link in self._links.peer)
        return now_s - self._busy_s < _LATELY_S and not is_clear

    def forgive(self) -> None:
        """Count no probe that has been sent over a link so far as missed."""
        for port in self._links.peer:
            self._schedules[port].missed = 0

    def drop(self, port: Port, why: str) -> None:
        """Forget a port that has gone down."""
        self._lose(port, why)
        self._schedules.pop(port, None)
        self._bridged.pop(port, None)

    def bridged_to(self, port: Port, now_s: float) -> list[Port]:
        """The ports that a plain bridge joins to this one."""
        return [other for other, until_s in self._bridged.get(port, {}).items() if now_s < until_s]

    def _warn_of_bridge(self, sender: Port, receiver: Port, now_s: float) -> None:
        if sender not in self._links.peer:
            self._schedules[sender] = _Schedule(now_s, missed=_MAX_MISSED)
            self._bridged.setdefault(receiver, {})[sender] = now_s + _BRIDGE_S
            first, second = sorted((sender, receiver))
            text = f"ports {first} and {second} are joined through a plain bridge or switch, so they make no link"
            mend = "cable them directly, or have it pass LLDP and keep hosts off it"
            self._warnings.note(("bridge", first), f"{text}; {mend}", now_s + _BRIDGE_S)

    def _lose(self, port: Port, why: str) -> None:
        if peer := self._links.drop(port):
            log.warning("link %s - %s is lost: %s", port, peer, why)

    def send(self, port: Port, now_s: float) -> None:
        """Probe a port now."""
        schedule = self._schedules.setdefault(port, _Schedule())
        schedule.missed += 1
        schedule.unanswered += 1
        hopeless = port not in self._links.peer and schedule.missed > 2 * _MAX_MISSED
        schedule.due_s = now_s + _UNLINKED_PERIOD_S * hopeless
        claim = _CLAIM.pack(*port, now_s)
        before, after = _template(port)
        frame = before + claim + self._sign(claim) + after
        dialogue = self._switches[port.dpid].dialogue
        dialogue.send(wire.packet_out([port.number], frame))
        if port not in self._links.peer and schedule.missed > _MAX_MISSED:
            dialogue.send(wire.packet_out([port.number], _FLOODED_MAC + frame[6:]))

    def _verify(self, frame: bytes, now_s: float) -> Port | None:
        token = frame.partition(_MARK)[2]
        claim, signature = token[: _CLAIM.size], token[_CLAIM.size : _CLAIM.size + _SIGNATURE_BYTES]
        if not hmac.compare_digest(signature, self._sign(claim)):
            return None
        dpid, number, sent_s = _CLAIM.unpack(claim)
        return Port(dpid, number) if now_s - sent_s < _FRESH_S else None

    def _sign(self, claim: bytes) -> bytes:
        return hashlib.blake2b(claim, key=self._secret, digest_size=_SIGNATURE_BYTES).digest()

    def _is_relayed(self, *ports: Port) -> bool:
        """Hosts could carry a real probe between them. What was heard before both switches were ours may be a flood."""
        ours_since_s = max(self._switches[port.dpid].ready_s or 0.0 for port in ports)
        return any(self._hosts.last_heard_s(port) > ours_since_s for port in ports)


@lru_cache(1 << 16)
def _template(port: Port) -> tuple[bytes, bytes]:
    """A port's probe, before and after the signed claim."""
    blank = bytes(_CLAIM.size + _SIGNATURE_BYTES)
    fields = [
        lldp.ChassisID(subtype=lldp.ChassisID.SUB_LOCALLY_ASSIGNED, chassis_id=b"corba:%016x" % port.dpid),
        lldp.PortID(subtype=lldp.PortID.SUB_LOCALLY_ASSIGNED, port_id=b"%d" % port.number),
        lldp.TTL(ttl=120),
        lldp.OrganizationallySpecific(oui=_MARK[:3], subtype=_MARK[3], info=blank),
        lldp.End(),
    ]
    payload = lldp.lldp(fields).serialize(None, None)
    header = ethernet.ethernet(lldp.LLDP_MAC_NEAREST_BRIDGE, CONTROLLER_MAC, LLDP).serialize(payload, None)
    before, mark, after = bytes(header + payload).partition(_MARK)
    return before + mark, after[len(blank) :]
