"""The keys and column headings under which people write a record's fields."""

import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from difflib import get_close_matches
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

from topology.errors import InputError, did_you_mean
from topology.text.numbers import narrow, split_quantity
from topology.text.places import field_of, printable, quoted
from topology.units import Measure, measure_of

UNIT = "unit"
_MAX_KEY_LENGTH = 100
_PUNCTUATION = r"[\W_]*+"
_UNIT_AFTER_NAME = r"[\s_,/-]*+(?:in[\s_]++)?(?:[(\[]\s*+(?:in\s++)?(?P<bracketed>.+)[)\]]|(?P<bare>.+))"


class Heading(NamedTuple):
    """What a key says: its field, and any unit."""

    field: str
    unit: str = ""


class Fields:
    """The fields of one kind of record. Letter case and punctuation do not matter, and a quantity may name its unit.

    `spellings` lists each field's other names. A lone unit of `measure`, such as "MB", heads the first of `quantities`.
    Unknown keys are refused if `closed`; else only those that look like a slip for one of the `guarded` fields.

    >>> fields = Fields({"src": ["from"], "size": []}, quantities=["size"], closed=True)
    >>> fields.read({"FROM": "h1", "Size (GB)": 4})
    {'src': 'h1', 'size': '4 GB'}
    """

    def __init__(
        self,
        spellings: Mapping[str, Iterable[str]],
        *,
        quantities: Iterable[str] = (),
        measure: Measure | None = None,
        closed: bool = False,
        guarded: Iterable[str] = (),
    ) -> None:
        self.quantities = tuple(quantities)
        self._measure, self._closed, self._guarded = measure, closed, tuple(guarded)
        self._names = tuple(spellings)
        self._own_keys = set(spellings) - {UNIT}
        self._by_spelling = {
            squashed(spelling): field for field, others in spellings.items() for spelling in (field, *others)
        }
        counted = sorted((s for s, field in self._by_spelling.items() if field in self.quantities), key=len)
        names = "|".join(_PUNCTUATION.join(spelling) for spelling in reversed(counted)) or "(?!)"
        self._name_and_unit = re.compile(f"{_PUNCTUATION}(?P<name>{names}){_UNIT_AFTER_NAME}", re.I | re.ASCII)
        self._heading = lru_cache(maxsize=1024)(self._parse_heading)
        self._slip = lru_cache(maxsize=1024)(self._nearest_guarded)

    def read(self, record: object, place: str = "") -> dict[str, Any]:
        """A record's values under their own field names, with each unit moved to its number and blanks left out."""
        if type(record) is dict and record.keys() <= self._own_keys and _all_given(record):
            return record  # as programs write them, and so the case to be quick on
        if not isinstance(record, Mapping):
            raise InputError(place, f"expected an object with keys such as {self._names[0]}, not {quoted(record)}")
        values: dict[str, Any] = {}
        keys: dict[str, object] = {}
        for key, value in record.items():
            heading = self.known_heading(key, place)
            if heading is None or value is None or (isinstance(value, str) and not value):
                continue
            field, unit = heading
            if key != field and not self._closed and field in record and field not in self.quantities:
                continue  # beside "source", another tool's "src" or "node1" is just an attribute
            if field in keys:
                raise self.given_twice(keys[field], key, place)
            keys[field] = key
            values[field] = with_unit(value, unit) if unit else value
        if UNIT in values:
            if not isinstance(common_unit := values.pop(UNIT), str):
                raise InputError(field_of(place, UNIT), f"{quoted(common_unit)} is not a unit")
            values |= {field: with_unit(values[field], common_unit) for field in self.quantities if field in values}
        return values

    def field(self, key: str) -> str | None:
        """The field that a key spells, if any."""
        heading = self._heading(key[:_MAX_KEY_LENGTH])
        return heading.field if heading else None

    def unit(self, key: str) -> str:
        """The unit that a key names, if any."""
        heading = self._heading(key[:_MAX_KEY_LENGTH])
        return heading.unit if heading else ""

    def known_heading(self, key: object, place: str) -> Heading | None:
        """What a key says, or None if it is one to ignore."""
        text = (key if isinstance(key, str) else quoted(key))[:_MAX_KEY_LENGTH]
        if heading := self._heading(text):
            return heading
        if self._closed:
            hint = did_you_mean(text.lower(), self._names) or f"; the keys are {', '.join(self._names)}"
        elif not (hint := self._slip(text)):
            return None
        raise InputError(field_of(place, printable(text)), f"unknown key {quoted(text)}{hint}")

    def given_twice(self, first: object, second: object, place: str) -> InputError:
        """The error for two keys that spell one field."""
        both = f"{quoted(first)} and {quoted(second)}"
        return InputError(place, f"{both} both give the {self.field(str(first))}; keep one")

    def _parse_heading(self, key: str) -> Heading | None:
        key = " ".join(narrow(key).split())
        if field := self._by_spelling.get(squashed(key)):
            return Heading(field)
        if match := self._name_and_unit.fullmatch(key):
            field = self._by_spelling.get(squashed(match["name"]))
            if field and (match["bracketed"] or measure_of(match["bare"])):
                return Heading(field, (match["bracketed"] or match["bare"]).strip())
        if self._measure and len(key) > 1 and "b" in key.lower() and measure_of(key) == self._measure:
            return Heading(self.quantities[0], key)
        return None

    def _nearest_guarded(self, key: str) -> str:
        words = re.findall(r"[^\W_]+", key.lower()) or [""]
        nearest = get_close_matches(words[0], self._guarded, n=1, cutoff=0.85)
        names_a_unit = key.rstrip().endswith((")", "]")) or measure_of(words[-1]) == "rate"
        return did_you_mean(words[0], nearest) if words[0] not in nearest or names_a_unit else ""  # not capacity_source


def _all_given(record: dict[str, Any]) -> bool:
    return all(type(value) in (int, float) or (type(value) is str and value) for value in record.values())


def with_unit(value: object, unit: str) -> object:
    """A plain number as text with the unit after it; any other value as it is."""
    return f"{str(value).strip()} {unit}" if unit and is_plain_number(value) else value


def is_plain_number(value: object) -> bool:
    """Whether this is a number, or the text of one, with no unit."""
    if not isinstance(value, str | Real | Decimal) or (isinstance(value, int) and value.bit_length() > 200):
        return False
    quantity = split_quantity(str(value).strip())
    return quantity is not None and not quantity[1]


def squashed(word: str) -> str:
    """A keyword without its letter case and punctuation.

    >>> squashed("Dst-Port")
    'dstport'
    """
    return re.sub(r"[\W_]", "", narrow(word[:_MAX_KEY_LENGTH])).casefold()
