"""The default policy beside the baselines on drawn traces that keep a switch busy, where orders differ more:

python -m benchmarks.loads order|deadlines

A trace has 300 coflows on 16 ports, and its load is the part of the ports' capacity that it asks for. Each figure is
over three seeds.
"""

import argparse
from itertools import product

import numpy as np

from corba.cli.output import make_table, plain_console
from corba.scheduling.policy import DEFAULT_POLICY
from corba.simulation.engine.arrivals import Arrival
from corba.simulation.engine.network import Settings
from corba.simulation.traces.model import Trace
from corba.simulation.traces.replay import Variation, cct_statistics, replay
from topology.generators import switch

PORTS, COFLOWS, SEEDS, CAPACITY_BPS = 16, 300, 3, 1e9
KINDS = ("incasts", "shuffles", "weighted shuffles")
BASELINES = ("varys", "sincronia", "aalo")


def draw(kind: str, seed: int) -> Trace:
    """Poisson arrivals at a load of 1. Widths are log-uniform, and sizes lognormal by coflow and again by flow."""
    rng, coflows = np.random.default_rng(seed), []
    for _ in range(COFLOWS):
        senders, receivers = (rng.permutation(np.int32(PORTS))[: int(PORTS ** rng.random())] for _ in range(2))
        src, dst = np.meshgrid(senders, receivers[:1] if kind == "incasts" else receivers)
        size_bytes = 1e7 * rng.lognormal(0, 1) * rng.lognormal(0, 0.7, src.size)
        weight = 10 ** rng.uniform(0, 2) if kind.startswith("weighted") else 1.0
        coflows.append((src.ravel(), dst.ravel(), 8 * size_bytes, weight))
    duration_s = sum(coflow[2].sum() for coflow in coflows) / (PORTS * CAPACITY_BPS)
    arrivals = zip(np.sort(rng.uniform(0, duration_s, COFLOWS)), coflows, strict=True)
    return Trace(PORTS, tuple(Arrival(str(n), at_s, *coflow) for n, (at_s, coflow) in enumerate(arrivals)))


def mean_figures(kind: str, policy: str, variation: Variation) -> dict[str, float]:
    network, settings = switch(PORTS, CAPACITY_BPS), Settings(policy, "ecmp")
    runs = [cct_statistics(replay(draw(kind, seed), network, settings, True, None, variation)) for seed in range(SEEDS)]
    return {name: float(np.mean([run[name] for run in runs])) for name in runs[0]}


def order_rows() -> list[list[str]]:
    rows = [["trace", "load", "weighted mean s", *BASELINES, "of the best", "p99 of its", "worst slowdown of its"]]
    for kind, load in product(KINDS, (0.9, 2.0)):
        ours, *others = (mean_figures(kind, policy, Variation(load)) for policy in (DEFAULT_POLICY, *BASELINES))
        best = min(others, key=lambda each: each["weighted_mean_cct_s"])
        ratios = [ours[name] / best[name] for name in ("weighted_mean_cct_s", "p99_cct_s", "worst_slowdown")]
        figures = [each["weighted_mean_cct_s"] for each in (ours, *others)] + ratios
        rows.append([kind, f"{load:g}", *(f"{figure:.3f}" for figure in figures)])
    return rows


def deadline_rows() -> list[list[str]]:
    rows = [["trace", "load", "X", "admitted", "met", "varys admitted", "varys met"]]
    for kind, load, slack in product(KINDS[:2], (0.9, 9.0), (0.1, 1.0, 5.0)):
        runs = [mean_figures(kind, policy, Variation(load, slack)) for policy in (DEFAULT_POLICY, "varys")]
        counts = [run[name] for run in runs for name in ("deadlines_admitted", "deadlines_met")]
        rows.append([kind, f"{load:g}", f"{slack:g}", *(f"{count:.1f}" for count in counts)])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["order", "deadlines"])
    headings, *rows = order_rows() if parser.parse_args().what == "order" else deadline_rows()
    plain_console().print(make_table(headings, rows, left=["trace"]))


if __name__ == "__main__":
    main()
