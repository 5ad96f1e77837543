"""Step times of rings that are scattered at random, under CoRBA as a part of those under ECMP:

python -m benchmarks.jobs
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from corba.simulation import simulate_jobs

LEAVES, HOSTS_IN_A_RACK, DRAWS = 8, 8, 12


def random_jobs(seed: int) -> Iterator[dict[str, Any]]:
    """Two to eight rings that cover the hosts, each with up to 2 GB to reduce and up to 0, 0.5 or 1 s of compute."""
    random = np.random.default_rng(seed)
    for hosts in np.array_split(random.permutation(LEAVES * HOSTS_IN_A_RACK) + 1, random.integers(2, 9)):
        yield {
            "kind": "all-reduce",
            "hosts": [f"h{host}" for host in hosts],
            "size": f"{random.integers(500, 2000)} MB",
            "compute_s": random.uniform(0, seed % 3 / 2),
        }


def main() -> None:
    print("| Oversubscribed | Mean | Best job | Worst job | Jobs 3% slower |\n|---|---|---|---|---|")
    for spines in (8, 4, 2, 1):
        network = f"leafspine:leaves={LEAVES},spines={spines},hosts={HOSTS_IN_A_RACK},capacity=100Gbps"
        draws = [simulate_jobs(network, list(random_jobs(seed)), runs=3, seed=seed) for seed in range(DRAWS)]
        ratios = np.array([job.ratio for jobs in draws for job in jobs])
        figures = " | ".join(f"{figure:.2f}" for figure in (ratios.mean(), ratios.min(), ratios.max()))
        print(f"| {HOSTS_IN_A_RACK // spines} to 1 | {figures} | {(ratios > 1.03).sum()} of {len(ratios)} |")


if __name__ == "__main__":
    main()
