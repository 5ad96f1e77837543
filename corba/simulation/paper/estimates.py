"""What the runs of a sweep add up to: means and ratios with 95% confidence intervals."""

from collections import defaultdict
from dataclasses import asdict, dataclass

import numpy as np

from corba.simulation.paper.scenarios import Scenario
from corba.simulation.paper.sweep import Results
from corba.simulation.reports import Row


@dataclass(frozen=True)
class Estimate:
    """A figure, and half the width of its 95% confidence interval (None after a single run)."""

    value: float
    margin: float | None


class Samples:
    """A sweep's measurements, by scenario, algorithm and metric."""

    def __init__(self, results: Results) -> None:
        self._values: dict[tuple[Scenario, str], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for run, metrics in results.items():
            for metric, value in metrics.items():
                self._values[run.scenario, run.algorithm][metric].append(value)

    def mean(self, scenario: Scenario, algorithm: str, metric: str) -> Estimate:
        values = self._values[scenario, algorithm][metric]
        return Estimate(float(np.mean(values)), _margin(np.array(values)))

    def ratio(self, scenario: Scenario, algorithm: str, base: str, metric: str) -> Estimate:
        """One algorithm's mean over another's. The interval is the delta method's, on runs paired by seed."""
        above, below = (np.array(self._values[scenario, name][metric]) for name in (algorithm, base))
        value = float(above.mean() / below.mean())
        return Estimate(value, _margin((above - value * below) / below.mean()))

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


def _margin(values: np.ndarray) -> float | None:
    from scipy.special import stdtrit

    count = len(values)
    return float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / np.sqrt(count)) if count > 1 else None
