"""The command that draws a workload."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from corba.cli.options import (
    CapacityOption,
    CapacityUnitOption,
    HostsOption,
    NetworkOption,
    SeedOption,
    read_given_network,
)
from corba.cli.output import print_csv
from corba.cli.running import warn
from corba.simulation import workloads
from corba.simulation.workloads.distributions import NAMED, Draw, parse_distribution
from corba.simulation.workloads.size_table import read_size_table
from topology.errors import InputError
from topology.text.places import naming_file
from topology.units import format_duration, format_size, parse_size


def workload(
    network: NetworkOption,
    load: Annotated[
        float, typer.Option(metavar="X", help="The part of the hosts' links that is offered; with inf, all at once.")
    ] = 0.8,
    coflows: Annotated[int, typer.Option(metavar="N", min=1, help="How many.")] = 100,
    width: Annotated[str, typer.Option(metavar="DIST", help="The flows in a coflow.")] = "loguniform:low=1,high=16",
    size: Annotated[
        str, typer.Option("--size", "--sizes", metavar="DIST|FILE", help="The mean size of a coflow's flows.")
    ] = "loguniform:low=1MB,high=1GB",
    skew: Annotated[str, typer.Option(metavar="DIST", help="A coflow's largest flow over its smallest.")] = "1",
    weights: Annotated[str | None, typer.Option(metavar="DIST", help="Give each coflow a weight.")] = None,
    deadlines: Annotated[
        float | None, typer.Option(metavar="X", help="Give each coflow a deadline of 1 to 1 + X times its time alone.")
    ] = None,
    capacity: CapacityOption = None,
    capacity_unit: CapacityUnitOption = None,
    hosts: HostsOption = None,
    seed: SeedOption = 0,
) -> None:
    """Print random shuffles that offer a load to a network, as a table of timed flows.

    A DIST is a value, or uniform:low=1,high=8, loguniform:low=1MB,high=1GB, exponential:mean=10MB,
    lognormal:mean=10MB,sigma=1 or pareto:mean=10MB,shape=1.5. A FILE has a size on each line, and may have after each
    the share of flows up to it.
    """
    draws = _named("--width", width, is_whole=True), _sizes(size), _named("--skew", skew)
    recipe = workloads.Recipe(coflows, load, *draws, _named("--weights", weights) if weights else None, deadlines)
    if size == network == "-":
        raise InputError("standard input", "it can hold the network or the sizes, but not both")
    fabric = read_given_network(network, capacity, capacity_unit, hosts)
    if not fabric.hosts:
        warn("the network marks no hosts, so every node sends and receives; --hosts names some")
    drawn = workloads.generate(fabric, recipe, seed)
    if load <= 1 < (inner := load * workloads.inner_load(fabric, drawn)):
        mend = f"for a steady state, give a --load under {load / inner:.2g}"
        warn(f"the links between switches are offered {inner:.2f} times what they carry; {mend}")
    columns = [*workloads.COLUMNS, *["weight"] * bool(weights), *["deadline_s"] * (deadlines is not None)]
    print_csv(columns, ({key: row[key] for key in columns} for row in workloads.table_rows(fabric, drawn)))
    flows, size_bytes = sum(len(each.bits) for each in drawn), sum(each.bits.sum() for each in drawn) / 8
    span_s = drawn[-1].arrival_s
    when = f"within {format_duration(span_s)}, which is {load:.0%} of the hosts' links" if span_s else "at once"
    print(f"Coflows: {coflows:,}, flows: {flows:,}. Their {format_size(size_bytes)} arrive {when}", file=sys.stderr)


def _named(option: str, text: str, *, is_whole: bool = False) -> Draw:
    with naming_file(option):
        return parse_distribution(text, is_whole=is_whole)


def _sizes(text: str) -> Draw:
    is_file = text == "-" or Path(text).exists() or Path(text).suffix[1:].isalpha()
    if is_file and text.partition(":")[0].lower() not in NAMED:
        return read_size_table(text)
    with naming_file("--size"):
        return parse_distribution(text, parse_size)
