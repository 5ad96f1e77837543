"""Real PyTorch ranks with CoRBA over the same without, on Mininet, as root: python -m benchmarks.training [CASE...]

Each run of a job makes new connections, and so is a new draw of ECMP's routes.
"""

import argparse
from dataclasses import dataclass, replace
from statistics import fmean

from corba.simulation import JobOutcome, simulate_jobs
from mininet_scripts.emulation import Emulation
from mininet_scripts.layout import Layout
from mininet_scripts.namespaces import enter_namespaces
from tests.torch.ranks import LINK_BPS, NETWORK, PAYLOAD_PART, Cluster, Work, across_racks, limit_s

MODEL_BYTES = 1_002_280  # the example's


@dataclass(frozen=True)
class Case:
    jobs: list[list[str]]
    work: Work


CASES = {
    "one": Case([across_racks(1, 2)], Work(5)),
    "apart": Case([across_racks(1), across_racks(2)], Work(5)),
    "turns": Case([across_racks(1, 2), across_racks(3, 4)], Work(6, compute_s=1.7)),
    "same-hosts": Case([across_racks(1, 2)] * 2, Work(8, compute_s=2.0)),
    "restless": Case([across_racks(1, 2), across_racks(3, 4)], Work(7)),
    "rack": Case([["h1", "h2", "h3", "h4"]], Work(10)),
}


def steps_s(cluster: Cluster, case: Case, is_attached: bool) -> list[float]:
    """Each job's mean step in one run."""
    results = cluster.run(replace(case.work, is_attached=is_attached), *case.jobs)
    if warnings := [text for result in results for text in result.warnings]:
        raise SystemExit(warnings[0])
    return [result.step_s for result in results]


def simulated(case: Case) -> list[JobOutcome]:
    """On links narrowed by the headers. The real jobs start together."""
    network = f"leafspine:leaves=4,spines=2,hosts=4,capacity={LINK_BPS * PAYLOAD_PART:.0f}"
    job = {"kind": "all-reduce", "size": MODEL_BYTES, "compute_s": case.work.compute_s, "start_s": 0}
    return simulate_jobs(network, [job | {"hosts": hosts, "method": "gloo"} for hosts in case.jobs], runs=100)


def spread(times_s: tuple[float, ...]) -> str:
    return f"{fmean(times_s):.2f} ({min(times_s):.2f} to {max(times_s):.2f})"


def report(name: str, runs: dict[bool, list[list[float]]]) -> None:
    case = CASES[name]
    without, attached = (zip(*runs[each], strict=True) for each in (False, True))
    for hosts, ecmp_s, ours_s, model in zip(case.jobs, without, attached, simulated(case), strict=True):
        least_s = case.work.compute_s + limit_s(len(hosts), MODEL_BYTES)
        ratios = f"{fmean(ours_s) / fmean(ecmp_s):.2f} | {fmean(ours_s) / least_s:.2f}"
        simulated_s = f"{model.ecmp_step_s:.2f}, {model.step_s:.2f}"
        print(f"| `{name}` | {spread(ecmp_s)} | {spread(ours_s)} | {ratios} | {simulated_s} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--hashings", type=int, default=5, help="runs without CoRBA")
    parser.add_argument("--repeats", type=int, default=3, help="runs with it")
    parser.add_argument("--enforcement", choices=["auto", "meters", "priorities"], default="auto")
    parser.add_argument("--agents", action="store_true", help="run one on each host")
    parser.add_argument("--tcp", choices=["cubic", "bbr"], default="cubic")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f'"{min(unknown)}" is not a case; choose from {", ".join(CASES)}')
    if min(arguments.hashings, arguments.repeats) < 1:
        parser.error("--hashings and --repeats take a number from 1 up")
    enter_namespaces()
    layout, options = Layout(NETWORK), {"enforcement": arguments.enforcement}
    with Emulation(layout, options=options, agents=layout.hosts if arguments.agents else ()) as emulation:
        cluster, counts = Cluster(emulation, arguments.tcp), {False: arguments.hashings, True: arguments.repeats}
        print("| Case | ECMP, s | CoRBA, s | Ratio | Over the limit | Simulated, s |\n|---|---|---|--:|--:|---|")
        for name in arguments.cases or CASES:
            report(name, {each: [steps_s(cluster, CASES[name], each) for _ in range(counts[each])] for each in counts})


if __name__ == "__main__":
    main()
