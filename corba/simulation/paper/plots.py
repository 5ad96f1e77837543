"""An experiment as a picture: one panel for each metric, one line for each algorithm, with 95% confidence intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from corba.simulation.intervals import Estimate
from corba.simulation.paper.estimates import Samples
from corba.simulation.paper.experiments import BASE, COMPARED, Experiment
from corba.simulation.paper.scenarios import Offline, Scenario
from corba.simulation.reports import COLOURS, save_plot

_AXIS_NAMES = {
    "flows": "flows in a coflow",
    "k": "pods (k)",
    "noise_per_s": "noise flows a second",
    "noise_share": "noise share",
}
_MARKERS = "osv^D*x"


@dataclass(frozen=True)
class _Panel:
    title: str
    estimate: Callable[[Scenario, str], Estimate]
    scale: float = 1.0


def plot_experiment(experiment: Experiment, samples: Samples, path: Path) -> None:
    """Draw the paper's panels for this kind of experiment."""
    panels = [
        _Panel("CCT, s", partial(samples.mean, metric="cct_s")),
        _Panel(f"CCT over {BASE}'s", partial(samples.ratio, base=BASE, metric="cct_s")),
        _Panel("Running time, ms", partial(samples.mean, metric="cpu_s"), 1e-3),
    ]
    if isinstance(experiment.scenario, Offline):
        panels[2:2] = [
            _Panel("Allocated bandwidth, Gbps", partial(samples.mean, metric="allocated_bps"), 1e9),
            _Panel("Hops in a route", partial(samples.mean, metric="mean_hops")),
        ]
    rows = 1 + (len(panels) > 3)
    figure = Figure(figsize=(11, 0.9 + 2.8 * rows), layout="constrained")
    for number, panel in enumerate(panels, 1):
        _draw(figure.add_subplot(rows, 3, number), panel, experiment)
    save_plot(figure, f"{experiment.title}: means of {experiment.runs} runs, with 95% confidence intervals", path)


def _draw(axes: Axes, panel: _Panel, experiment: Experiment) -> None:
    means = []
    ticks = np.arange(len(experiment.values))
    shifts = np.linspace(-1, 1, len(COMPARED)) * len(ticks) * 0.02  # so that equal results don't hide each other
    for algorithm, colour, marker, shift in zip(COMPARED, COLOURS, _MARKERS, shifts, strict=True):
        estimates = [panel.estimate(scenario, algorithm) for scenario in experiment.scenarios]
        values = [estimate.value / panel.scale for estimate in estimates]
        margins = [(estimate.margin or 0) / panel.scale for estimate in estimates]
        axes.errorbar(
            ticks + shift, values, margins, label=algorithm, color=colour, marker=marker, ms=4, lw=1.2, capsize=2
        )
        means += values
    low, high = min(means), max(means)
    if high > 8 * low > 0:
        axes.set_yscale("log")
        axes.set_ylim(low / 1.5, high * 1.8)  # an interval may reach below zero
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set_title(panel.title, loc="left", fontsize=11)
    axes.set_xlabel(_AXIS_NAMES[experiment.field])
    axes.set_xticks(ticks, [f"{value:g}" for value in experiment.values])
