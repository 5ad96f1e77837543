"""Fake switches wired as a Network, with hosts that speak ARP and traffic that follows the flow tables."""

import struct
from collections import defaultdict
from dataclasses import dataclass, field
from ipaddress import IPv4Address

from tests.controller.fake_switch import CONTROLLER, FakeSwitch

BROADCAST = b"\xff" * 6


@dataclass(eq=False)
class FakeHost:
    ip: str
    switch: FakeSwitch
    port: int
    frames: list = field(default_factory=list)  # the latest that it received

    def __post_init__(self):
        self.address = IPv4Address(self.ip).packed
        self.mac = b"\x02\x00" + self.address

    def send(self, frame):
        if self.switch.up[self.port]:
            self.switch.take_frame(self.port, frame)

    def ask(self, ip):
        self._arp(1, BROADCAST, IPv4Address(ip).packed)

    def take_frame(self, frame):
        self.frames.append(frame)
        del self.frames[:-20]
        if frame[12:14] == b"\x08\x06" and frame[21] == 1 and frame[38:42] == self.address:
            self._arp(2, frame[22:28], frame[28:32])

    def _arp(self, opcode, mac, address):
        head = mac + self.mac + struct.pack("!HHHBBH", 0x0806, 1, 0x0800, 6, 4, opcode)
        self.send(head + self.mac + self.address + mac + address)


class FakeNetwork:
    """Host number N has the address 10.0.0.N, and so on. Switches have dpids from 1, in the network's order."""

    def __init__(self, network):
        self.switches, self.hosts, self.far = {}, {}, {}
        self.dropping = set()  # ends that lose what they send, though their port is up
        speeds, ends = defaultdict(dict), []
        for link in network.links:
            for node in link.source, link.target:
                speeds[node][len(speeds[node]) + 1] = link.capacity_bps
            ends.append([(node, len(speeds[node])) for node in (link.source, link.target)])
        for position, node in enumerate(network.nodes):
            if not node.is_host:
                self.switches[node.id] = FakeSwitch(
                    len(self.switches) + 1, len(speeds[position]), self._emit, speeds[position]
                )
        numbers = {position: number + 1 for number, position in enumerate(network.hosts)}
        for pair in ends:
            for (near, near_port), (far, far_port) in pair, pair[::-1]:
                if near in numbers:
                    continue
                end = self.switches[network.nodes[near].id], near_port
                if far in numbers:
                    ip = str(IPv4Address("10.0.0.0") + numbers[far])
                    self.far[end] = self.hosts[ip] = FakeHost(ip, *end)
                else:
                    self.far[end] = self.switches[network.nodes[far].id], far_port

    @property
    def trunks(self):
        """One end of each link between switches."""
        return [end for end, far in self.far.items() if isinstance(far, tuple) and end[0].dpid < far[0].dpid]

    def end_towards(self, near, far):
        pairs = ((end, other) for end, other in self.far.items() if isinstance(other, tuple))
        return next(end for end, other in pairs if (end[0], other[0]) == (self.switches[near], self.switches[far]))

    def set_link(self, end, up):
        ends = [end, self.far[end]] if isinstance(self.far.get(end), tuple) else [end]
        for switch, port in ends:
            switch.up[port] = up
        for switch, port in ends:
            switch.set_port(port, up)

    def transfer(self, flow, payload_bytes, seconds=None):
        """Send a flow's payload along the rules, and return how much arrived and the ends that it left by.

        `flow` is a document with src, dst and perhaps ports. With `seconds`, meters pass what they would in that time.
        """
        src, dst = self.hosts[flow["src"]], self.hosts[flow["dst"]]
        fields = {"eth_dst": int.from_bytes(dst.mac), "eth_type": 0x0800, "src": int.from_bytes(src.address)}
        fields |= {"dst": int.from_bytes(dst.address), "proto": 17 if flow.get("protocol") == "udp" else 6}
        fields |= {"src_port": flow.get("src_port") or 40000, "dst_port": flow.get("dst_port") or 40001}
        header = 42 if fields["proto"] == 17 else 66
        at, path = (src.switch, src.port), []
        while isinstance(at, tuple) and at[0].up[at[1]]:
            switch, fields["in_port"] = at
            rule = switch.look_up(fields)
            if rule is None or rule.output == CONTROLLER:
                break
            if rule.meter:
                switch.meter_bytes[rule.meter] += payload_bytes * 1514 // (1514 - header)
            if seconds and rule.meter:
                allowed = switch.meters[rule.meter][1] * 125 * seconds * (1514 - header) / 1514
                payload_bytes = min(payload_bytes, int(allowed))
            packets = -(-payload_bytes // (1514 - header))
            wire_bytes = payload_bytes + packets * header
            rule.packets, rule.bytes = rule.packets + packets, rule.bytes + wire_bytes
            switch.rx_packets[at[1]] += packets
            switch.rx_bytes[at[1]] += wire_bytes
            path.append((switch, switch.next_port(rule, fields)))
            assert len(path) < 64, "a forwarding loop"
            switch.tx_bytes[path[-1][1]] += wire_bytes
            at = None if path[-1] in self.dropping else self.far.get(path[-1])
        return payload_bytes if at is dst else 0, path

    def _emit(self, switch, port, frame):
        far = self.far.get((switch, port))
        if far and switch.up[port] and (switch, port) not in self.dropping:
            if isinstance(far, tuple):
                far[0].take_frame(far[1], frame)
            else:
                far.take_frame(frame)
