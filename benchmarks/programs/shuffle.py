"""A Dask program that knows nothing of CoRBA: shuffle.py SCHEDULER WORKERS BYTES.

It makes a table of BYTES on the workers and says so. Then for each line of input it shuffles that, and prints a digest.
"""

import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, wait

COLUMNS = 16
ROW_BYTES = 8 * (COLUMNS + 1)  # with its index


def part(number: int, rows: int) -> pd.DataFrame:
    values = np.random.default_rng(number).integers(1 << 62, size=(rows, COLUMNS))
    return pd.DataFrame(values, columns=[f"c{column}" for column in range(COLUMNS)])


def digests(table: dd.DataFrame) -> list[int]:
    return table.shuffle("c0").map_partitions(lambda each: each.sum().to_frame("sum"))["sum"].compute().tolist()


if __name__ == "__main__":
    workers, size_bytes = map(int, sys.argv[2:])
    with Client(sys.argv[1], timeout=120) as client:
        client.wait_for_workers(workers, timeout=120)
        digests(dd.from_map(part, range(workers), args=[10]))  # so that every worker has loaded its code
        rows, names = size_bytes // (ROW_BYTES * 2 * workers), sorted(client.nthreads())
        parts = [client.submit(part, n, rows, workers=names[n % workers]) for n in range(2 * workers)]
        wait(parts)
        print("ready", flush=True)
        for _ in sys.stdin:
            print(hash(tuple(digests(dd.from_delayed(parts, meta=part(0, 0))))), flush=True)
