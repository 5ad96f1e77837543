"""The commands with which an operator changes a running controller, and looks back: set, drain, undrain, history."""

import sys
from typing import Annotated

import typer

from corba.cli.options import JsonOption
from corba.cli.output import print_csv
from corba.cli.remote import CaFileOption, IdArgument, TokenFileOption, UrlOption, asking, show
from corba.cli.remote_tables import print_drains, print_outcome
from corba.client import RefusedError
from corba.client.history import COLUMNS, history_rows
from corba.documents import LIVE_STATES
from topology.errors import InputError

_NODE = "A switch: its id as in a flow's path, or its bridge's name."
OtherArgument = Annotated[
    str | None, typer.Argument(metavar="[OTHER]", help="A second switch, to mean the link between the two.")
]


def set_terms(
    coflow_id: IdArgument,
    weight: Annotated[str, typer.Option(metavar="NUMBER", help="How much its time counts; 1 is usual.")],
    url: UrlOption = None,
    token_file: TokenFileOption = None,
    ca_file: CaFileOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give a live coflow another weight, and show its new place."""
    from corba.reading.terms import parse_weight

    try:
        number = parse_weight(weight)
    except InputError as error:
        raise InputError("--weight", error.cause) from None
    with asking(url, token_file, ca_file) as client:
        show(client.set(coflow_id, weight=number), print_outcome, as_json)


def drain(
    node: Annotated[str | None, typer.Argument(metavar="[NODE]", help=f"{_NODE} With none, only list.")] = None,
    other: OtherArgument = None,
    url: UrlOption = None,
    token_file: TokenFileOption = None,
    ca_file: CaFileOption = None,
    as_json: JsonOption = False,
) -> None:
    """Move all traffic that can go elsewhere off a switch or a link, until undrain. It lists what is drained."""
    with asking(url, token_file, ca_file) as client:
        drains = client.drains() if node is None else client.drain(node, other)
        show(drains, lambda each: print_drains(each, client.topology()), as_json)


def undrain(
    node: Annotated[str | None, typer.Argument(metavar="[NODE]", help=f"{_NODE} With none, undo all.")] = None,
    other: OtherArgument = None,
    url: UrlOption = None,
    token_file: TokenFileOption = None,
    ca_file: CaFileOption = None,
    as_json: JsonOption = False,
) -> None:
    """Let traffic use a drained switch or link again."""
    with asking(url, token_file, ca_file) as client:
        show(client.undrain(node, other), lambda each: print_drains(each, client.topology()), as_json)


def history(
    name: Annotated[str | None, typer.Option(metavar="TEXT", help="Only coflows whose name contains this.")] = None,
    url: UrlOption = None,
    token_file: TokenFileOption = None,
    ca_file: CaFileOption = None,
) -> None:
    """Print the ended coflows as a table of timed flows, for simulate compare and simulate trace."""
    with asking(url, token_file, ca_file) as client:
        ended, coflows = [each for each in client.coflows(name=name) if each["state"] not in LIVE_STATES], []
        for summary in (each for each in ended if not each.get("repeats")):
            try:
                coflows.append(client.status(summary["id"]))
            except RefusedError as error:
                if error.status != 404:  # or else it has just left the history
                    raise
    print_csv(COLUMNS, history_rows(coflows))
    if repeating := sum(bool(each.get("repeats")) for each in ended):
        print(
            f"{repeating:,} that repeated are left out, since the times of their rounds are not kept.", file=sys.stderr
        )
    if not coflows:
        print("No coflow has ended yet.", file=sys.stderr)
