"""The paper's experiments: random traffic on a fat-tree, swept over settings and seeds. `reproduce` runs them all."""

from collections.abc import Callable, Sequence
from pathlib import Path

from corba.simulation.paper.claims import claim_rows
from corba.simulation.paper.estimates import Samples, run_rows
from corba.simulation.paper.experiments import Experiment
from corba.simulation.paper.sweep import Workers, sweep
from corba.simulation.reports import write_csv


def reproduce(
    experiments: Sequence[Experiment], folder: Path, seed: int, workers: Workers, report: Callable[[int, int], None]
) -> list[dict[str, str]]:
    """Write each experiment's runs, means and plot, and return the paper's claims beside our figures.

    Runs that the folder's journal holds are not made again.
    """
    from corba.simulation.paper.plots import plot_experiment  # imports Matplotlib

    folder.mkdir(parents=True, exist_ok=True)
    runs = [run for experiment in experiments for run in experiment.all_runs(seed)]
    results = sweep(runs, workers, folder / "journal.jsonl", report)
    measured = []
    for experiment in experiments:
        own = {run: results[run] for run in experiment.all_runs(seed)}
        samples = Samples(own)
        write_csv(folder / f"{experiment.name}-runs.csv", run_rows(own))
        write_csv(folder / f"{experiment.name}.csv", samples.rows())
        plot_experiment(experiment, samples, folder / f"{experiment.name}.png")
        measured.append((experiment, samples))
    if claims := claim_rows(measured):
        write_csv(folder / "claims.csv", claims)
    return claims
