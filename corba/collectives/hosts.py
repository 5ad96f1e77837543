"""Lists of hosts with ranges, as cluster tools write them."""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Set
from itertools import islice, product
from math import prod

from topology.errors import InputError
from topology.limits import MAX_FILE_BYTES, MAX_NAME_LENGTH, MAX_NODES, check_limit
from topology.text.names import parse_name
from topology.text.places import quoted

HostList = str | Iterable[Hashable]

_PATTERN = re.compile(r"(?:[^\s,\[]++|\[[^\]]*+\]?)++")
_BRACKETS = re.compile(r"\[([^\[\]]*+)\]")
_RANGE = re.compile(r"\s*+([0-9]{1,18})\s*+(?:-\s*+([0-9]{1,18})\s*+(?:/\s*+([0-9]{1,18})\s*+)?)?")

_Numbers = list[tuple[range, int]]  # what one pair of brackets holds: ranges, each with its least number of digits


def parse_hosts(hosts: HostList) -> list[Hashable]:
    """The hosts in order, each once. In a Python list, only the names with brackets are expanded.

    >>> parse_hosts("h[3-1,9],x"), parse_hosts(["r[1-2]n[08-12/4]", 7])
    (['h3', 'h2', 'h1', 'h9', 'x'], ['r1n08', 'r1n12', 'r2n08', 'r2n12', 7])
    """
    found: dict[str, Hashable] = {}
    for entry in _entries(hosts):
        for name in map(parse_name, _expanded(entry, len(found)) if isinstance(entry, str) else [entry]):
            if str(name) in found:
                raise InputError("", f"{quoted(name)} is listed twice; list each host once, however many ranks it has")
            found[str(name)] = name
    return list(found.values())


def _entries(hosts: HostList) -> Iterator[Hashable]:
    if isinstance(hosts, Mapping | Set | bytes) or not isinstance(hosts, Iterable):
        raise InputError("", f'expected hosts in order, as a list or as text such as "h[1-8]", not {quoted(hosts)}')
    if isinstance(hosts, str):
        check_limit(len(hosts), MAX_FILE_BYTES, "characters")
        yield from (match[0] for match in _PATTERN.finditer(hosts))
        return
    check_limit(len(entries := list(islice(hosts, MAX_NODES + 1))), MAX_NODES, "hosts")
    for entry in entries:
        yield from _entries(entry) if isinstance(entry, str) and "[" in entry else [entry]


def _expanded(pattern: str, hosts_before: int) -> Iterable[str]:
    """The names that one pattern stands for. The last brackets count fastest."""
    check_limit(pattern.count("["), MAX_NAME_LENGTH, "brackets in a name")
    check_limit(pattern.count(","), MAX_NODES, "ranges in a name")
    parts = _BRACKETS.split(pattern)
    texts, brackets = parts[::2], [_numbers(inside, pattern) for inside in parts[1::2]]
    if any("[" in text or "]" in text for text in texts):
        raise InputError("", f"the brackets in {quoted(pattern)} do not pair up; write as in h[1-8]")
    count = prod(sum(len(numbers) for numbers, _ in ranges) for ranges in brackets)
    check_limit(hosts_before + count, MAX_NODES, f"hosts, at {quoted(pattern)}")
    digits = [[f"{number:0{width}}" for numbers, width in ranges for number in numbers] for ranges in brackets]
    return ("".join(map(str.__add__, texts, (*chosen, ""))) for chosen in product(*digits))


def _numbers(inside: str, pattern: str) -> _Numbers:
    ranges = []
    for text in inside.split(","):
        match = _RANGE.fullmatch(text)
        if not match or not (step := int(match[3] or 1)):
            hint = "write as in [1-8], [1-4,9] or, for every fourth, [1-16/4]"
            raise InputError("", f"{quoted(text)} in {quoted(pattern)} is not a number or a range; {hint}")
        ends = match[1], match[2] or match[1]
        first, last = map(int, ends)
        numbers = range(first, last + 1, step) if first <= last else range(first, last - 1, -step)
        ranges.append((numbers, max(len(end) if end.startswith("0") else 1 for end in ends)))
    return ranges
