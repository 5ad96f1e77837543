"""The commands that simulate: simulate offline, online, trace and compare, and reproduce."""
# ruff: noqa: B006  (Typer only reads the lists that are defaults)

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Annotated

import typer

from corba.cli import simulate_jobs
from corba.cli.options import (
    AlgorithmOption,
    AlgorithmsOption,
    CapacityOption,
    CapacityUnitOption,
    HostsOption,
    JsonOption,
    PolicyOption,
    SeedOption,
    a_picture,
    in_a_folder,
    read_given_network,
)
from corba.cli.output import progress_bar
from corba.cli.running import make_app, warn
from corba.scheduling.algorithms import ALGORITHMS, DEFAULT_ALGORITHM, Options
from corba.scheduling.policy import DEFAULT_POLICY, POLICIES
from corba.simulation import paper
from corba.simulation.engine.events import Outcome, Simulation
from corba.simulation.engine.network import Settings
from corba.simulation.paper.estimates import run_rows
from corba.simulation.paper.experiments import experiments
from corba.simulation.paper.scenarios import Offline, Online, Scenario
from corba.simulation.paper.sweep import Workers, runs_of, sweep
from corba.simulation.reports import write_csv
from corba.simulation.traces import read_trace
from corba.simulation.traces.model import Trace
from corba.simulation.traces.replay import Variation, cct_statistics, coflow_rows, endpoints, replay
from topology.model import Network
from topology.text.decoding import name_of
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
IntervalOption = Annotated[
    float, typer.Option(metavar="SECONDS", help="How often rates are revised while no coflow arrives or ends.")
]
RunsOption = Annotated[int, typer.Option(metavar="N", min=1, max=100_000, help="Runs for each point, one a seed.")]
JobsOption = Annotated[int | None, typer.Option(metavar="N", min=1, help="Local processes; by default, one a core.")]
DaskOption = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")]
JournalOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Keep each result here, so that an interrupted sweep can go on.")
]


CsvOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", dir_okay=False, callback=in_a_folder, help="Also write each result as CSV."),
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


TraceArgument = Annotated[
    str, typer.Argument(metavar="FILE", help="A coflow-benchmark or Sincronia trace, a table of timed flows, or -.")
]
NetworkOption = Annotated[
    str, typer.Option("--network", metavar="NETWORK", help="A network file, or a generator such as switch:ports=150.")
]
CountLocalOption = Annotated[
    bool, typer.Option("--count-local", help="Send a flow from a host to itself out and back, as CoflowSim does.")
]
HideSizesOption = Annotated[
    bool, typer.Option("--hide-sizes", help="Show the policy only what each flow has sent, and whether it ended.")
]
DeadlinesOption = Annotated[
    float | None, typer.Option(metavar="X", help="Give each coflow a deadline of 1 to 1 + X times its time alone.")
]
LoadOption = Annotated[float, typer.Option(metavar="X", help="Let the coflows arrive X times as fast.")]
SkipOption = Annotated[int, typer.Option(metavar="N", min=0, help="Leave out the first N coflows.")]
CountOption = Annotated[int | None, typer.Option(metavar="N", min=1, help="Run only N coflows.")]


