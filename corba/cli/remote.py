"""The commands that ask a running controller: submit, status, wait, complete, cancel, jobs and topology."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Annotated, Any

import typer

from corba.cli.options import CoflowArgument, JsonOption
from corba.cli.output import print_json, progress_bar
from corba.cli.remote_tables import print_coflow, print_coflows, print_jobs, print_outcome, print_topology, time_left
from corba.client import Client, RefusedError
from corba.client.endpoint import DEFAULT_URL
from corba.coflow import Coflow
from corba.documents import State, known_bytes
from corba.errors import CorbaError
from topology.errors import InputError
from topology.text.places import printable

IdArgument = Annotated[str, typer.Argument(metavar="ID", help="The id that submit gave.")]
UrlOption = Annotated[
    str | None, typer.Option("--url", metavar="URL", help=f"The controller; else CORBA_URL, else {DEFAULT_URL}.")
]
TokenFileOption = Annotated[
    str | None, typer.Option(metavar="FILE", help="Holds the controller's token; else CORBA_TOKEN or CORBA_TOKEN_FILE.")
]
CaFileOption = Annotated[
    str | None, typer.Option(metavar="FILE", help="The certificate to trust for https; else CORBA_CA_FILE.")
]

_BAD_INPUT_STATUSES = (400, 404, 413, 415)


def submit(
    coflow: CoflowArgument,
    algorithm: Annotated[str | None, typer.Option(metavar="NAME", help="In place of the controller's own.")] = None,
    idempotency_key: Annotated[
        str | None, typer.Option(metavar="KEY", help="Submitting again with this key gives the same coflow.")
    ] = None,
    weight: Annotated[str | None, typer.Option(metavar="NUMBER", help="How much its time counts; 1 is usual.")] = None,
    deadline: Annotated[
        str | None, typer.Option(metavar="TIME", help="It must end within this, such as 30 or 2min, or be refused.")
    ] = None,
    after: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="A coflow that must complete first; may be repeated.")
    ] = None,
    repeats: Annotated[bool, typer.Option("--repeats", help="The sizes are one round of a job that repeats.")] = False,
    url: UrlOption = None,
    token_file: TokenFileOption = None,
    ca_file: CaFileOption = None,
    as_json: JsonOption = False,
) -> None:
    """Register a coflow, whose ends are IPv4 addresses or host names, and show its id and paces."""
    with asking(url, token_file, ca_file) as client:
        request = _on_terms(coflow, weight, deadline, None if after is None else " ".join(after))
        request = replace(request, repeats=repeats or request.repeats)
        show(client.submit(request, algorithm, idempotency_key=idempotency_key), print_coflow, as_json)


def status(
    coflow_id: Annotated[str | None, typer.Argument(metavar="[ID]", help="Show this coflow and its flows.")] = None,
    state: Annotated[State | None, typer.Option(help="List only coflows in this state.")] = None,
    name: Annotated[str | None, typer.Option(metavar="TEXT", help="List only those whose name contains this.")] = None,
    limit: Annotated[int, typer.Option(metavar="N", min=1, help="List at most this many.")] = 100,
    url: UrlOption = None,
    token_file: TokenFileOption = None,
    ca_file: CaFileOption = None,
    as_json: JsonOption = False,
) -> None:
    """List coflows, newest first, or show one. The controller's warnings follow."""
    with asking(url, token_file, ca_file) as client:
        if coflow_id is not None:
            show(client.status(coflow_id), lambda coflow: print_coflow(coflow, client.topology), as_json)
        else:
            coflows = list(islice(client.coflows(state, name=name), limit + 1))
            show({"coflows": coflows[:limit]}, lambda page: print_coflows(page["coflows"]), as_json)
            if len(coflows) > limit:
                print("There are older coflows too; raise --limit to list them.", file=sys.stderr)
        health = client.health()
        for warning in health.get("warnings", []):
            print(printable(f"Warning: {warning}"), file=sys.stderr if as_json else sys.stdout)
        for job in client.jobs()["jobs"] if health.get("agents") and coflow_id is None else ():
            if not job["coflow_count"]:
                print(printable(f"Job {job['name']} has had no coflow: {job['reason']}"), file=sys.stderr)


