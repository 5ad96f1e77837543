"""The commands that simulate: simulate, with the paper's offline and online runs, and reproduce."""
# ruff: noqa: B006  (Typer only reads the lists that are defaults)

import sys
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Annotated

import typer

from corba.cli import simulate_jobs, simulate_traces
from corba.cli.options import (
    AlgorithmsOption,
    CsvOption,
    IntervalOption,
    JsonOption,
    PolicyOption,
    SeedOption,
)
from corba.cli.output import counting
from corba.cli.running import make_app
from corba.scheduling.algorithms import ALGORITHMS
from corba.simulation import paper
from corba.simulation.paper.estimates import run_rows
from corba.simulation.paper.experiments import experiments
from corba.simulation.paper.scenarios import Offline, Online, Scenario
from corba.simulation.paper.sweep import Workers, runs_of, sweep
from corba.simulation.reports import write_csv
from topology.text.places import printable

app = make_app("Simulate schedulers on random traffic, a trace or training jobs.")

PodsOption = Annotated[list[int], typer.Option("--k", metavar="K", help="The fat-tree's pods; repeat it to sweep.")]
AlphaOption = Annotated[int, typer.Option(metavar="N", help="How many times the usual number of hosts a rack has.")]
DuplexOption = Annotated[
    bool, typer.Option("--duplex", help="Give each direction of a link its own capacity; in the paper they share one.")
]
FlowsOption = Annotated[list[int], typer.Option(metavar="N", help="The flows in a coflow; repeat it to sweep.")]
_NOISE_SHARE_HELP = "A noise flow takes up to this part of what is left on its path"
NoiseSharesOption = Annotated[
    list[float], typer.Option(metavar="0..1", help=f"{_NOISE_SHARE_HELP}; repeat it to sweep.")
]
RunsOption = Annotated[int, typer.Option(metavar="N", min=1, max=100_000, help="Runs for each point, one a seed.")]
JobsOption = Annotated[int | None, typer.Option(metavar="N", min=1, help="Local processes; by default, one a core.")]
DaskOption = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")]
JournalOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Keep each result here, so that an interrupted sweep can go on.")
]


@app.command()
def offline(
    algorithm: AlgorithmsOption = None,
    k: PodsOption = [Offline.k],
    alpha: AlphaOption = Offline.alpha,
    duplex: DuplexOption = Offline.duplex,
    flows: FlowsOption = [Offline.flows],
    noise_share: NoiseSharesOption = [Offline.noise_share],
    runs: RunsOption = 20,
    seed: SeedOption = 0,
    jobs: JobsOption = None,
    dask: DaskOption = None,
    journal: JournalOption = None,
    csv: CsvOption = None,
    as_json: JsonOption = False,
) -> None:
    """Plan one random coflow on a fat-tree that carries noise, as the paper does."""
    scenarios = [Offline(pods, alpha, duplex, width, share) for pods, width, share in product(k, flows, noise_share)]
    _sweep(scenarios, algorithm, range(seed, seed + runs), Workers(jobs, dask), journal, csv, as_json)


@app.command()
def online(
    algorithm: AlgorithmsOption = None,
    policy: PolicyOption = Online.policy,
    k: PodsOption = [Online.k],
    alpha: AlphaOption = Online.alpha,
    duplex: DuplexOption = Online.duplex,
    flows: FlowsOption = [Online.flows],
    noise_share: NoiseSharesOption = [Online.noise_share],
    noise_per_s: Annotated[
        list[float], typer.Option(metavar="RATE", help="Noise flows that start each second; repeat it to sweep.")
    ] = [Online.noise_per_s],
    coflows_per_s: Annotated[
        float, typer.Option(metavar="RATE", help="Coflows that arrive each second.")
    ] = Online.coflows_per_s,
    duration: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long coflows go on arriving.")
    ] = Online.duration_s,
    interval: IntervalOption = Online.interval_s,
    runs: RunsOption = 10,
    seed: SeedOption = 0,
    jobs: JobsOption = None,
    dask: DaskOption = None,
    journal: JournalOption = None,
    csv: CsvOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run coflows and noise that arrive at random, as the paper does."""
    scenarios = [
        Online(pods, alpha, duplex, width, share, per_s, coflows_per_s, duration, policy, interval)
        for pods, width, share, per_s in product(k, flows, noise_share, noise_per_s)
    ]
    _sweep(scenarios, algorithm, range(seed, seed + runs), Workers(jobs, dask), journal, csv, as_json)


for command in simulate_traces.trace, simulate_traces.compare, simulate_jobs.jobs:
    app.command()(command)


def reproduce(
    quick: Annotated[bool, typer.Option("--quick", help="Smaller networks, fewer points and 3 runs a point.")] = False,
    out: Annotated[
        Path, typer.Option(metavar="FOLDER", file_okay=False, help="Where the CSV files, plots and journal go.")
    ] = Path("results"),
    experiment: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Run only this experiment; repeat it to name several.")
    ] = None,
    noise_share: Annotated[float, typer.Option(metavar="0..1", help=f"{_NOISE_SHARE_HELP}.")] = Offline.noise_share,
    seed: SeedOption = 0,
    jobs: JobsOption = None,
    dask: DaskOption = None,
) -> None:
    """Repeat the paper's evaluation. Run it again after an interruption, and it goes on where it stopped."""
    from corba.cli.simulation_tables import print_claims

    chosen = experiments(experiment, quick, noise_share)
    with counting("Runs") as report:
        claims = paper.reproduce(chosen, out, seed, Workers(jobs, dask), report)
    print_claims(claims)
    print(f"The CSV files and plots are in {printable(str(out))}", file=sys.stderr)


def _sweep(
    scenarios: Sequence[Scenario],
    algorithms: list[str] | None,
    seeds: range,
    workers: Workers,
    journal: Path | None,
    csv: Path | None,
    as_json: bool,
) -> None:
    from corba.cli.simulation_tables import print_sweep

    with counting("Runs") as report:
        results = sweep(runs_of(scenarios, algorithms or list(ALGORITHMS), seeds), workers, journal, report)
    print_sweep(results, as_json)
    if csv:
        write_csv(csv, run_rows(results))
