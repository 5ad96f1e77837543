"""GML, including the Topology Zoo's, whose repeated labels and unannounced parallel links NetworkX refuses."""

import html
import re
import sys
from collections.abc import Iterator
from typing import Any

from topology.errors import InputError
from topology.limits import check_depth, check_values
from topology.reading.attributes import GRAPH_FIELDS, LINK_FIELDS
from topology.reading.draft import Draft
from topology.text.numbers import integer_or_text
from topology.text.places import field_of, quoted

_TOKEN = re.compile(r'#[^\n]*+|"[^"]*+"?|[\[\]]|[^\s\[\]"]++')
_ENTITY = re.compile(r"&#?\w{1,10};")

_Entry = tuple[str, Any, int]  # a key, its value or its own entries, and its line


def draft_gml(text: str) -> Draft:
    """Read the one graph in a GML file."""
    top = _entries(_tokens(text), 0, 1)
    graphs = [value for key, value, _ in top if key.lower() == "graph" and isinstance(value, list)]
    if len(graphs) != 1:
        raise InputError("", f"a GML file needs one graph [ ... ], and this has {len(graphs)}")
    draft = Draft(_attributes(graphs[0]))
    if "directed" not in map(GRAPH_FIELDS.field, draft.graph):
        draft.graph = {**draft.graph, "directed": False}  # GML's own default, whatever the links suggest
    for key, value, line in graphs[0]:
        if key.lower() in ("node", "edge") and isinstance(value, list):
            add = draft.add_node if key.lower() == "node" else draft.add_link
            add(f"line {line}", _attributes(value))
    if "Creator" not in draft.graph and not any(key == "Creator" for key, _, _ in top):
        _restore_networkx_names(draft)
    return draft


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line, counted_to = 1, 0
    for count, match in enumerate(_TOKEN.finditer(text), 1):
        check_values(count)
        line, counted_to = line + text.count("\n", counted_to, match.start()), match.start()
        if not match[0].startswith("#"):
            yield match[0], line


def _entries(tokens: Iterator[tuple[str, int]], depth: int, opened_at: int) -> list[_Entry]:
    check_depth(depth)
    entries: list[_Entry] = []
    for key, line in tokens:
        if key == "]" and depth:
            return entries
        if not key[0].isalpha() and key[0] != "_":
            raise InputError(f"line {line}", f"not valid GML: expected a key, not {quoted(key)}")
        token, _ = next(tokens, ("]", line))
        if token == "]":
            raise InputError(f"line {line}", f"not valid GML: {quoted(key)} has no value; put text in quotation marks")
        value = _entries(tokens, depth + 1, line) if token == "[" else _scalar(token, line)
        entries.append((sys.intern(key), value, line))
    if depth:
        raise InputError(f"line {opened_at}", 'not valid GML: nothing closes this "["')
    return entries


def _scalar(token: str, line: int) -> str | int:
    if not token.startswith('"'):
        return integer_or_text(token)
    if len(token) == 1 or not token.endswith('"'):
        raise InputError(f"line {line}", "not valid GML: nothing closes this quotation mark")
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), token[1:-1])


def _attributes(entries: list[_Entry]) -> dict[str, Any]:
    attributes: dict[str, Any] = {}
    for key, value, line in entries:
        if isinstance(value, list):
            continue
        if attributes.setdefault(key, value) != value and (LINK_FIELDS.field(key) or key == "id"):
            raise InputError(f"line {line}", f"{quoted(key)} is given twice; keep one")
    return attributes


def _restore_networkx_names(draft: Draft) -> None:
    """NetworkX numbers the nodes from 0 and saves their names as labels, so that a node named 1 may have the id 0."""
    ids = [node.get("id") for _, node in draft.nodes]
    labels = [str(node["label"]) for _, node in draft.nodes if "label" in node]
    if ids != list(range(len(ids))) or len(set(labels)) < len(ids) or set(labels).isdisjoint(map(str, ids)):
        return
    names = {id: integer_or_text(label) for id, label in zip(ids, labels, strict=True)}
    draft.nodes = [(place, {**node, "id": names[node["id"]], "label": None}) for place, node in draft.nodes]
    for position, (place, link) in enumerate(draft.links):
        for end in ("source", "target"):
            if link.get(end) not in names:
                raise InputError(field_of(place, end), f"no node has the id {quoted(link.get(end))}")
        draft.links[position] = place, {**link, "source": names[link["source"]], "target": names[link["target"]]}
