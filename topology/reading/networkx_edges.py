"""What NetworkX's `write_edgelist` writes by default: two names and a Python dict to a line."""

import ast
import re
import warnings
from functools import lru_cache
from typing import Any

from topology.errors import InputError
from topology.limits import check_limit, check_values
from topology.reading.draft import Draft
from topology.text.lines import read_lines
from topology.text.places import quoted

_MAX_LINE_LENGTH = 10_000  # Python's parser takes hundreds of bytes for each character
_NAME = re.compile(r"\([^()]*+\)|\S++")  # a grid's nodes are tuples, with spaces inside


def draft_networkx_edges(text: str) -> Draft:
    """Read each line as a link. The file does not say whether its graph was directed."""
    check_values(sum(map(text.count, ",:")))
    draft = Draft()
    with warnings.catch_warnings(action="ignore"):  # the parser's, about escapes in text
        for place, line in read_lines(text):
            check_limit(len(line), _MAX_LINE_LENGTH, "characters in a line", place)
            before, brace, rest = line.partition("{")
            delimiter = before.rstrip(" ")[-1:]
            ends = before.split(delimiter)[:-1] if delimiter in tuple(",;|\t") else _NAME.findall(before)
            attributes = _attributes(brace + rest) if brace else {}
            if len(ends) != 2 or attributes is None:
                raise InputError(place, f"{quoted(line)} is not an edge such as \"a b {{'capacity': 1e9}}\"")
            draft.add_link(place, attributes | {"source": ends[0], "target": ends[1]})
    return draft


@lru_cache(maxsize=256)
def _attributes(text: str) -> dict[Any, Any] | None:
    try:
        tree = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None
    if not isinstance(tree, ast.Dict) or not all(isinstance(key, ast.Constant) for key in tree.keys):
        return None
    return {_value(key, text): _value(value, text) for key, value in zip(tree.keys, tree.values, strict=True)}


def _value(node: Any, text: str) -> Any:
    """A number or text as it is, and anything else as its source, which no capacity can be taken from."""
    match node:
        case ast.Constant(value) | ast.Call(ast.Attribute(ast.Name("np")), [ast.Constant(value)]):  # np.float64(1.0)
            return value
    return text.encode()[node.col_offset : node.end_col_offset].decode()
