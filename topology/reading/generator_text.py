"""Generated networks, named by text such as `fattree:k=4,alpha=2,capacity=10Gbps`."""

import os
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from topology.errors import InputError
from topology.generators import fat_tree, fat_tree_size, leaf_spine, switch
from topology.limits import MAX_LINKS, MAX_NODES, check_limit
from topology.model import Network
from topology.reading.attributes import parse_capacity
from topology.text.choices import check_choice, parse_flag
from topology.text.fields import squashed
from topology.text.numbers import integer_or_text
from topology.text.places import quoted


class _Generator(NamedTuple):
    make: Callable[..., Network]
    counts: Mapping[str, int | None]  # with their defaults
    rates: tuple[str, ...]
    nodes_and_links: Callable[..., tuple[int, int]]  # known before anything is built


_GENERATORS = {
    "fattree": _Generator(fat_tree, {"k": 4, "alpha": 2}, ("capacity",), fat_tree_size),
    "switch": _Generator(switch, {"ports": None}, ("capacity",), lambda ports: (ports + 1, ports)),
    "leafspine": _Generator(
        leaf_spine,
        {"leaves": 4, "spines": 2, "hosts": 4},
        ("capacity", "uplink"),
        lambda leaves, spines, hosts: (leaves * (hosts + 1) + spines, leaves * (hosts + spines)),
    ),
}


def is_generator_text(text: str) -> bool:
    """Whether the text asks for a generator, even a misspelt one, and is not the name of a file."""
    name, _, settings = text.partition(":")
    is_named = re.fullmatch(r"[\w -]{2,}", name) and (squashed(name) in _GENERATORS or "=" in settings)
    return bool(is_named) and not os.path.isfile(text)


def generate(text: str, capacity_bps: float | None = None) -> Network:
    """Make the network that the text names. `capacity_bps` applies if the text gives no capacity.

    >>> len(generate("switch:ports=150,capacity=1Gbps").hosts)
    150
    """
    name, _, settings = text.partition(":")
    check_choice(squashed(name), _GENERATORS, "generator")
    generator = _GENERATORS[squashed(name)]
    given = _settings(settings, [*generator.counts, *generator.rates, "duplex"])
    counts = {key: _count(given.get(key), default, key) for key, default in generator.counts.items()}
    nodes, links = generator.nodes_and_links(**counts)
    check_limit(nodes, MAX_NODES, "nodes")
    check_limit(links, MAX_LINKS, "links")
    rates: dict[str, Any] = {} if capacity_bps is None else {"capacity_bps": capacity_bps}
    rates |= {f"{key}_bps": parse_capacity(given[key], key) for key in generator.rates if key in given}
    return generator.make(**counts, **rates, duplex=parse_flag(given.get("duplex", True), "duplex"))


def _settings(text: str, known: list[str]) -> dict[str, str]:
    settings: dict[str, str] = {}
    for setting in filter(str.strip, re.split(r",(?!\d)", text)):  # a comma before a digit is part of a number
        key, equals, value = (part.strip() for part in setting.partition("="))
        key = key.lower()
        if not equals:
            raise InputError("", f"{quoted(setting)} is not a setting; write NAME=VALUE for {', '.join(known)}")
        check_choice(key, known, "setting")
        if key in settings:
            raise InputError(key, "given twice; keep one")
        settings[key] = value
    return settings


def _count(text: str | None, default: int | None, key: str) -> int:
    if text is None:
        if default is None:
            raise InputError(key, f"missing; add a setting such as {key}=8")
        return default
    count = integer_or_text(text)
    if isinstance(count, str) or count < 1:
        raise InputError(key, f"{quoted(text)} is not a whole number of 1 or more")
    return count
