"""An OpenFlow 1.3 switch that speaks bytes, written from the specification and with none of the controller's code."""

import struct
from collections import defaultdict
from dataclasses import dataclass, field

IN_PORT, CONTROLLER, LOCAL = 0xFFFFFFF8, 0xFFFFFFFD, 0xFFFFFFFE
FIELDS = {0: "in_port", 3: "eth_dst", 4: "eth_src", 5: "eth_type", 8: "dscp", 10: "proto", 11: "src", 12: "dst"}
FIELDS |= {13: "src_port", 14: "dst_port", 15: "src_port", 16: "dst_port"}
FIELDS |= {21: "arp_op", 22: "arp_spa", 23: "arp_tpa", 24: "arp_sha", 25: "arp_tha"}
PLACES = {"eth_dst": (0, 6), "eth_src": (6, 12), "arp_op": (20, 22), "arp_sha": (22, 28), "arp_spa": (28, 32)}
PLACES |= {"arp_tha": (32, 38), "arp_tpa": (38, 42)}
BAD_MULTIPART, TABLE_FULL, UNKNOWN_GROUP = (1, 2), (5, 1), (2, 9)
GROUP_EXISTS, METER_EXISTS, UNKNOWN_METER = (6, 0), (12, 1), (12, 3)
OUT_OF_GROUPS, OUT_OF_METERS, BAD_METER_FLAGS = (6, 3), (12, 10), (12, 5)
BAD_EXPERIMENTER = 2, 2
ALL_TABLES, EXPERIMENTER, RESUBMIT = 0xFF, b"\xff\xff", bytes.fromhex("00002320 000e fff8")
NOT_KEPT = 2**64 - 1


class RefusedError(Exception):
    pass


@dataclass(slots=True)
class FakeRule:
    priority: int
    fields: dict
    cookie: int
    flags: int = 0
    match: bytes = b"\0\1\0\4\0\0\0\0"
    instructions: bytes = b""
    output: int | None = None
    group: int | None = None
    meter: int | None = None
    queue: int | None = None
    sets: dict = field(default_factory=dict)
    is_copied: bool = False
    resubmit: int | None = None
    table: int = 0
    timeout_s: int = 0
    added_s: float = 0.0
    packets: int = 0
    bytes: int = 0


def items(data, length_at=2):
    """Split a run of structures that each state their length."""
    while data:
        (length,) = struct.unpack_from("!H", data, length_at)
        yield data[:length]
        data = data[length:]


