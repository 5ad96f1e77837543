"""Tables with one link to a row."""

from topology.errors import InputError
from topology.reading.attributes import LINK_FIELDS, LINK_TABLE, MIXED_DIRECTIONS
from topology.reading.draft import Draft
from topology.text.tables import parse_table


def draft_edge_list(text: str) -> Draft:
    """Read the rows. Only Gephi's Type column says whether they are directed."""
    rows = parse_table(text, LINK_TABLE)
    heading = next((key for key in {key for _, cells in rows for key in cells} if LINK_FIELDS.field(key) == "type"), "")
    types = {cells.get(heading, "").lower() for _, cells in rows}
    if "directed" in types and len(types) > 1:
        raise InputError("", MIXED_DIRECTIONS)
    return Draft({"directed": "directed" in types} if types & {"directed", "undirected"} else {}, links=list(rows))