def wait(
    coflow_id: IdArgument,
    timeout: Annotated[float | None, typer.Option(metavar="SECONDS", min=0, help="Give up after this long.")] = None,
    url: UrlOption = None,
    token_file: TokenFileOption = None,
    ca_file: CaFileOption = None,
    as_json: JsonOption = False,
) -> None:
    """Wait for a coflow to end. Fails unless it completed."""
    from rich.progress import BarColumn, DownloadColumn, TaskProgressColumn

    columns = ("{task.description}", BarColumn(), TaskProgressColumn(), DownloadColumn(), "{task.fields[left]}")
    with asking(url, token_file, ca_file) as client, progress_bar(*columns) as bar:
        task = bar.add_task("asking", total=None, left="")
        for coflow in client.watch(coflow_id, math.inf if timeout is None else timeout):
            state, total, left = coflow["state"], known_bytes(coflow), time_left(coflow)
            bar.update(task, description=state, total=total, completed=coflow["delivered_bytes"], left=left)
    show(coflow, print_outcome, as_json)
    if coflow["state"] != "completed":
        raise CorbaError(f"coflow {coflow['id']} did not complete: {coflow['reason'] or coflow['state']}")


def complete(
    coflow_id: IdArgument,
    url: UrlOption = None,
    token_file: TokenFileOption = None,
    ca_file: CaFileOption = None,
    as_json: JsonOption = False,
) -> None:
    """Say that a coflow is sent, and give its bandwidth to others."""
    with asking(url, token_file, ca_file) as client:
        show(client.complete(coflow_id), print_outcome, as_json)


def cancel(
    coflow_id: IdArgument,
    url: UrlOption = None,
    token_file: TokenFileOption = None,
    ca_file: CaFileOption = None,
    as_json: JsonOption = False,
) -> None:
    """Cancel a coflow, and give its bandwidth to others."""
    with asking(url, token_file, ca_file) as client:
        show(client.cancel(coflow_id), print_outcome, as_json)


def jobs(
    url: UrlOption = None, token_file: TokenFileOption = None, ca_file: CaFileOption = None, as_json: JsonOption = False
) -> None:
    """List the jobs that agents see by their CORBA_JOB, and say why any is not scheduled."""
    with asking(url, token_file, ca_file) as client:
        show(client.jobs(), print_jobs, as_json)


def topology(
    url: UrlOption = None, token_file: TokenFileOption = None, ca_file: CaFileOption = None, as_json: JsonOption = False
) -> None:
    """Show the live network. With --json, it is a network file for plan."""
    with asking(url, token_file, ca_file) as client:
        show(client.topology(), print_topology, as_json)


def _on_terms(source: str, weight: str | None, deadline: str | None, after: str | None) -> Coflow:
    """The coflow of a file, with the options that are given in place of its own fields."""
    from corba.reading import read_coflow, terms

    fields: dict[str, Any] = {}
    for option, name, text, parse in (
        ("--weight", "weight", weight, terms.parse_weight),
        ("--deadline", "deadline_s", deadline, terms.parse_deadline_s),
        ("--after", "after", after, terms.parse_after),
    ):
        try:
            fields |= {} if text is None else {name: parse(text)}
        except InputError as error:
            raise InputError(option, error.cause) from None
    if fields.get("after") == ():  # as from a shell's variable that was never set
        raise InputError("--after", "is empty; give the id that submit gave")
    return replace(read_coflow(source), **fields)


@contextmanager
def asking(url: str | None, token_file: str | None, ca_file: str | None) -> Iterator[Client]:
    """A client, whose refusals for bad input give that exit status."""
    try:
        yield Client(url, token_file=token_file, ca_file=ca_file)
    except RefusedError as error:
        if error.status in _BAD_INPUT_STATUSES:
            raise InputError("", error.detail) from None
        raise


def show(document: Any, print_for_people: Callable[[Any], None], as_json: bool) -> None:
    (print_json if as_json else print_for_people)(document)
