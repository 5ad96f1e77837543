"""The paper's four experiments, and two more that show how much they depend on the size of a noise flow."""

from dataclasses import dataclass, replace

from corba.simulation.paper.scenarios import Offline, Online, Run, Scenario
from corba.simulation.paper.sweep import runs_of
from topology.text.choices import check_choice

PAPER_ALGORITHMS = ("corba", "corba-fast", "mincct-sm", "mincct-s", "mincct-m")
COMPARED = (*PAPER_ALGORITHMS, "corba-plus", "ecmp")
BASE = "corba"  # the paper gives the others as ratios to it


@dataclass(frozen=True)
class Experiment:
    """A scenario in which one field takes several values."""

    name: str
    title: str
    scenario: Scenario
    field: str
    values: tuple[float, ...]
    runs: int

    @property
    def scenarios(self) -> list[Scenario]:
        return [replace(self.scenario, **{self.field: value}) for value in self.values]  # type: ignore[arg-type]

    def all_runs(self, first_seed: int) -> list[Run]:
        return runs_of(self.scenarios, COMPARED, range(first_seed, first_seed + self.runs))


def experiments(names: list[str] | None, quick: bool, noise_share: float) -> list[Experiment]:
    """Those named, or else all: at the paper's sizes and numbers of runs, or with `quick` a small sample of each."""
    offline, online = Offline(noise_share=noise_share), Online(noise_share=noise_share)
    full = [
        Experiment("offline-flows", "Offline, by flows", offline, "flows", tuple(range(10, 101, 10)), 20),
        Experiment(
            "offline-network", "Offline, by network size", replace(offline, flows=50), "k", (4, 8, 12, 16, 20), 20
        ),
        # The paper does not give the online points, so these are our choice.
        Experiment("online-flows", "Online, by flows", online, "flows", (10, 20, 30, 40), 10),
        Experiment("online-noise", "Online, by noise arrivals", online, "noise_per_s", (20.0, 40.0, 80.0), 10),
        Experiment("offline-share", "Offline, by noise size", offline, "noise_share", (0.05, 0.1, 0.25, 0.5, 1.0), 20),
        Experiment("online-share", "Online, by noise size", online, "noise_share", (0.05, 0.25, 1.0), 10),
    ]
    known = {experiment.name: _sample_of(experiment) if quick else experiment for experiment in full}
    for name in names or ():
        check_choice(name, known, "experiment", "experiment")
    return [known[name] for name in dict.fromkeys(names or known)]


def _sample_of(experiment: Experiment) -> Experiment:
    scenario, values = experiment.scenario, experiment.values
    if isinstance(scenario, Online):
        return replace(experiment, scenario=replace(scenario, k=6, duration_s=600.0), values=values[::2], runs=3)
    return replace(experiment, scenario=replace(scenario, k=8), values=values[:: len(values) // 3], runs=3)
