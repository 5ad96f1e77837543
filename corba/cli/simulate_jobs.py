"""The command that simulates repeating jobs."""

from typing import Annotated

import typer

from corba.cli.options import (
    AlgorithmOption,
    CapacityOption,
    CapacityUnitOption,
    HostsOption,
    JsonOption,
    NetworkOption,
    PolicyOption,
    SeedOption,
    read_given_network,
)
from corba.scheduling.algorithms import DEFAULT_ALGORITHM
from corba.scheduling.policy import DEFAULT_POLICY
from corba.simulation.jobs import DEFAULT_RUNS, compare_jobs
from topology.errors import InputError


def jobs(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A JSON or YAML list of jobs, or - for standard input.")],
    network: NetworkOption,
    algorithm: AlgorithmOption = DEFAULT_ALGORITHM,
    policy: PolicyOption = DEFAULT_POLICY,
    classes: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Add a column for N priority classes in place of rates; repeat it for more."),
    ] = None,
    capacity: CapacityOption = None,
    capacity_unit: CapacityUnitOption = None,
    hosts: HostsOption = None,
    runs: Annotated[
        int, typer.Option(metavar="N", min=1, max=100_000, help="How many hashings to take the mean of.")
    ] = DEFAULT_RUNS,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Time the steps of training jobs that share a network, under ECMP and under CoRBA."""
    from rich.console import Console

    from corba.cli.simulation_tables import print_jobs

    if file == network == "-":
        raise InputError("standard input", "it can hold the network or the jobs, but not both")
    fabric = read_given_network(network, capacity, capacity_unit, hosts)
    with Console(stderr=True).status("Simulating (a first run also compiles)"):
        outcomes = compare_jobs(fabric, file, algorithm, [None, *(classes or [])], runs=runs, seed=seed, policy=policy)
    named = {} if policy == DEFAULT_POLICY else {"policy": policy}
    print_jobs({"algorithm": algorithm, "runs": runs, **named}, outcomes, as_json)