class FakeSwitch:
    """`write(bytes)` goes to the controller, and `emit(switch, port, frame)` onto a link.

    `vet(kind, entry)` may refuse a new "rule", "meter" or "group". `shown(rule)` gives the counters that it reports.
    """

    def __init__(self, dpid, port_count, emit, speed_bps=None):
        self.dpid, self.emit, self.write = dpid, emit, None
        self.up = dict.fromkeys(range(1, port_count + 1), True)
        self.speed_bps = speed_bps or {}
        self.max_meters, self.max_rules, self.max_kbps, self.has_groups = 4096, 10**6, 2**32, True
        self.tx_bytes, self.rx_bytes, self.rx_packets = defaultdict(int), defaultdict(int), defaultdict(int)
        self.tx_packets, self.description = defaultdict(int), (b"Open vSwitch", b"3.1.0")
        self.changes, self.refused_requests, self.now_s = 0, (), 0.0
        self.vet, self.shown = lambda _kind, _entry: None, lambda rule: (rule.packets, rule.bytes)
        self.wipe()

    def wipe(self):
        self.rules, self.meters, self.groups = {}, {}, {}
        self._shapes, self._is_mixed = defaultdict(set), False
        self._counted, self._timed, self._metered = {}, {}, defaultdict(set)
        self.meter_bytes = defaultdict(int)  # with those that it drops

    def connect(self, write):
        self.write, self._inbox = write, b""
        self._send(0)

    def set_port(self, number, up):
        self.up[number] = up
        self._send(12, struct.pack("!B7x", 2) + self._describe(number))

    def add_rule(self, rule):
        key = rule.table, rule.priority, tuple(rule.fields), tuple(rule.fields.values())
        if key in self.rules and not rule.flags & 4:
            rule.packets, rule.bytes = self.rules[key].packets, self.rules[key].bytes
        elif len(self.rules) >= self.max_rules:
            raise RefusedError(TABLE_FULL)
        self.rules[key] = rule
        self._shapes[rule.table].add(key[1:3])
        self._is_mixed |= rule.cookie >> 48 != 0xC0BA or rule.table != 0
        if rule.cookie >> 34 & 1:
            self._counted[key] = rule
        if rule.meter:
            self._metered[rule.meter].add(key)
        self._timed.pop(key, None)
        if rule.timeout_s:
            self._timed[key] = rule

    def set_clock(self, now_s):
        self.now_s = now_s
        for key in [key for key, rule in self._timed.items() if now_s > rule.added_s + rule.timeout_s]:
            self._delete(key)

    def delete_rules(self, condition):
        for key in [key for key in sorted(self.rules, key=repr) if condition(self.rules[key])]:  # it may be random
            self._delete(key)

    def look_up(self, fields, table=0):
        for priority, names in sorted(self._shapes[table], reverse=True):
            if rule := self.rules.get((table, priority, names, tuple(fields.get(name) for name in names))):
                return rule
        return None

    def queue_for(self, rule, fields):
        """The queue of a packet that has these fields once `rule` has set its own."""
        found = rule.resubmit is not None and self.look_up(fields, rule.resubmit)
        return (found.queue if found else rule.queue) or 0

    def next_port(self, rule, fields):
        """None for a drop. OpenFlow sends a packet back by the port that it came in on only as IN_PORT."""
        out = rule.output
        if rule.group is not None:
            live = [port for port in self.groups[rule.group][0] if self.up[port]]
            flow_hash = hash((fields.get("src"), fields.get("dst"), fields.get("dst_port", 0)))
            out = live[flow_hash % len(live)] if live else None
        return None if out == fields["in_port"] else out

    def take_frame(self, port, frame):
        self.rx_packets[port] += 1
        fields = {"in_port": port, "eth_dst": int.from_bytes(frame[:6]), "eth_type": int.from_bytes(frame[12:14])}
        fields["eth_src"] = int.from_bytes(frame[6:12])
        if fields["eth_type"] == 0x8100:
            fields["eth_type"] = int.from_bytes(frame[16:18])
        elif fields["eth_type"] == 0x0800 and frame[33:]:
            fields |= {"dscp": frame[15] >> 2, "proto": frame[23]}
            fields |= {"src": int.from_bytes(frame[26:30]), "dst": int.from_bytes(frame[30:34])}
        elif fields["eth_type"] == 0x0806:
            fields |= {name: int.from_bytes(frame[slice(*PLACES[name])]) for name in ("arp_spa", "arp_tpa")}
        rule = self.look_up(fields)
        if rule and (rule.output == CONTROLLER or rule.is_copied):
            head = struct.pack("!IHBBQHHII6x", 0xFFFFFFFF, len(frame), 1, 0, rule.cookie, 1, 12, 0x80000004, port)
            self._send(10, head + frame)
        if rule and (out := self.next_port(rule, fields)) and out != CONTROLLER:
            for name, value in rule.sets.items():
                if name == "dscp":
                    frame = frame[:15] + bytes([value << 2 | frame[15] & 3]) + frame[16:]
                    continue
                start, end = PLACES[name]
                frame = frame[:start] + value.to_bytes(end - start) + frame[end:]
            self.emit(self, port if out == IN_PORT else out, frame)

    def take_bytes(self, data):
        inbox, start = self._inbox + data, 0
        while len(inbox) - start >= 8:
            _, kind, length, xid = struct.unpack_from("!BBHI", inbox, start)
            if len(inbox) - start < length:
                break
            try:
                self._handle(kind, xid, inbox[start + 8 : start + length])
            except RefusedError as error:
                self._send(1, struct.pack("!HH", *error.args[0]) + inbox[start : start + min(length, 64)], xid)
            start += length
        self._inbox = inbox[start:]

    def _send(self, kind, body=b"", xid=0):
        if self.write:
            self.write(struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body)

    def _handle(self, kind, xid, body):
        if kind == 14:
            self._flow_mod(body)
        elif kind in (2, 20):  # echo, barrier
            self._send(kind + 1, body, xid)
        elif kind == 13:
            (length,) = struct.unpack_from("!H", body, 8)
            for (port,) in struct.iter_unpack("!4xI8x", body[16 : 16 + length]):
                self.emit(self, port, body[16 + length :])
        elif kind == 18:
            self._multipart(int.from_bytes(body[:2]), body[8:], xid)
        elif kind == 29:
            self._meter_mod(body)
        elif kind == 15:
            self._group_mod(body)
        elif kind == 5:
            self._send(6, struct.pack("!QIBB2xII", self.dpid, 0, 1, 0, 0x4F, 0), xid)

    def _flow_mod(self, body):
        cookie, mask, table, command, timeout_s, priority, flags, length = struct.unpack_from("!QQBB2xHH12xH4xH", body)
        fields, at, end = {}, 44, 40 + (length + 7) // 8 * 8
        while at < 40 + length:
            fields[FIELDS[body[at + 2] >> 1]] = int.from_bytes(body[at + 4 : at + 4 + body[at + 3]])
            at += 4 + body[at + 3]
        key = table, priority, tuple(fields), tuple(fields.values())
        old = self._timed.get(key)
        if old and (old.cookie, old.instructions, old.timeout_s, flags) == (cookie, body[end:], timeout_s, 0):
            old.added_s = self.now_s  # a renewal
            return
        self.changes += 1
        if command == 4:
            if key in self.rules and self.rules[key].cookie & mask == cookie & mask:
                self._delete(key)
            return
        assert command == 0
        rule = FakeRule(priority, fields, cookie, flags, body[40:end], body[end:], table=table)
        rule.timeout_s, rule.added_s = timeout_s, self.now_s
        for instruction in items(rule.instructions):
            if instruction[1] == 6:
                rule.meter = int.from_bytes(instruction[4:8])
            for action in items(instruction[8:]):
                rule.is_copied |= rule.output == CONTROLLER
                if action[:2] == EXPERIMENTER:
                    if action[4:12] != RESUBMIT or self.description[0] != b"Open vSwitch":
                        raise RefusedError(BAD_EXPERIMENTER)
                    assert rule.output is None, "after the output it would choose no queue"
                    rule.resubmit = action[12]
                    continue
                if action[1] == 25:
                    rule.sets[FIELDS[action[6] >> 1]] = int.from_bytes(action[8 : 8 + action[7]])
                    continue
                setattr(rule, {0: "output", 21: "queue", 22: "group"}[action[1]], int.from_bytes(action[4:8]))
        if rule.meter is not None and rule.meter not in self.meters:
            raise RefusedError(UNKNOWN_METER)
        if rule.group is not None and rule.group not in self.groups:
            raise RefusedError(UNKNOWN_GROUP)
        self.vet("rule", rule)
        self.add_rule(rule)

    def _delete(self, key):
        del self.rules[key]
        self._counted.pop(key, None)
        self._timed.pop(key, None)

    def _meter_mod(self, body):
        self.changes += 1
        command, flags, number = struct.unpack_from("!HHI", body)
        if command == 2:
            self.delete_meter(number)
        elif (command == 0) == (number in self.meters):
            raise RefusedError(METER_EXISTS if command == 0 else UNKNOWN_METER)
        else:
            rate, burst = struct.unpack_from("!II", body, 12)
            if command == 0:
                self.vet("meter", flags)
            assert rate > 0 and 1 <= number <= self.max_meters
            self.meters[number] = flags, min(rate, self.max_kbps), burst
            self.meter_bytes[number] = 0  # as in Open vSwitch

    def delete_meter(self, number):
        self.meters.pop(number, None)
        for key in self._metered.pop(number, ()):
            if key in self.rules and self.rules[key].meter == number:
                self._delete(key)

    def _group_mod(self, body):
        self.changes += 1
        command, number = struct.unpack_from("!H2xI", body)
        if command == 2:
            self.groups.pop(number, None)
            self.delete_rules(lambda rule: rule.group == number)
        elif command == 0 and number in self.groups:
            raise RefusedError(GROUP_EXISTS)
        else:
            self.vet("group", number)
            self.groups[number] = [int.from_bytes(bucket[20:24]) for bucket in items(body[8:], 0)], body[8:]

    def _describe(self, number):
        name = f"f{self.dpid}" if number == LOCAL else f"f{self.dpid}-{number}"
        mac = struct.pack("!BHHB", 6, self.dpid & 0xFFFF, number & 0xFFFF, 0)
        kbps = int(self.speed_bps.get(number, 0) / 1000)
        return struct.pack("!I4x6s2x16sII16xII", number, mac, name.encode(), 0, not self.up.get(number), kbps, 0)

    def _selected(self, request):
        table, cookie, mask = struct.unpack_from("!B15xQQ", request)
        rules = self._counted if cookie >> 34 & mask >> 34 & 1 else self.rules
        return [
            rule for rule in rules.values() if rule.cookie & mask == cookie & mask and table in (rule.table, ALL_TABLES)
        ]

    def _multipart(self, kind, request, xid):
        if kind in self.refused_requests:
            raise RefusedError(BAD_MULTIPART)
        if kind == 0:
            parts = [struct.pack("!256x256s256s288x", *self.description)]
        elif kind == 1:
            parts = [
                struct.pack("!HB9xH", 48 + len(r.match) + len(r.instructions), r.table, r.priority)
                + struct.pack("!2xHH4xQQQ", r.timeout_s, r.flags, r.cookie, *self.shown(r))
                + r.match
                + r.instructions
                for r in self._selected(request)
            ]
        elif kind == 2:
            ours = len(self._selected(request)) if self._is_mixed else len(self.rules)
            parts = [struct.pack("!16xI4x", ours)]
        elif kind == 4:
            numbers = [number for number in self.up if int.from_bytes(request[:4]) in (number, 0xFFFFFFFF)]
            tables = self.rx_packets, self.tx_packets, self.rx_bytes, self.tx_bytes
            parts = [struct.pack("!I4xQQQQ72x", number, *(table[number] for table in tables)) for number in numbers]
        elif kind == 7:
            parts = [struct.pack("!HBxI", 8 + len(raw), 1, number) + raw for number, (_, raw) in self.groups.items()]
        elif kind == 8 and self.has_groups:
            parts = [struct.pack("!I36x", 0xF)]
        elif kind == 9:
            parts = [struct.pack("!IH18xQ24x", n, 56, self.meter_bytes[n]) for n in self.meters]
        elif kind == 10:
            parts = [struct.pack("!HHIHHII4x", 24, flags, n, 1, 16, *band) for n, (flags, *band) in self.meters.items()]
        elif kind == 11 and self.max_meters:
            parts = [struct.pack("!IIIBB2x", self.max_meters, 2, 0xF, 8, 0)]
        elif kind == 13:
            parts = [self._describe(number) for number in [*self.up, LOCAL]]
        else:
            raise RefusedError(BAD_MULTIPART)
        # Small parts, so that every test meets replies that come in several.
        for start in range(0, len(parts) or 1, 32):
            more = start + 32 < len(parts)
            self._send(19, struct.pack("!HH4x", kind, more) + b"".join(parts[start : start + 32]), xid)
