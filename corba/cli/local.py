"""The commands that work on files and need no controller: plan, compare and network."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from corba.cli.options import (
    AlgorithmOption,
    AlgorithmsOption,
    CapacityOption,
    CapacityUnitOption,
    CoflowArgument,
    HostsOption,
    JsonOption,
    SeedOption,
    read_given_network,
)
from corba.cli.output import print_json
from corba.cli.running import warn
from corba.scheduling.algorithms import ALGORITHMS, DEFAULT_ALGORITHM, DEFAULT_OPTIONS, Options
from corba.scheduling.options import SOLVERS
from topology.errors import InputError
from topology.units import format_duration

if TYPE_CHECKING:
    from corba.coflow import Coflow
    from corba.planning import Plan
    from topology.model import Network

NetworkArgument = Annotated[
    str,
    typer.Argument(
        metavar="NETWORK",
        help="A file such as JSON, GraphML or CSV, - for standard input, or a generator such as fattree:k=4.",
    ),
]
SolverOption = Annotated[
    str, typer.Option(metavar="NAME", help=f"What solves corba's relaxation: {' or '.join(SOLVERS)}.")
]
TimeLimitOption = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Stop corba-plus after this long, with its best plan so far.")
]


def plan(
    network: NetworkArgument,
    coflow: CoflowArgument,
    algorithm: AlgorithmOption = DEFAULT_ALGORITHM,
    solver: SolverOption = DEFAULT_OPTIONS.solver,
    capacity: CapacityOption = None,
    capacity_unit: CapacityUnitOption = None,
    hosts: HostsOption = None,
    seed: SeedOption = DEFAULT_OPTIONS.seed,
    time_limit: TimeLimitOption = None,
    prove: Annotated[
        bool, typer.Option("--prove", help="Go on until the plan is proven optimal, for --time-limit or else a minute.")
    ] = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw the plan, as PNG, SVG or PDF.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Choose a route and a rate for each flow of a coflow."""
    from corba.cli.plan_tables import print_plan

    options = Options(seed, time_limit, solver, prove)
    fabric, flows = _read_both(network, coflow, capacity, capacity_unit, hosts)
    [planned] = _plans(fabric, flows, [algorithm], options)
    if flows.deadline_s is not None and planned.cct_s > flows.deadline_s:
        times = f"{format_duration(planned.cct_s)}, and so misses its deadline of {format_duration(flows.deadline_s)}"
        warn(f"even with the network to itself it takes {times}")
    if plot is not None:
        from corba.drawing import draw_plan

        draw_plan(fabric, planned, plot)
    if as_json:
        print_json(planned.to_json())
    else:
        print_plan(fabric, planned)


def compare(
    network: NetworkArgument,
    coflow: CoflowArgument,
    algorithm: AlgorithmsOption = None,
    solver: SolverOption = DEFAULT_OPTIONS.solver,
    capacity: CapacityOption = None,
    capacity_unit: CapacityUnitOption = None,
    hosts: HostsOption = None,
    seed: SeedOption = DEFAULT_OPTIONS.seed,
    time_limit: TimeLimitOption = None,
    as_json: JsonOption = False,
) -> None:
    """Plan a coflow with every algorithm, and show the results side by side."""
    from corba.cli.plan_tables import print_comparison

    options = Options(seed, time_limit, solver)
    plans = _plans(*_read_both(network, coflow, capacity, capacity_unit, hosts), algorithm or list(ALGORITHMS), options)
    # A bound holds for the coflow, whichever algorithm proved it.
    bound_s = max(planned.lower_bound_s for planned in plans)
    plans = [replace(planned, lower_bound_s=min(bound_s, planned.cct_s)) for planned in plans]
    if as_json:
        metrics = ("algorithm", "cct_s", "gap", "allocated_bps", "mean_hops", "solve_s")
        rows = [{metric: getattr(planned, metric) for metric in metrics} for planned in plans]
        print_json({"lower_bound_s": bound_s, "algorithms": rows})
    else:
        print_comparison(plans, bound_s)


def network(
    network: NetworkArgument,
    capacity: CapacityOption = None,
    capacity_unit: CapacityUnitOption = None,
    hosts: HostsOption = None,
) -> None:
    """Print a generated or converted network as node-link JSON."""
    from topology.writing import network_to_json

    print_json(network_to_json(read_given_network(network, capacity, capacity_unit, hosts)))


def _read_both(
    network: str, coflow: str, capacity: str | None, unit: str | None, hosts: str | None
) -> tuple["Network", "Coflow"]:
    from corba.reading import read_coflow

    if network == coflow == "-":
        raise InputError("standard input", "it can hold the network or the coflow, but not both")
    return read_given_network(network, capacity, unit, hosts), read_coflow(coflow)


def _plans(network: "Network", coflow: "Coflow", algorithms: list[str], options: Options) -> list["Plan"]:
    from rich.console import Console

    from corba.planning import plan_coflow, plan_only_coflow

    plans, make_plan = [], plan_only_coflow if len(algorithms) == 1 else plan_coflow
    with Console(stderr=True).status("") as status:
        for algorithm in algorithms:
            status.update(f"Planning with {algorithm} (a first run also compiles it)")
            plans.append(make_plan(network, coflow, algorithm, options))
    return plans
