"""What the runs of a sweep add up to: means and ratios with 95% confidence intervals."""

from collections import defaultdict
from dataclasses import asdict

from corba.simulation.intervals import Estimate, mean_of, ratio_of
from corba.simulation.paper.scenarios import Scenario
from corba.simulation.paper.sweep import Results
from corba.simulation.reports import Row


class Samples:
    """A sweep's measurements, by scenario, algorithm and metric."""

    def __init__(self, results: Results) -> None:
        self._values: dict[tuple[Scenario, str], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for run, metrics in results.items():
            for metric, value in metrics.items():
                self._values[run.scenario, run.algorithm][metric].append(value)

    def mean(self, scenario: Scenario, algorithm: str, metric: str) -> Estimate:
        return mean_of(self._values[scenario, algorithm][metric])

    def ratio(self, scenario: Scenario, algorithm: str, base: str, metric: str) -> Estimate:
        """One algorithm's mean over another's, on runs paired by seed."""
        return ratio_of(self._values[scenario, algorithm][metric], self._values[scenario, base][metric])

    def rows(self) -> list[Row]:
        """One row for each scenario and algorithm, with each metric's mean and its margin."""
        rows: list[Row] = []
        for (scenario, algorithm), metrics in self._values.items():
            row = {**asdict(scenario), "algorithm": algorithm, "runs": len(metrics["cct_s"])}
            for metric in metrics:
                estimate = self.mean(scenario, algorithm, metric)
                row |= {metric: estimate.value, f"ci95_{metric}": estimate.margin}
            rows.append(row)
        return rows


def run_rows(results: Results) -> list[Row]:
    """One row for each run."""
    return [{**asdict(run.scenario), "algorithm": run.algorithm, "seed": run.seed, **results[run]} for run in results]
