"""GraphML, read as a stream so that links keep their order and errors have a line."""

from typing import Any
from xml.parsers import expat

from topology.errors import InputError, UnknownFormatError
from topology.limits import check_depth, check_limit, check_values
from topology.reading.attributes import GRAPH_FIELDS, LINK_FIELDS, MIXED_DIRECTIONS, NODE_FIELDS
from topology.reading.draft import Draft
from topology.text.choices import parse_flag
from topology.text.places import quoted

_MAX_DEFAULTS = 10  # of those that mean something here; each is copied to every node or link


def draft_graphml(text: str) -> Draft:
    """Read the one graph in a GraphML file, with the nodes of any graphs nested in it."""
    check_values(text.count("<") - text.count("</") + 2 * text.count("="))
    return _Reader().read(text)


class _Reader:
    def __init__(self) -> None:
        self._parser = expat.ParserCreate()
        self._graph: dict[str, Any] = {}
        self._draft = Draft(self._graph)
        self._prefix = ""  # of GraphML's own elements, such as "ns0:"
        self._names: dict[str, str] = {}  # of attributes, by the id of their key
        self._defaults: dict[str, dict[str, str]] = {"graph": {}, "node": {}, "edge": {}}
        self._open: list[tuple[str, dict[str, str], str]] = []  # each element's tag, XML attributes and place
        self._data: list[dict[str, str]] = []  # of each open graph, node and edge
        self._text: list[str] = []
        self._edge_default: bool | None = None
        self._directions: set[bool] = set()

    def read(self, text: str) -> Draft:
        self._parser.buffer_text = True
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text.append
        try:
            self._parser.Parse(text.lstrip() if text.lstrip().startswith("<?xml") else text, True)
        except expat.ExpatError as error:
            raise InputError(f"line {error.lineno}", f"not valid XML: {expat.ErrorString(error.code)}") from None
        self._graph["directed"] = True in self._directions
        return self._draft

    @property
    def _place(self) -> str:
        return f"line {self._parser.CurrentLineNumber}"

    def _doctype(self, _name: str, _system: str | None, _public: str | None, has_declarations: bool) -> None:
        if has_declarations:  # entities can grow without bound, or name other files
            raise InputError(self._place, "XML entities and other declarations are not read; remove the DOCTYPE")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        if not self._open:
            self._prefix = name.removesuffix("graphml")
        tag = name.removeprefix(self._prefix)
        if not self._open and tag != "graphml":
            raise UnknownFormatError(self._place, f"this XML is not GraphML: it starts with {quoted(name)}")
        self._open.append((tag, attributes, self._place))
        check_depth(len(self._open))
        self._text.clear()
        if tag in self._defaults:
            self._data.append({})
        if tag == "key":
            self._names[attributes.get("id", "")] = attributes.get("attr.name") or attributes.get("id", "")
        elif tag == "hyperedge":
            raise InputError(self._place, "a hyperedge is not a link; join its ends with a switch")
        elif tag == "graph" and len(self._data) == 1:
            if self._edge_default is not None:
                raise InputError(self._place, "a second graph starts here; keep one to a file")
            self._edge_default = attributes.get("edgedefault", "").strip().lower() == "directed"

    def _end(self, _name: str) -> None:
        tag, attributes, place = self._open.pop()
        if tag == "data" and self._data:
            key = attributes.get("key", "")
            self._data[-1][self._names.get(key, key)] = "".join(self._text).strip()
        elif tag == "default" and self._open[-1][0] == "key":
            self._add_default(self._open[-1][1], "".join(self._text).strip())
        elif tag in ("y:NodeLabel", "y:Label") and self._data and self._text:  # yEd's
            self._data[-1].setdefault("label", "".join(self._text))
        elif tag in self._defaults:
            self._add(tag, attributes, self._defaults[tag] | self._data.pop(), place)

    def _add_default(self, key: dict[str, str], value: str) -> None:
        name = self._names[key.get("id", "")]
        for tag, fields in (("graph", GRAPH_FIELDS), ("node", NODE_FIELDS), ("edge", LINK_FIELDS)):
            if key.get("for", "all") in (tag, "all") and fields.field(name):
                self._defaults[tag][name] = value
                check_limit(len(self._defaults[tag]), _MAX_DEFAULTS, "default values", self._place)

    def _add(self, tag: str, attributes: dict[str, str], data: dict[str, str], place: str) -> None:
        if tag == "node":
            self._draft.add_node(place, attributes | data | {"id": attributes.get("id")})
        elif tag == "edge":
            self._directions.add(parse_flag(attributes.get("directed", bool(self._edge_default)), place))
            if len(self._directions) > 1:
                raise InputError(place, MIXED_DIRECTIONS)
            ends = {end: attributes.get(end) for end in ("source", "target")}
            self._draft.add_link(place, attributes | data | ends)
        elif not self._data:
            self._graph |= data
