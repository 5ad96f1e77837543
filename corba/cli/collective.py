"""The command that writes a collective as a coflow."""

from dataclasses import replace
from typing import Annotated

import typer

from corba import collectives
from corba.cli.output import print_json
from corba.coflow import coflow_to_json
from corba.collectives.patterns import PATTERNS

_HOSTS_HELP = "In the order of their ranks, such as 'h[1-64]' or '10.0.0.[1-4,9],gpu7'."
_METHOD_HELP = "gloo sends as PyTorch's gloo does. An all-reduce also has halving-doubling."
_SIZE_HELP = (
    "The whole buffer, such as 100MB: what an all-gather ends with on each host, or what any other starts with."
)


def collective(
    kind: Annotated[str, typer.Argument(metavar="KIND", help=f"One of {', '.join(PATTERNS)}.")],
    hosts: Annotated[str, typer.Option(metavar="LIST", help=_HOSTS_HELP)],
    size: Annotated[str, typer.Option("--size", metavar="SIZE", help=_SIZE_HELP)],
    method: Annotated[str | None, typer.Option(metavar="NAME", help=_METHOD_HELP)] = None,
    root: Annotated[
        str | None, typer.Option(metavar="HOST", help="Where a broadcast starts; by default, at the first host.")
    ] = None,
    port: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=65535, help="The port that every flow is sent to.")
    ] = None,
    name: Annotated[str | None, typer.Option("--name", metavar="NAME", help="Your own name for the coflow.")] = None,
    repeats: Annotated[bool, typer.Option("--repeats", help="The job sends it again at every step.")] = False,
) -> None:
    """Print a collective as a coflow, to pipe into corba plan or corba submit."""
    coflow = collectives.collective(kind, hosts, size, method=method, root=root, name=name, repeats=repeats)
    if port is not None:
        coflow = replace(coflow, flows=tuple(replace(flow, dst_port=port) for flow in coflow.flows))
    print_json(coflow_to_json(coflow))
