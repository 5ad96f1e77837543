"""JSON and YAML as plain lists and dicts, within the limits and with no key given twice."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from topology.errors import InputError
from topology.limits import MAX_DEPTH, MAX_VALUES, check_depth, check_limit, check_values
from topology.text.decoding import line_at
from topology.text.numbers import integer_or_text
from topology.text.places import quoted

_JSON_STRING = re.compile(rb'"[^"]*+"?')
_BEFORE_NEXT_OBJECT = re.compile(r"[ \t]*+\n\s*+(?=\{)")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},:'))
_DEPTH_CHANGE = dict.fromkeys(b"[{", 1) | dict.fromkeys(b"]}", -1)
_JSON_SLIPS = {
    r",\s*[}\]]": "remove the comma before the closing bracket",
    r",?\s*(//|/\*|#)": "JSON has no comments",
    r",?\s*['\u2018\u2019\u201c\u201d]": 'JSON takes only straight double quotes (")',
    r",?[ \t\n]*\u00a0": "there is a no-break space here, as from a web page; type a plain one",
}
_YAML_SLIPS = {
    r"^[ -]*+\t": "it is indented with a tab; use spaces",
    r"[\[{,:] *+[\w.-]++\[\d": 'put quotes round a range, as in "h[1-8]"',
}
_PASTED_SPACE = re.compile(r"(?<=[-:,])\u00a0")
_CHARACTERS_IN_A_VALUE = 100  # long text costs more to read, each time that an alias repeats it
_YAML_NULLS = {"", "~", "null", "Null", "NULL"}


def parse_json(text: str) -> Any:
    """Read JSON, or JSON Lines as a list. NaN and Infinity pass, so that the field that holds one can be named."""
    _check_json_limits(text)
    try:
        values = _json_values(text)
        return values if len(values) > 1 else values[0]
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}", _json_fault(error)) from None
    except InputError:
        raise
    except ValueError:
        raise InputError("", "a number has thousands of digits") from None


def parse_yaml(text: str) -> Any:
    """Read YAML, leaving as text all but nulls and plain integers: YAML 1.1 would misread the names `no` and `010`.

    >>> parse_yaml("[no, 010, 10, 1.10, ~]")
    ['no', '010', 10, '1.10', None]
    """
    import yaml

    text = _PASTED_SPACE.sub(" ", text)
    check_values(sum(map(text.count, (",", ":", "- "))))  # far quicker than finding out by parsing
    try:
        return _YamlBuilder(yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))).document()
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in str(error.problem):  # libyaml reads ahead, and may reach its own limit first
            check_depth(MAX_DEPTH + 1)
        if not (mark := error.problem_mark):
            raise InputError("", f"not valid YAML: {error.problem}") from None
        line = "".join(text.split("\n", mark.line + 1)[mark.line : mark.line + 1])[:1000]
        hints = [hint for slip, hint in _YAML_SLIPS.items() if re.search(slip, line)]
        raise InputError(f"line {mark.line + 1}", f"not valid YAML: {hints[0] if hints else error.problem}") from None
    except yaml.reader.ReaderError as error:
        raise InputError(line_at(text, error.position), f"not valid YAML: {error.reason}") from None


def _check_json_limits(text: str) -> None:
    """Count on the punctuation alone, before the parser spends memory or stack."""
    unescaped = text.encode(errors="replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    punctuation = unescaped.translate(None, _NOT_STRUCTURE).replace(b'""', b"")
    check_values(punctuation.count(b'"') // 2)
    structure = _JSON_STRING.sub(b"", punctuation)
    check_values(len(structure) - structure.count(b"]") - structure.count(b"}"))
    depths = accumulate(map(_DEPTH_CHANGE.__getitem__, structure.translate(None, b",:")[: 2 * MAX_VALUES]))
    check_depth(max(depths, default=0))


def _json_values(text: str) -> list[Any]:
    """One value, and then each object that starts a line after it."""
    decoder, values, end = json.JSONDecoder(object_pairs_hook=_json_object), [], len(text) - len(text.lstrip())
    while True:
        value, end = decoder.raw_decode(text, end)
        values.append(value)
        if not (gap := _BEFORE_NEXT_OBJECT.match(text, end)):
            break
        end = gap.end()
    if rest := text[end:].lstrip():
        raise json.JSONDecodeError("Extra data", text, len(text) - len(rest))
    return values


def _json_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        first, second, *_ = (quoted(value) for name, value in pairs if name == key)
        raise InputError("", f"an object gives {quoted(key)} twice, as {first} and as {second}; keep one")
    return record


def _json_fault(error: json.JSONDecodeError) -> str:
    before, after = error.doc[: error.pos].rstrip(), error.doc[error.pos : error.pos + 100]
    if not after.strip():
        return "not valid JSON: it ends too soon"
    if before.endswith("\ufffd"):
        return "not valid JSON: the text here is in an unknown encoding; save the file as UTF-8"
    nearby = f",{after}" if before.endswith(",") else after
    hints = [hint for slip, hint in _JSON_SLIPS.items() if re.match(slip, nearby)]
    return f"not valid JSON: {hints[0] if hints else error.msg.removesuffix(' at')}"


class _YamlBuilder:
    """Builds values from PyYAML's events, charging each alias what it would cost to spell out."""

    def __init__(self, events: Iterator[Any]) -> None:
        self._events = events
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0

    def document(self) -> Any:
        documents: list[Any] = []
        for event in self._events:
            if _kind(event) == "DocumentStart" and (value := self._value(next(self._events), 0)) is not None:
                if documents:
                    raise InputError(_line(event), "a second YAML document starts here; keep one to a file")
                documents.append(value)
        return documents[0] if documents else None

    def _value(self, event: Any, depth: int) -> Any:
        kind, values_before = _kind(event), self._values
        if kind == "Alias":
            if event.anchor not in self._anchors:
                raise InputError(_line(event), f"no complete anchor {quoted(event.anchor)} comes before this alias")
            value, cost = self._anchors[event.anchor]
            self._charge(cost)
            return value
        if kind == "Scalar":
            self._charge(1 + len(event.value) // _CHARACTERS_IN_A_VALUE)
            value = _scalar(event)
        else:
            self._charge(1)
            check_depth(depth + 1, _line(event))
            value = self._mapping(depth + 1) if kind == "MappingStart" else self._sequence(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - values_before
        return value

    def _sequence(self, depth: int) -> list[Any]:
        return [self._value(event, depth) for event in self._until("SequenceEnd")]

    def _mapping(self, depth: int) -> dict[str, Any]:
        record: dict[str, Any] = {}
        for event in self._until("MappingEnd"):
            if _kind(event) != "Scalar":
                raise InputError(_line(event), "a key must be plain text")
            if event.value in record:
                raise InputError(_line(event), f"{quoted(event.value)} is given twice; keep one")
            self._charge(1)
            record[event.value] = self._value(next(self._events), depth)
            if record[event.value] is None and event.value[:1].isdigit():
                raise InputError(_line(event), f"a comma cuts {quoted(event.value)} off its number; put it in quotes")
        merged = record.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise InputError(_line(event), f'"<<" merges mappings, not {quoted(defaults)}')
            for key, value in defaults.items():
                record.setdefault(key, value)
        return record

    def _until(self, end: str) -> Iterator[Any]:
        while _kind(event := next(self._events)) != end:
            yield event

    def _charge(self, values: int) -> None:
        self._values += values
        check_limit(self._values, MAX_VALUES, "keys and values, counting each alias in full")


def _scalar(event: Any) -> str | int | None:
    if event.style or event.tag:
        return event.value
    if event.value in _YAML_NULLS:
        return None
    return integer_or_text(event.value)


def _kind(event: Any) -> str:
    return type(event).__name__.removesuffix("Event")


def _line(event: Any) -> str:
    return f"line {event.start_mark.line + 1}"
