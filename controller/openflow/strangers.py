"""Finds rules that are not ours, and that take packets from ours."""

from collections.abc import Iterable, Mapping
from ipaddress import IPv4Address
from typing import Any

from controller.openflow import wire
from controller.openflow.backend import ofp
from controller.openflow.entries import ARP, IPV4, LLDP, Entry, Key, Match, Priority, Rule, address_in
from controller.openflow.switch import Switch

_MOST_READ = 2000  # rules; the library parses them slowly
_IPV4_FIELDS = ("ipv4_src", "ipv4_dst")


def check_strangers(switch: Switch, held: Mapping[Key, Entry], count: int) -> None:
    """Read the `count` rules of others in table 0, and warn for as long as one overrides ours."""
    if count <= 0:
        switch.warnings.clear("strangers")
    elif count > _MOST_READ:
        switch.warnings.note("strangers", f"it has {count:,} rules that are not ours, which is too many to check")
    else:
        found: list[Any] = []
        for request in wire.RULES_OF_OTHERS:
            switch.dialogue.ask(request, lambda rules, _now_s: found.extend(rules or ()))
        switch.dialogue.ask(wire.BARRIER, lambda _reply, _now_s: _report(switch, held, found))


def _report(switch: Switch, held: Mapping[Key, Entry], strangers: Iterable[Any]) -> None:
    rules = ((key, entry) for key, entry in held.items() if isinstance(key, Match) and isinstance(entry, Rule))
    ours = [(match.priority, fields) for match, rule in rules if (fields := _traffic_of(match, rule))]
    for stranger in sorted(strangers, key=lambda rule: -rule.priority):
        theirs = dict(stranger.match.items())
        if theirs.get("eth_type") == LLDP and _sends_to_controller(stranger):  # as Ryu's own discovery does
            continue
        if any(stranger.priority >= priority and _overlap(theirs, fields) for priority, fields in ours):
            shown = "".join(f", {name}={_shown(name, value)}" for name, value in theirs.items())
            text = f"a rule that is not ours overrides ours (priority={stranger.priority}{shown}); delete it"
            switch.warnings.note("strangers", f"{text}, unless it is meant to")
            return
    switch.warnings.clear("strangers")


def _sends_to_controller(rule: Any) -> bool:
    actions = (action for instruction in rule.instructions for action in getattr(instruction, "actions", ()))
    return any(getattr(action, "port", None) == ofp.OFPP_CONTROLLER for action in actions)


def _traffic_of(key: Match, entry: Rule) -> dict[str, Any] | None:
    """The fields of the packets that a rule of ours is there for: a flow's, a host's IPv4, ARP or LLDP."""
    if key.priority == Priority.FORWARD:
        return {"eth_type": IPV4, "ipv4_dst": address_in(entry.cookie)} | wire.fields_of(key)
    return wire.fields_of(key) if key.flow or key.eth_type in (ARP, LLDP) else None


def _overlap(theirs: Mapping[str, Any], ours: Mapping[str, Any]) -> bool:
    if theirs.get("vlan_vid"):  # ours are for untagged frames
        return False
    for name in theirs.keys() & ours.keys():
        value, mask = theirs[name] if isinstance(theirs[name], tuple) else (theirs[name], -1)
        if (_number(name, value) ^ _number(name, ours[name])) & _number(name, mask):
            return False
    return True


def _number(name: str, value: int | str) -> int:
    if isinstance(value, int):
        return value
    return int(IPv4Address(value)) if name in _IPV4_FIELDS else int(value.replace(":", ""), 16)


def _shown(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        return "/".join(map(str, value))
    return f"{value:#06x}" if name == "eth_type" else str(value)
