"""What one switch holds of ours, and how that differs from what it should hold."""

import logging
import math
import random
from collections.abc import Callable, Iterable
from itertools import islice, takewhile
from typing import Any

from controller.openflow import wire
from controller.openflow.entries import GROUP_IDS, Entry, GroupId, Key, Match, Meter, MeterId, Priority, Rule
from controller.openflow.strangers import check_strangers
from controller.openflow.switch import Switch

log = logging.getLogger(__name__)

_INHERITANCE_S = 10.0
_RENEW_S = 3.0  # the age at which a rule that lapses is sent again
_RENEWAL_TURNS, _LEAST_RENEWALS = 8, 100  # many such rules are spread over this many seconds more
SAMPLE_RULES = 64  # about as many as a routine audit reads, because the library parses them slowly
_ORDINARY = Priority.FORWARD, Priority.KNOWN_ARP, Priority.VLAN

Change = tuple[Key, Entry | None]


class FlowTable:
    """Tracks a switch's entries. `held` counts a change as made once it is sent; an error or an audit corrects it."""

    def __init__(
        self, switch: Switch, desired: dict[Key, Entry], changed: set[int], on_missing: Callable[[int, Rule], None]
    ) -> None:
        self.switch = switch
        self.held: dict[Key, Entry] = {}
        self.sent_s: list[float] = []  # one for each batch that awaits its barrier
        self._desired = desired
        self._dirty: set[Key] = set()  # keys that may differ
        self._changed = changed  # holds our dpid while there are such keys
        self._on_missing = on_missing
        self._leased_s: dict[Key, float] = {}  # when each rule that lapses was sent, oldest first
        self._renewing: set[Key] = set()
        self._rule_count = 0
        self._samples = 0
        self._unconfirmed: dict[Key, Change] = {}  # the latest for each key
        self._sent: dict[int, tuple[Key, Entry | None, Entry | None]] = {}
        self._sent_during_audit: set[Key] | None = None
        self._misread: dict[Key, tuple[Entry, Entry]] = {}
        self._inherited_until_s: float | None = None
        self._excused: set[Key] = set()  # refused once, for want of a meter or a group that an audit may put back
        self._has_lacked_rules = False
        self._owes_audit = False  # a whole one was asked for while a part was being read
        self._sweeps = random.randrange(48)  # so as not to repeat the last controller's
        self._changed_meters: dict[int, float] = {}
        self._allowed_bits: dict[MeterId, tuple[float, float]] = {}  # and up to when

    def mark(self, keys: Iterable[Key]) -> None:
        """Have these keys compared in the next round."""
        self._dirty.update(keys)
        self._changed.add(self.switch.dpid)

    def is_settled(self, key: Key) -> bool:
        return self.is_idle() or (key not in self._dirty and key not in self._unconfirmed)

    def is_idle(self) -> bool:
        return not self._dirty and not self._unconfirmed

    def is_inheriting(self, now_s: float) -> bool:
        """Whether it keeps an earlier controller's rules for ordinary traffic."""
        return now_s <= (self._inherited_until_s or -math.inf)

    def take_changes(self) -> tuple[list[Change], list[Change], list[Change]]:
        """The entries to add, to alter and to remove. Each list must be given to `send`."""
        changes: tuple[list[Change], list[Change], list[Change]] = [], [], []
        for key in self._dirty:
            held, desired = self.held.get(key), self._desired.get(key)
            if held == desired and not (held and key in self._renewing):
                continue
            if desired is None and self._inherited_until_s and _carries_ordinary_traffic(key):
                continue
            self._unconfirmed[key] = change = key, desired
            changes[0 if held is None else 1 if desired else 2].append(change)
        self._dirty, self._renewing = set(), set()
        return changes

    def take_changed_meters(self) -> dict[int, float]:
        """By id: when each meter was last sent, of those that have been since the last call."""
        changed, self._changed_meters = self._changed_meters, {}
        return changed

    def allowed_bits(self, key: MeterId, now_s: float) -> float:
        """A running total of the most that a meter may have passed: its rates, and a full bucket at each change."""
        bits, at_s = self._allowed_bits.setdefault(key, (0.0, now_s))
        meter = self.held.get(key)
        return bits + (meter.rate * 1000 * (now_s - at_s) if isinstance(meter, Meter) else 0)

    def renew(self, now_s: float) -> None:
        """Have the oldest rules that lapse sent again. Call it once a second."""
        old = takewhile(lambda key: now_s - self._leased_s[key] >= _RENEW_S, self._leased_s)
        if due := set(islice(old, max(_LEAST_RENEWALS, len(self._leased_s) // _RENEWAL_TURNS))):
            self._renewing |= due
            self.mark(due)

    def send(self, changes: list[Change], now_s: float) -> None:
        """Send changes: meters and groups come before the rules that use them, and go after them."""
        rules = [change for change in changes if isinstance(change[0], Match)]
        others = [change for change in changes if not isinstance(change[0], Match)]
        first, second = (rules, others) if changes[0][1] is None else (others, rules)
        xids = [self._send(*change, now_s) for change in first]
        if first and second and not self.switch.ovs_version:  # others may reorder what lies between two barriers
            self.switch.dialogue.send(wire.BARRIER)
        xids += [self._send(*change, now_s) for change in second]
        self.sent_s.append(now_s)

        def confirm(_reply: object, _now_s: float) -> None:
            del self.sent_s[0]
            for xid in xids:
                if (accepted := self._sent.pop(xid, None)) and self._excused:
                    self._excused.discard(accepted[0])
            for change in changes:
                if (latest := self._unconfirmed.pop(change[0], change)) is not change:
                    self._unconfirmed[change[0]] = latest
            if self._has_lacked_rules and not self._unconfirmed:
                self._sweep_cache()

        self.switch.dialogue.ask(wire.BARRIER, confirm)
        self.switch.dialogue.flush()  # so that it works while the next switch's changes are packed

    def refuse(self, error: Any) -> Change | None:
        """Take back the change that an error names, and return it. The next audit tries it again.

        If someone may just have deleted what the change needs, that audit starts now, and None is returned.
        """
        if error.xid not in self._sent:
            return None
        key, before, entry = self._sent.pop(error.xid)
        self._hold(key, before)
        if wire.lacks_entry(key, error) and key not in self._excused:
            self._excused.add(key)
            self.audit()
            return None
        return key, entry

    def is_awaiting(self, xid: int) -> bool:
        """Whether this is a change that the switch has yet to confirm."""
        return xid in self._sent

    def check(self, now_s: float) -> None:
        """Audit if the number of our rules is off, which is much cheaper to ask than the rules themselves."""
        if self._inherited_until_s and now_s > self._inherited_until_s:
            self._inherited_until_s = None
            self.mark(self.held.keys() - self._desired.keys())
        expected = self._rule_count

        def compare(reply: list[Any] | None, _now_s: float) -> None:
            if reply and reply[0].flow_count != expected:
                self.audit()

        if not self.sent_s:
            self.switch.dialogue.ask(wire.RULE_COUNT, compare)

    def audit_sample(self) -> None:
        """Audit the next part of the table, to find in time what has been altered in place or overridden."""
        mask = (1 << (self._rule_count // SAMPLE_RULES).bit_length()) - 1
        self._samples += 1
        self.audit(cookie_bits=self._samples & mask, mask=mask)
        counts: list[Any] = []

        def compare(_reply: object, _now_s: float) -> None:
            if len(counts) == 2:
                check_strangers(self.switch, self.held, counts[0].flow_count - counts[1].flow_count)

        for request in wire.TABLE_0_COUNT, wire.OUR_TABLE_0_COUNT:
            self.switch.dialogue.ask(request, lambda reply, _now_s: counts.extend(reply or ()))
        self.switch.dialogue.ask(wire.BARRIER, compare)

    def audit(self, on_done: Callable[[float], None] | None = None, cookie_bits: int = 0, mask: int = 0) -> None:
        """Read our meters and groups, and our rules with these cookie bits, and mark what differs."""
        if self._sent_during_audit is not None:
            self._owes_audit |= not mask
            return
        sent = self._sent_during_audit = set()
        found: dict[Key, Entry] = {}
        switch = self.switch

        def collect(request: wire.Message, kind: type, read: Callable[[Any], Any], ours: range = range(0)) -> None:
            def take(items: list[Any] | None, _now_s: float) -> None:
                if items is None:  # a switch that will not say has not thereby lost anything
                    found.update(pair for pair in self.held.items() if isinstance(pair[0], kind))
                else:
                    found.update(pair for pair in map(read, items) if kind is Match or pair[0].number in ours)

            switch.dialogue.ask(request, take)

        def finish(_reply: object, now_s: float) -> None:
            self._sent_during_audit = None
            asked = [k for k, e in self.held.items() if type(e) is not Rule or e.cookie & mask == cookie_bits]
            self._adopt(found, (found.keys() | asked) - sent, now_s)
            if on_done:
                on_done(now_s)
            is_owed, self._owes_audit = self._owes_audit, False
            if is_owed and mask:
                self.audit()

        collect(wire.rules_with(cookie_bits, mask), Match, wire.read_rule)
        if switch.meter_ids:
            collect(wire.METERS, MeterId, wire.read_meter, switch.meter_ids)
        if switch.has_groups:
            collect(wire.GROUPS, GroupId, wire.read_group, GROUP_IDS)
        switch.dialogue.ask(wire.BARRIER, finish)

    def _adopt(self, found: dict[Key, Entry], keys: set[Key], now_s: float) -> None:
        differing = [key for key in keys if found.get(key) != self.held.get(key)]
        differing = [key for key in differing if not self._is_clamped(key, found.get(key))]
        if self.switch.ready_s is None:
            # An earlier controller's forwarding stays until we have had time to find its links and hosts.
            self._inherited_until_s = now_s + _INHERITANCE_S if found else None
        elif differing:
            log.warning("switch %s: mending %d entries that someone changed", self.switch.id, len(differing))
        expected = self._desired if self.switch.ready_s is None else {key: self.held.get(key) for key in differing}
        for key, entry in expected.items():
            if isinstance(entry, Rule) and getattr(found.get(key), "cookie", None) != entry.cookie:
                self._has_lacked_rules = True
                self._on_missing(self.switch.dpid, entry)
        for key in differing:
            self._hold(key, found.get(key))
        self._misread = {key: pair for key, pair in self._misread.items() if self.held.get(key) in pair}
        self._excused = {key for key in self._excused if key in self._desired}
        if not self._misread:
            self.switch.warnings.clear("clamp")
        if self.held != self._desired:
            self.mark(key for key, _ in self.held.items() ^ self._desired.items())

    def _sweep_cache(self) -> None:
        """Before 3.2, the userspace datapath can mend the wrong flow in its cache, and keep a drop while it is hit."""
        self._has_lacked_rules, self._sweeps = False, self._sweeps + 1
        if (self.switch.ovs_version or (3, 2)) < (3, 2):
            self.switch.dialogue.send(wire.cache_sweep(self._sweeps))

    def _is_clamped(self, key: Key, found: Entry | None) -> bool:
        """A meter that reads back wrong in the same way twice is one that the switch has bent to its limits."""
        if not isinstance(key, MeterId) or found is None or key not in self.held:
            return False
        pair = self.held[key], found
        if self._misread.get(key) != pair:
            self._misread[key] = pair
            return False
        self.switch.warnings.note("clamp", f"it alters our meters: asked for {pair[0]}, it holds {found}")
        return True

    def _send(self, key: Key, entry: Entry | None, now_s: float) -> int:
        if isinstance(key, MeterId) and isinstance(entry, Meter):
            self._allowed_bits[key] = self.allowed_bits(key, now_s) + entry.burst * 1000, now_s
        elif isinstance(key, MeterId):
            self._allowed_bits.pop(key, None)
        before = self._hold(key, entry, now_s)
        xid = self.switch.dialogue.send(wire.change(key, before, entry))
        self._sent[xid] = key, before, entry
        if isinstance(key, MeterId):
            self._changed_meters.pop(key.number, None)
            if entry:
                self._changed_meters[key.number] = now_s
        if self._sent_during_audit is not None:
            self._sent_during_audit.add(key)
        return xid

    def _hold(self, key: Key, entry: Entry | None, sent_s: float = -math.inf) -> Entry | None:
        """Note what the switch now holds, and give what it held."""
        before = self.held.pop(key, None)
        if isinstance(before, Rule):
            self._rule_count -= 1
            if before.lapses:
                del self._leased_s[key]
        if entry is not None:
            self.held[key] = entry
        if isinstance(entry, Rule):
            self._rule_count += 1
            if entry.lapses:
                self._leased_s[key] = sent_s
        return before


def _carries_ordinary_traffic(key: Key) -> bool:
    return isinstance(key, GroupId) or (isinstance(key, Match) and key.priority in _ORDINARY)
