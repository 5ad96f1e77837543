"""The files that MiniEdit, Mininet's editor, saves."""

from collections.abc import Iterator, Mapping
from typing import Any

from topology.errors import InputError
from topology.reading.draft import Draft, Record
from topology.text.places import quoted


def is_miniedit(document: Mapping[Any, Any]) -> bool:
    """Whether its nodes keep their settings under `opts`."""
    match document:
        case {"hosts": [{"opts": _}, *_]} | {"switches": [{"opts": _}, *_]}:
            return "nodes" not in document
    return False


def draft_miniedit(document: Mapping[Any, Any]) -> Draft:
    """Read the hosts, the switches and the links, whose `bw` is Mbit/s."""
    draft = Draft({"directed": False, "capacity_unit": "Mbps"})
    for section, kind in ("hosts", "host"), ("switches", "switch"):
        for place, node in _entries(document, section):
            unnamed = f"{kind[0]}{node['number']}" if isinstance(node.get("number"), str | int) else None
            draft.add_node(place, {"id": node.get("hostname", unnamed), "kind": kind})
    for place, link in _entries(document, "links"):
        draft.add_link(place, link)
    return draft


def _entries(document: Mapping[Any, Any], section: str) -> Iterator[Record]:
    """Each with its `opts` beside its other keys."""
    if not isinstance(entries := document.get(section), list):
        raise InputError(section, f"expected a list, not {quoted(entries)}")
    for number, entry in enumerate(entries):
        if not isinstance(entry, Mapping) or not isinstance(opts := entry.get("opts", {}), Mapping):
            raise InputError(f"{section}[{number}]", 'expected an object, with its settings in the object "opts"')
        yield f"{section}[{number}]", {**opts, **entry}
