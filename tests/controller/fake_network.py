"""Fake switches wired as a Network, with hosts that speak ARP and ping, and traffic that follows the flow tables."""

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
    macs: dict = field(default_factory=dict)  # to which it sends for each address; it answers no ping from others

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
        is_ping = frame[12:14] == b"\x08\x00" and frame[30:35] == self.address + b"\x08" and frame[23] == 1
        if is_ping and (mac := self.macs.get(frame[26:30])):  # nothing here reads a checksum
            self.send(mac + self.mac + frame[12:26] + self.address + frame[26:30] + b"\0" + frame[35:])

    def _arp(self, opcode, mac, address):
        head = mac + self.mac + struct.pack("!HHHBBH", 0x0806, 1, 0x0800, 6, 4, opcode)
        self.send(head + self.mac + self.address + mac + address)


class FakeNetwork:
    """Host number N has the address 10.0.0.N, and so on. Switches have dpids from 1, in the network's order."""

    def __init__(self, network):
        self.switches, self.hosts, self.far = {}, {}, {}
        self.dropping = set()  # ends that lose what they send, though their port is up
        self.stuck = set()  # ends from which no frame of the controller's even leaves
        self.hops = []  # of the latest transfer: the DSCP with which it left each switch, and the queue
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
        macs = {host.address: host.mac for host in self.hosts.values()}
        for host in self.hosts.values():
            host.macs = macs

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

    def transfer(self, flow, payload_bytes, seconds=None, segment_bytes=None):
        """Send a flow's payload along the rules, and return how much arrived and the ends that it left by.

        `flow` is a document with src, dst and perhaps ports. With `seconds`, meters pass what they would in that time.
        `segment_bytes` is the payload of a packet as rules see it; ports count any above the MTU as several frames.
        """
        src, dst = self.hosts[flow["src"]], self.hosts[flow["dst"]]
        fields = {
            "eth_dst": int.from_bytes(dst.mac),
            "eth_src": int.from_bytes(src.mac),
            "eth_type": 0x0800,
            "src": int.from_bytes(src.address),
        }
        fields |= {"dst": int.from_bytes(dst.address), "proto": 17 if flow.get("protocol") == "udp" else 6}
        fields |= {"src_port": flow.get("src_port") or 40000, "dst_port": flow.get("dst_port") or 40001}
        header = 42 if fields["proto"] == 17 else 66
        segment_bytes = segment_bytes or 1514 - header
        fields["dscp"] = flow.get("dscp", 0)
        at, path, self.hops = (src.switch, src.port), [], []

        def frames_and_bytes(size_bytes):
            count = -(-payload_bytes // size_bytes)
            return count, payload_bytes + count * header

        while isinstance(at, tuple) and at[0].up[at[1]]:
            switch, fields["in_port"] = at
            rule = switch.look_up(fields)
            if rule is None or rule.output == CONTROLLER:
                break
            if rule.meter:
                switch.meter_bytes[rule.meter] += payload_bytes * (segment_bytes + header) // segment_bytes
            if seconds and rule.meter:
                allowed = switch.meters[rule.meter][1] * 125 * seconds * segment_bytes / (segment_bytes + header)
                payload_bytes = min(payload_bytes, int(allowed))
            packets, counted_bytes = frames_and_bytes(segment_bytes)
            rule.packets, rule.bytes = rule.packets + packets, rule.bytes + counted_bytes
            path.append((switch, out := switch.next_port(rule, fields)))
            fields["dscp"] = rule.sets.get("dscp", fields["dscp"])
            self.hops.append((fields["dscp"], switch.queue_for(rule, fields)))
            assert len(path) < 64, "a forwarding loop"
            frames, wire_bytes = frames_and_bytes(min(segment_bytes, 1514 - header))
            switch.rx_packets[at[1]] += frames
            switch.rx_bytes[at[1]] += wire_bytes
            switch.tx_packets[out] += frames
            switch.tx_bytes[out] += wire_bytes
            at = None if path[-1] in self.dropping else self.far.get(path[-1])
        return payload_bytes if at is dst else 0, path

    def _emit(self, switch, port, frame):
        if (switch, port) in self.stuck:
            return
        far = self.far.get((switch, port))
        switch.tx_packets[port] += 1
        if far and switch.up[port] and (switch, port) not in self.dropping:
            if isinstance(far, tuple):
                far[0].take_frame(far[1], frame)
            else:
                far.take_frame(frame)