@app.command()
def trace(
    file: TraceArgument,
    network: NetworkOption,
    policy: PolicyOption = DEFAULT_POLICY,
    classes: Annotated[
        int | None, typer.Option(metavar="N", help="Carry the policy's order in N priority classes, in place of rates.")
    ] = None,
    algorithm: AlgorithmOption = DEFAULT_ALGORITHM,
    count_local: CountLocalOption = False,
    hide_sizes: HideSizesOption = False,
    deadlines: DeadlinesOption = None,
    load: LoadOption = 1.0,
    capacity: CapacityOption = None,
    capacity_unit: CapacityUnitOption = None,
    hosts: HostsOption = None,
    skip: SkipOption = 0,
    count: CountOption = None,
    interval: IntervalOption = Settings.interval_s,
    seed: SeedOption = 0,
    csv: CsvOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a trace on a network, with the trace's ports spread over its hosts."""
    from corba.cli.simulation_tables import print_replay

    settings = Settings(policy, algorithm, Options(seed), interval, hide_sizes, classes)
    variation = Variation(load, deadlines)
    traced, fabric = read_trace(file).slice(skip, count), read_given_network(network, capacity, capacity_unit, hosts)
    [outcomes] = _replays(traced, fabric, [settings], count_local, variation)
    rows = coflow_rows(outcomes)
    scheduler = {"policy": policy, "algorithm": algorithm, "hide_sizes": hide_sizes}
    scheduler |= {"classes": classes} if classes else {}
    print_replay(scheduler, cct_statistics(outcomes), rows, as_json)
    if csv:
        write_csv(csv, rows)


@app.command()
def compare(
    file: TraceArgument,
    network: NetworkOption,
    policy: Annotated[
        list[str], typer.Option(metavar="NAME", help=f"Repeat it for each of {', '.join(POLICIES)} to compare.")
    ] = [DEFAULT_POLICY, "varys", "sincronia", "aalo"],
    classes: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Add rows for N priority classes in place of rates; repeat it for more."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", dir_okay=False, callback=a_picture, help="Draw the CCTs' distribution."),
    ] = None,
    algorithm: AlgorithmOption = DEFAULT_ALGORITHM,
    count_local: CountLocalOption = False,
    hide_sizes: HideSizesOption = False,
    deadlines: DeadlinesOption = None,
    load: LoadOption = 1.0,
    capacity: CapacityOption = None,
    capacity_unit: CapacityUnitOption = None,
    hosts: HostsOption = None,
    skip: SkipOption = 0,
    count: CountOption = None,
    interval: IntervalOption = Settings.interval_s,
    seed: SeedOption = 0,
    csv: CsvOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a trace under several policies or numbers of classes, and set their figures side by side."""
    from corba.cli.simulation_tables import name_of_classes, print_comparison

    compared, variation = dict.fromkeys(product(policy, [None, *(classes or [])])), Variation(load, deadlines)
    settings = [Settings(name, algorithm, Options(seed), interval, hide_sizes, number) for name, number in compared]
    traced, fabric = read_trace(file).slice(skip, count), read_given_network(network, capacity, capacity_unit, hosts)
    replays = _replays(traced, fabric, settings, count_local, variation)
    rows, outcomes = [], {}
    for (name, number), each in zip(compared, replays, strict=True):
        rows.append({"policy": name} | ({"classes": number} if classes else {}) | cct_statistics(each))
        outcomes[f"{name}, {name_of_classes(number)}" if number else name] = each
    print_comparison({"algorithm": algorithm, "hide_sizes": hide_sizes}, rows, as_json)
    if csv:
        write_csv(csv, rows)
    if plot:
        from corba.simulation.traces.plots import plot_distributions  # imports Matplotlib

        plot_distributions(outcomes, printable(f"{Path(name_of(file)).name} on {network}"), plot)


app.command()(simulate_jobs.jobs)


def _replays(
    traced: Trace, fabric: Network, settings: Sequence[Settings], count_local: bool, variation: Variation
) -> list[list[Outcome]]:
    """The trace's outcomes under each of the settings."""
    count = len(traced.coflows)
    if traced.missing:
        warn(f"the trace has {traced.missing} fewer coflows than its first line says")
    if not traced.nodes and traced.ports > len(endpoints(fabric)):
        warn(f"the trace has {traced.ports} ports and the network {len(endpoints(fabric))} hosts, so ports share hosts")
    replays: list[list[Outcome]] = []
    with _progress("Coflows") as report:

        def watch(run: Simulation) -> None:
            report(len(replays) * count + run.ended, len(settings) * count)

        for each in settings:
            replays.append(replay(traced, fabric, each, count_local, watch, variation))
    return replays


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
    with _progress("Runs") as report:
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

    with _progress("Runs") as report:
        results = sweep(runs_of(scenarios, algorithms or list(ALGORITHMS), seeds), workers, journal, report)
    print_sweep(results, as_json)
    if csv:
        write_csv(csv, run_rows(results))


@contextmanager
def _progress(things: str) -> Iterator[Callable[[int, int], None]]:
    """A bar that counts `things`, and the function that moves it."""
    from rich.progress import MofNCompleteColumn, Progress

    with progress_bar(*Progress.get_default_columns(), MofNCompleteColumn()) as progress:
        task = progress.add_task(things, total=None)
        yield lambda done, total: progress.update(task, completed=done, total=total)
