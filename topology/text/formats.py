"""Telling a file's format from its content, since pipes have no name and names are often wrong."""

import re
from pathlib import PurePath
from typing import Literal

Format = Literal["json", "yaml", "csv", "graphml", "gml"]

_OPENING_LENGTH = 100_000
_SIGNS: dict[Format, re.Pattern[str]] = {
    "json": re.compile(r"\A\s*+(?:\{|\[\s*+(?:[{\[\]\"]|\Z)|//|/\*)"),
    "graphml": re.compile(r"\A\s*+<"),
    "gml": re.compile(r"^[ \t]*+graph(?:\s{0,100}+)\[", re.MULTILINE | re.IGNORECASE),
    "yaml": re.compile(
        r"^[ \t]*+(?:[\"']?(?:flows|edges|links)[\"']?[ \t]*+:[ \t]*+(?:$|[\[&#])|- ++(?:\{|[\"']?\w++[\"']?:\s))",
        re.MULTILINE | re.IGNORECASE,
    ),
}
_BY_SUFFIX: dict[str, Format] = {".json": "json", ".gml": "gml"}


def format_of(text: str, name: str = "") -> Format:
    """The format that the text shows, or else that its file's name suggests; "csv" stands for any table.

    >>> format_of('{"flows": []}'), format_of("flows:"), format_of("src;dst;size")
    ('json', 'yaml', 'csv')
    """
    suffix, opening = PurePath(name).suffix.lower(), text[:_OPENING_LENGTH]
    if suffix in (".yaml", ".yml"):  # which may look just like JSON
        return "yaml"
    shown = next((format for format, sign in _SIGNS.items() if sign.search(opening)), None)
    if suffix in (".csv", ".tsv") and shown != "json":  # a title such as "Flows:" is no sign of YAML
        return "csv"
    return shown or _BY_SUFFIX.get(suffix, "csv")
