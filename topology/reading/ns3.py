"""The topology files of HPCC's ns-3 simulator and its descendants, such as ConWeave and SimAI."""

import re
from collections.abc import Iterator

from topology.errors import InputError
from topology.limits import MAX_LINKS, MAX_NODES, check_limit
from topology.reading.draft import Draft
from topology.text.lines import Line, counted_lines, read_lines
from topology.text.numbers import integer_or_text
from topology.text.places import quoted

_LINK = re.compile(r"([0-9]++)\s++([0-9]++)\s++(\S++)\s++\.?[0-9]")


def draft_ns3(text: str) -> Draft:
    """Read the counts, the switches' ids and the links. The other nodes are hosts."""
    lines = read_lines(text)
    place, first = next(lines)
    counts = [int(word) for word in first.split(maxsplit=5)[:5]]
    # SimAI also counts the GPUs in a server, and counts its NVSwitches apart.
    nodes, switches, links = counts if len(counts) == 3 else (counts[0], counts[2] + counts[3], counts[4])
    check_limit(max(nodes, switches), MAX_NODES, "nodes", place)
    check_limit(links, MAX_LINKS, "links", place)
    draft, switch_ids = Draft({"directed": False}), _switch_ids(lines, switches, nodes)
    for node in range(nodes):
        draft.add_node(place, {"id": node, "kind": "switch" if node in switch_ids else "host"})
    for place, line in counted_lines(lines, links, "links", _LINK.match):
        if not (link := _LINK.match(line)):
            cause = f'{quoted(line)} is not a link such as "0 4 100Gbps 1us 0"; check the counts on the first line'
            raise InputError(place, cause)
        draft.add_link(place, {"source": link[1], "target": link[2], "capacity": link[3]})
    if not nodes:
        raise InputError("", "the first line counts no nodes")
    return draft


def _switch_ids(lines: Iterator[Line], count: int, nodes: int) -> set[int]:
    ids: list[int] = []
    while len(ids) < count:
        place, line = next(lines, ("", "the end"))
        for word in line.split(maxsplit=count):
            if isinstance(node := integer_or_text(word), str) or not 0 <= node < nodes or len(ids) == count:
                wanted = f"the first line announces {count} switches, with ids from 0 to {nodes - 1}"
                raise InputError(place, f"{quoted(word)} does not fit; {wanted}")
            ids.append(node)
    return set(ids)
