"""Telling a file's format from its content, since pipes have no name and names are often wrong."""

import re
from pathlib import PurePath
from typing import Literal

Format = Literal["json", "yaml", "csv", "graphml", "gml", "edgelist", "ns3-topology", "ns3-flows"]

_OPENING_LENGTH = 100_000
_START = r"\A(?:\s*+#.*+)*+\s*+"  # of the first line that is no comment
_COUNT = r"[0-9]{1,18}+(?![0-9])[ \t]*+"
# What follows a key, and does not follow a table's title such as "Flows:".
_YAML_VALUE = r"(?:\s*+#.*+)*+\s*+(?:\Z|[\[{&*]|-\s|(?<=[ \t])[\"']?\w++[\"']?:\s)"
_SIGNS: dict[Format, re.Pattern[str]] = {
    "json": re.compile(r"\A\s*+(?:\{|\[\s*+(?:[{\[\]\"]|\Z)|//|/\*)"),
    "graphml": re.compile(r"\A\s*+<"),
    "gml": re.compile(r"^[ \t]*+graph(?:\s{0,100}+)\[", re.MULTILINE | re.IGNORECASE),
    "yaml": re.compile(
        rf"^[ \t]*+(?:[\"']?(?:flows|edges|links)[\"']?[ \t]*+:{_YAML_VALUE}|- ++(?:\{{|[\"']?\w++[\"']?:\s))",
        re.MULTILINE | re.IGNORECASE,
    ),
    "edgelist": re.compile(_START + r"[^{\n]++(?<=[ \t,;|])\{(?:\}|['\"])"),
    # The counts, the switches, and a link whose rate has a delay after it, which no table of three columns has.
    "ns3-topology": re.compile(
        rf"{_START}(?:{_COUNT}){{3}}(?:(?:{_COUNT}){{2}}(?<=[ \t])[^\W\d].*+)?\n(?:[0-9 \t]*+\n|#.*+\n)*+"
        r"[ \t]*+[0-9]++[ \t]++[0-9]++[ \t]++[0-9]\S*+[ \t]++\.?[0-9]",
        re.ASCII,
    ),
    "ns3-flows": re.compile(rf"{_START}{_COUNT}\n(?:\s*+#.*+)*+\s*+(?:[0-9]\S*+[ \t]++){{4}}\.?[0-9]", re.ASCII),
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
    if suffix in (".csv", ".tsv") and shown in ("yaml", "gml", "graphml"):  # which a title may resemble
        return "csv"
    return shown or _BY_SUFFIX.get(suffix, "csv")
