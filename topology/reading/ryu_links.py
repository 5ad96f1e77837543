"""The list of links that Ryu's `rest_topology` gives at /v1.0/topology/links."""

from collections.abc import Sequence
from typing import Any

from topology.errors import InputError
from topology.reading.draft import Draft


def is_ryu_link(link: object) -> bool:
    """Whether both ends are ports of switches."""
    match link:
        case {"src": {"dpid": _}, "dst": {"dpid": _}}:
            return True
    return False


def draft_ryu_links(links: Sequence[Any]) -> Draft:
    """Each entry is one direction, and the switches go by their dpids."""
    draft = Draft({"directed": True})
    for number, link in enumerate(links):
        if not is_ryu_link(link):
            raise InputError(f"links[{number}]", 'expected "src" and "dst", each with a "dpid"')
        draft.add_link(f"links[{number}]", {**link, "source": link["src"]["dpid"], "target": link["dst"]["dpid"]})
    return draft
