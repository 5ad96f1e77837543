"""One trace under ECMP and under several schedulers, over real TCP and in the simulator."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.table import Table

from corba.cli.output import make_table
from corba.coflow import Coflow
from corba.linux.classes import DEFAULT_DSCP
from corba.scheduling.options import Options
from corba.simulation.engine.arrivals import Arrival, with_dependencies
from corba.simulation.engine.events import Simulation
from corba.simulation.engine.network import Settings
from corba.simulation.intervals import mean_of, ratio_of
from corba.simulation.traces.hindsight import unscheduled
from mininet_scripts.layout import Layout
from mininet_scripts.measuring import Sending
from mininet_scripts.replaying import Arrivals, replay
from mininet_scripts.traffic import WIRE_BITS_PER_BYTE, bytes_to_send
from topology.model import Network

if TYPE_CHECKING:
    from mininet_scripts.emulation import Emulation

Times = list[float | None]  # by coflow, from its arrival to its last byte; None if it was refused


@dataclass(frozen=True)
class Way:
    """How a trace is scheduled. With no policy, nothing is registered."""

    policy: str | None = None
    algorithm: str | None = None
    enforcement: str = "none"

    @property
    def options(self) -> dict[str, str]:
        return {key: value for key, value in vars(self).items() if value}

    @property
    def name(self) -> str:
        return ", ".join(self.options.values()) if self.policy else "ECMP"


def forecast(layout: Layout, arrivals: Arrivals, way: Way, *, is_hashed: bool) -> list[Times]:
    """Simulations of what is really built and sent, headers included. Where routes are hashed, there are several."""
    network, has_deadlines = layout.network(), any(coflow.deadline_s is not None for _, coflow in arrivals)
    coflows = [_as_simulated(network, arrival_s, coflow, way) for arrival_s, coflow in arrivals]
    coflows = with_dependencies(coflows, [coflow.after for _, coflow in arrivals], [""] * len(coflows))
    hashings = unscheduled(0, 0.0)
    if way.policy and way.algorithm:
        algorithm, policy = "ecmp" if is_hashed else way.algorithm, "fair" if way.enforcement == "none" else way.policy
        classes = len(DEFAULT_DSCP) if way.enforcement == "priorities" and not has_deadlines else None
        hashings = hashings if algorithm == "ecmp" else hashings[:1]
        hashings = [Settings(policy, algorithm, each.options, 0.0, classes=classes) for each in hashings]
    named = (replace(each, options=Options(each.options.seed, node_ids=network.node_ids)) for each in hashings)
    runs = (Simulation(network.arcs, network.available_bps, settings, coflows).run() for settings in named)
    return [[outcome.cct_s for outcome in outcomes] for outcomes in runs]


def measured(
    emulation: "Emulation", arrivals: Arrivals, way: Way, runs: int, *, paced: bool, say: Callable[[str], None]
) -> Iterator[Times]:
    """Call it with the controller set up for this way."""
    for _ in range(runs):
        with emulation.watched(lambda text: say(f"warning: {way.name}: {text}")):
            measurements = replay(emulation, arrivals, Sending(paced=paced, registered=way.policy is not None))
        yield (times_s := [each.time_s if each else None for each in measurements])
        mean_s = _mean_s(times_s)
        say(f"  {way.name}: " + ("all were refused" if mean_s is None else f"{mean_s:.2f} s on average"))


def rows_of(ways: Sequence[Way], real: Sequence[list[Times]], simulated: Sequence[list[Times]]) -> list[dict[str, Any]]:
    """The first way is ECMP. A way that refuses coflows has no ratio to it."""
    rows, ecmp_s = [], [_mean_s(times_s) or 0.0 for times_s in real[0]]
    for way, runs, forecasts in zip(ways, real, simulated, strict=True):
        times_s = [time_s for run in runs for time_s in run if time_s is not None]
        means_s = [mean_s for mean_s in map(_mean_s, runs) if mean_s is not None]
        refused = sum(run.count(None) for run in runs)
        ratio = None if refused or not all(ecmp_s) else ratio_of(means_s, ecmp_s)
        rows.append(
            {
                "scheduler": way.name,
                **{key: value if way.policy else None for key, value in vars(way).items()},
                "mean_time_s": fmean(times_s) if times_s else None,
                "ci95_mean_time_s": mean_of(means_s).margin if means_s else None,
                "p95_time_s": float(np.percentile(times_s, 95)) if times_s else None,
                "of_ecmp": ratio and ratio.value,
                "simulated_mean_s": _mean_s([time_s for run in forecasts for time_s in run]),
                "refused": refused,
            }
        )
    return rows


def tabulate_ways(rows: Sequence[dict[str, Any]]) -> Table:
    def shown(value: float | None, unit: str = " s") -> str:
        return "-" if value is None else f"{value:.2f}{unit}"

    headings = ["scheduler", "mean job time", "p95", "of ECMP's", "simulated", "real over simulated"]
    cells, has_refusals = [], any(row["refused"] for row in rows)
    for row in rows:
        mean_s, margin_s, simulated_s = row["mean_time_s"], row["ci95_mean_time_s"], row["simulated_mean_s"]
        mean = shown(mean_s) + ("" if margin_s is None else f" ± {margin_s:.2f}")
        gap = shown(mean_s / simulated_s if mean_s and simulated_s else None, "")
        figures = mean, shown(row["p95_time_s"]), shown(row["of_ecmp"], ""), shown(simulated_s), gap
        cells.append([row["scheduler"], *figures, *[str(row["refused"])] * has_refusals])
    return make_table(headings + ["refused"] * has_refusals, cells, ["scheduler"], ruled=False)


def _mean_s(times_s: Times) -> float | None:
    admitted_s = [time_s for time_s in times_s if time_s is not None]
    return fmean(admitted_s) if admitted_s else None


def _as_simulated(network: Network, arrival_s: float, coflow: Coflow, way: Way) -> Arrival:
    ends = [(network.position_of(flow.src), network.position_of(flow.dst)) for flow in coflow.flows]
    src, dst = np.array(ends, np.int32).reshape(-1, 2).T
    bits = WIRE_BITS_PER_BYTE * np.array([bytes_to_send(flow) for flow in coflow.flows], np.float64)
    return Arrival(
        coflow.name or "", arrival_s, src, dst, bits, coflow.weight, coflow.deadline_s if way.policy else None
    )
