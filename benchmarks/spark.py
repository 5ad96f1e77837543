"""A Spark shuffle stage's time with and without CoRBA, on Mininet, as root: python -m benchmarks.spark [WAVES]"""

import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from mininet_scripts.emulation import Emulation
from mininet_scripts.layout import Layout
from mininet_scripts.namespaces import SCRATCH, enter_namespaces
from tests.spark.cluster import Cluster
from topology.generators import leaf_spine

MEGABYTES = 24
RUNS = 3
WORKERS = ["h2", "h3", "h5", "h6"]
# In this order: the run without CoRBA is the unscheduled traffic that the next one follows.
CASES = {"without": (False, 0.0), "with, after traffic": (True, 0.0), "with, on idle links": (True, 3.0)}


def stage_time_s(cluster: Cluster, attached: bool, rest_s: float) -> float:
    time.sleep(rest_s)
    job = "attachment = corba.spark.attach(spark); checksum(rows); attachment.detach()"
    cluster.run(job if attached else "checksum(rows)")
    return cluster.run("result = last_stage(sc)")["time_s"]


def main(waves: int) -> None:
    enter_namespaces()
    with Emulation(Layout(leaf_spine(leaves=2, spines=2, hosts=3, capacity_bps=10e6))) as emulation:
        cluster = Cluster(emulation, Path(tempfile.mkdtemp(dir=SCRATCH)), "h1", WORKERS)
        cluster.start_driver()
        # The map stage runs once, so that every run fetches the same blocks from the same hosts.
        cluster.run(f"import corba.reading; rows = shuffled(sc, {MEGABYTES}, {waves * len(WORKERS)}); checksum(rows)")
        runs = [[stage_time_s(cluster, *case) for case in CASES.values()] for _ in range(RUNS)]
    times_s = dict(zip(CASES, zip(*runs, strict=True), strict=True))
    for name, found in times_s.items():
        each = " ".join(f"{time_s:.2f}" for time_s in found)
        print(
            f"{name:20} median {median(found):5.2f} s of {each}; ratio {median(found) / median(times_s['without']):.2f}"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1)
