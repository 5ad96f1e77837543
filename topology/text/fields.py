"""The keys and column headings under which people write a record's fields."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from functools import lru_cache
from typing import Any, NamedTuple

from topology.errors import InputError, perhaps
from topology.text.numbers import split_quantity
from topology.text.places import field_of, printable, quoted
from topology.units import is_unit

UNIT = "unit"
_MAX_KEY_LENGTH = 100
_UNIT_AFTER_NAME = re.compile(r"[\s_,/-]*(?:in[\s_]+)?(?:[(\[]\s*(?:in\s+)?(?P<bracketed>.+?)\s*[)\]]|(?P<bare>.+))")


class Heading(NamedTuple):
    """What a key says: its field, and any unit."""

    field: str
    unit: str = ""


class Fields:
    """The fields of one kind of record. Letter case and punctuation do not matter, and a quantity may name its unit.

    `spellings` lists each field's other names. A unit alone, such as "MB", heads the first of the `quantities`.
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
        closed: bool = False,
        guarded: Iterable[str] = (),
    ) -> None:
        self.quantities = tuple(quantities)
        self._closed, self._guarded = closed, tuple(guarded)
        self._names = tuple(spellings)
        self._field_by_spelling = {
            _squashed(spelling): field for field, others in spellings.items() for spelling in (field, *others)
        }
        self._heading = lru_cache(maxsize=1024)(self._parse_heading)
        self._slip = lru_cache(maxsize=1024)(self._nearest_guarded)

    def read(self, record: object, place: str = "") -> dict[str, Any]:
        """A record's values under their own field names, with each unit moved to its number and blanks left out."""
        if not isinstance(record, Mapping):
            raise InputError(place, f"expected an object with fields such as {self._names[0]}, not {quoted(record)}")
        values: dict[str, Any] = {}
        keys: dict[str, object] = {}
        for key, value in record.items():
            heading = self.known_heading(key, place)
            if heading is None or value is None or (isinstance(value, str) and not value):
                continue
            if heading.field in keys:
                both = f"{quoted(keys[heading.field])} and {quoted(key)}"
                raise InputError(place, f"{both} both give the {heading.field}; keep one")
            keys[heading.field] = key
            values[heading.field] = with_unit(value, heading.unit)
        if unit := values.pop(UNIT, None):
            if not isinstance(unit, str):
                raise InputError(field_of(place, UNIT), f"{quoted(unit)} is not a unit")
            values |= {field: with_unit(values[field], unit) for field in self.quantities if field in values}
        return values

    def overriding(self, record: Mapping[Any, Any], **values: object) -> dict[Any, Any]:
        """The record with these fields set, in place of any key that spells one of them."""
        return {key: value for key, value in record.items() if self.field(str(key)) not in values} | values

    def field(self, key: str) -> str | None:
        """The field that a key spells, if any."""
        heading = self._heading(key[:_MAX_KEY_LENGTH])
        return heading.field if heading else None

    def known_heading(self, key: object, place: str) -> Heading | None:
        """What a key says, or None if it is one to ignore."""
        text = (key if isinstance(key, str) else quoted(key))[:_MAX_KEY_LENGTH]
        if heading := self._heading(text):
            return heading
        if self._closed:
            hint = perhaps(text.lower(), self._names) or f"; the keys are {', '.join(self._names)}"
            raise InputError(field_of(place, printable(text)), f"unknown key {quoted(text)}{hint}")
        if meant := self._slip(text):
            raise InputError(field_of(place, printable(text)), f"unknown key {quoted(text)}{perhaps(meant, [meant])}")
        return None

    def _parse_heading(self, key: str) -> Heading | None:
        key = key.strip()
        if field := self._field_by_spelling.get(_squashed(key)):
            return Heading(field)
        if not self.quantities:
            return None
        for end in range(len(key) - 1, 0, -1):
            field = self._field_by_spelling.get(_squashed(key[:end])) if key[end - 1].isalnum() else None
            if field in self.quantities and (match := _UNIT_AFTER_NAME.fullmatch(key, end)):
                unit = match["bracketed"] or match["bare"]
                if match["bracketed"] or is_unit(unit):
                    return Heading(field, unit)
        return Heading(self.quantities[0], key) if len(key) > 1 and "b" in key.lower() and is_unit(key) else None

    def _nearest_guarded(self, key: str) -> str | None:
        first_word = re.split(r"[\W_]", key.strip().lower())[0]
        nearest = get_close_matches(first_word, self._guarded, n=1, cutoff=0.85)
        return nearest[0] if nearest and nearest[0] != first_word else None


def with_unit(value: object, unit: str) -> object:
    """A plain number as text with the unit after it; any other value as it is."""
    if not unit or not (isinstance(value, str) or (hasattr(value, "real") and abs(value.real) < 1e30)):
        return value
    quantity = split_quantity(str(value).strip())
    return f"{str(value).strip()} {unit}" if quantity and not quantity[1] else value


def _squashed(key: str) -> str:
    return re.sub(r"[\W_]", "", key).casefold()
