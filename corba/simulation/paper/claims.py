"""Each claim that the paper makes in numbers, beside what a reproduction measured.

The paper says "300% smaller" where the other algorithm's figure is 4 times CoRBA's. Here every such claim is a ratio.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from corba.simulation.paper.estimates import Samples
from corba.simulation.paper.experiments import BASE, PAPER_ALGORITHMS, Experiment

_METRIC_NAMES = {"cct_s": "CCT", "allocated_bps": "bandwidth", "cpu_s": "running time"}
# Of the figures that are not ratios: the unit, and how many of the metric's own make one.
_UNITS = {"cpu_s": ("s", 1.0), "allocated_bps": ("Gbps", 1e9)}


@dataclass(frozen=True)
class PaperClaim:
    """An algorithm's mean, or its ratio to `over`'s, at an experiment's last point or else across all of them."""

    experiment: str
    metric: str
    algorithm: str
    over: str | None
    paper: str
    at_last: bool = False


def _against_base(experiment: str, metric: str, *figures: str, at_last: bool = False) -> list[PaperClaim]:
    """Claims for corba-fast, mincct-sm, mincct-s and mincct-m. More bandwidth is better, so there corba is on top."""
    pairs = [(BASE, name) if metric == "allocated_bps" else (name, BASE) for name in PAPER_ALGORITHMS[1:]]
    return [PaperClaim(experiment, metric, *pair, paper, at_last) for pair, paper in zip(pairs, figures, strict=True)]


def _running_times(experiment: str, *figures: str) -> list[PaperClaim]:
    pairs = zip(PAPER_ALGORITHMS, figures, strict=True)
    return [PaperClaim(experiment, "cpu_s", name, None, paper, at_last=True) for name, paper in pairs]


def _against_fast(experiment: str, base_figure: str) -> list[PaperClaim]:
    figures = {BASE: base_figure} | dict.fromkeys(PAPER_ALGORITHMS[2:], "4 to 8")
    return [PaperClaim(experiment, "cpu_s", name, "corba-fast", paper) for name, paper in figures.items()]


# The paper's "16-array, 1617 nodes" is k = 14. For bandwidth by size it names MinCCT-SM twice; the second is read as
# MinCCT-S.
CLAIMS = (
    *_against_base("offline-flows", "cct_s", "about 1", "1.4", "4", "4", at_last=True),
    *_against_base("offline-flows", "allocated_bps", "0.75", "2.1 to 6", "2.1 to 6", "2.1 to 6"),
    PaperClaim("offline-flows", "allocated_bps", "corba-fast", None, "about 60", at_last=True),
    *(
        PaperClaim("offline-flows", "allocated_bps", name, None, "10 to 20", at_last=True)
        for name in PAPER_ALGORITHMS[2:]
    ),
    *_running_times("offline-flows", "1,100", "5", "80", "70", "220"),
    *_against_base("offline-network", "cct_s", "about 1", "1.3", "3", "3"),
    *_against_base("offline-network", "allocated_bps", "about 1", "2", "4", "4"),
    *_running_times("offline-network", "2,500", "10", "160", "140", "600"),
    *_against_base("online-flows", "cct_s", "1.1", "1.4", "1.6 to 1.8", "2 to 7.5"),
    *_against_fast("online-flows", "40"),
    *_against_base("online-noise", "cct_s", "1.1", "1.4", "1.6 to 2.2", "5 to 6"),
    *_against_fast("online-noise", "30"),
)


def claim_rows(measured: Sequence[tuple[Experiment, Samples]]) -> list[dict[str, str]]:
    """One row of text for each claim about the experiments given."""
    return [
        _row(claim, experiment, samples)
        for experiment, samples in measured
        for claim in CLAIMS
        if claim.experiment == experiment.name
    ]


def _row(claim: PaperClaim, experiment: Experiment, samples: Samples) -> dict[str, str]:
    points = slice(-1 if claim.at_last else 0, None)
    scenarios = experiment.scenarios[points]
    if claim.over:
        quantity, scale = f"{claim.algorithm} / {claim.over}", 1.0
        estimates = [samples.ratio(scenario, claim.algorithm, claim.over, claim.metric) for scenario in scenarios]
    else:
        unit, scale = _UNITS[claim.metric]
        quantity = f"{claim.algorithm}, {unit}"
        estimates = [samples.mean(scenario, claim.algorithm, claim.metric) for scenario in scenarios]
    return {
        "experiment": experiment.name,
        "at": f"{experiment.field} {_span(experiment.values[points])}",
        "metric": _METRIC_NAMES[claim.metric],
        "of": quantity,
        "paper": claim.paper,
        "measured": _span([estimate.value / scale for estimate in estimates]),
    }


def _span(values: Sequence[float]) -> str:
    ends = (f"{float(f'{value:.3g}'):g}" for value in (min(values), max(values)))
    return " to ".join(dict.fromkeys(ends))
