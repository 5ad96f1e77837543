"""The default planner beside an earlier commit's: python -m benchmarks.planner COMMIT PART [FOLDER]

PART is permutations, meshes, cliffs, simulator or start; or cases or networks, which read the FOLDER.
Each side runs this same file in a process of its own, on its own `corba` and `topology`.
"""

import json
import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
from numpy.random import default_rng

from benchmarks.cases import MESHES, Case, all_to_all, mesh, permutation, random_flows, read_cases
from benchmarks.scale import busy
from corba.coflow import Coflow, Flow
from corba.planning import plan_coflow
from corba.simulation import simulate
from topology.generators import fat_tree
from topology.reading import read_network

ROOT = Path(__file__).parents[1]
Row = dict[str, float]  # time_s, and where they apply cct_s, bound_s and relaxed_s
Rows = Iterator[tuple[str, Row]]


def planned(case: Case, repeats: int = 3, relax: bool = True) -> Row:
    plans = [plan_coflow(case.network, case.coflow) for _ in range(repeats)]
    row = {"time_s": min(plan.solve_s for plan in plans), "cct_s": plans[0].cct_s, "bound_s": plans[0].lower_bound_s}
    return row | ({"relaxed_s": plan_coflow(case.network, case.coflow, "corba").relaxed_cct_s or 0.0} if relax else {})


def cases(folder: str) -> Rows:
    return ((name, planned(case, repeats=15)) for name, case in read_cases(Path(folder)).items())


def networks(folder: str) -> Rows:
    for path in sorted(Path(folder).iterdir()):
        network, rng = read_network(path, "10 Gbps"), default_rng(0)
        graph = nx.Graph([(link.source, link.target) for link in network.links])
        ends = {network.nodes[position].id for position in max(nx.connected_components(graph), key=len)}
        drawn = [random_flows(network, rng.uniform(1, 10, flows), rng) for flows in (20, 100)]
        for case in (*drawn, all_to_all(network, len(network.nodes), rng)):
            flows = tuple(flow for flow in case.coflow.flows if {flow.src, flow.dst} <= ends)
            yield f"{path.stem}, {len(flows)}", planned(Case(network, Coflow(flows)), repeats=9)


def meshes() -> Rows:
    for name, build in MESHES.items():
        graph = nx.convert_node_labels_to_integers(build())
        for flows in (50, 300, 2000):
            yield f"{name}, {flows}", planned(mesh(graph, flows, default_rng(0)), repeats=1)


def permutations() -> Rows:
    for k in (12, 16, 24):
        network = fat_tree(k, alpha=1)
        for shape in ("permutation", "ring"):
            for seed in range(20):
                case = permutation(network, default_rng(seed), shape == "ring")
                yield f"k = {k}, {shape} {seed}", planned(case, repeats=1, relax=False)


def cliffs() -> Rows:
    for k, flows, repeats in ((14, 100, 50), (14, 1000, 5), (32, 30_000, 1)):
        yield f"k = {k}, {flows} flows", planned(busy(k, flows), repeats, relax=False)


def simulator() -> Rows:
    """Single-flow coflows of 1 MB to 1 GB arrive at random, as fast as 16 ports can carry them."""
    rng = default_rng(0)
    sizes = (10 ** rng.uniform(6, 9, 5000)).astype(int)
    arrivals_s = rng.exponential(8 * sizes.mean() / 16e9, len(sizes)).cumsum()
    flows = (Flow(*(f"h{port + 1}" for port in rng.choice(16, 2, replace=False)), int(size)) for size in sizes)
    coflows = [(float(arrival_s), Coflow((flow,))) for arrival_s, flow in zip(arrivals_s, flows, strict=True)]
    simulate("switch:ports=16", coflows[:2])
    started_s = timeit.default_timer()
    mean_s = float(np.mean([outcome.cct_s for outcome in simulate("switch:ports=16", coflows)]))
    yield "5,000 coflows", {"time_s": timeit.default_timer() - started_s, "cct_s": mean_s}


def start() -> Rows:
    for words in (["--help"], ["plan", ROOT / "examples/network.json", ROOT / "examples/coflow.json"]):
        run = partial(subprocess.check_output, [sys.executable, "-m", "corba", *map(str, words)])
        yield f"corba {words[0]}", {"time_s": min(timeit.repeat(run, number=1, repeat=9))}


PARTS: dict[str, Callable[..., Rows]] = {
    part.__name__: part for part in (cases, networks, meshes, permutations, cliffs, simulator, start)
}


def measured_in(tree: Path, words: list[str]) -> dict[str, Row]:
    environment = os.environ | {"PYTHONPATH": f"{tree}{os.pathsep}{ROOT}", "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-m", "benchmarks.planner", "--here", *words]
    return json.loads(subprocess.check_output(command, cwd=tree, env=environment))


def compare(then: dict[str, Row], now: dict[str, Row]) -> None:
    print(f"{'':26}{'ms then':>10}{'ms now':>10}{'time':>8}{'CCT':>9}{'gap then':>10}{'gap now':>10}  bound/relaxed")
    for side in (then, now):
        side["total"] = {"time_s": sum(row["time_s"] for row in side.values())}
    for (name, old), new in zip(then.items(), now.values(), strict=True):
        line = f"{name:26}{1000 * old['time_s']:10.1f}{1000 * new['time_s']:10.1f}{new['time_s'] / old['time_s']:8.2f}"
        if "cct_s" in new:
            line += f"{new['cct_s'] / old['cct_s']:9.5f}"
        if "bound_s" in new:
            line += "".join(f"{row['cct_s'] / row['bound_s'] - 1:10.2%}" for row in (old, new))
        print(line + (f"{new['bound_s'] / new['relaxed_s']:15.3f}" if "relaxed_s" in new else ""))


def main() -> None:
    if len(sys.argv) < 3 or sys.argv[2] not in PARTS:
        sys.exit(__doc__)
    commit, part, *folder = sys.argv[1:]
    if commit == "--here":
        print(json.dumps(dict(PARTS[part](*folder))))
        return
    words = [part, *map(os.path.abspath, folder)]
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "corba", "topology"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        compare(measured_in(Path(earlier), words), measured_in(ROOT, words))


if __name__ == "__main__":
    main()
