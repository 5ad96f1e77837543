"""Reading time and memory at two sizes, ten times apart, in every format: python -m benchmarks.reading"""

import json
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

from corba.reading import parse_coflow
from topology.reading import parse_network

SMALL, LARGE = 3_000, 30_000
REQUEST_FLOWS = 100

# The text before the records, each record, what stands between them, and the text after.
COFLOWS = {
    "JSON": ('{"flows": [', '{"src": "h%d", "dst": "h%d", "size": "%d MB"}', ",\n", "]}"),
    "YAML": ("flows:\n", "- {src: h%d, dst: h%d, size: %d MB}", "\n", ""),
    "CSV": ("src,dst,size (MB)\n", "h%d,h%d,%d", "\n", ""),
}
NETWORKS = {
    "JSON": ('{"edges": [', '{"source": %d, "target": %d, "capacity": %d}', ",\n", "]}"),
    "CSV": ("source,target,capacity (Mbps)\n", "s%d,s%d,%d", "\n", ""),
    "GML": ("graph [\n", "edge [ source %d target %d capacity %d ]", "\n", "]"),
    "GraphML": (
        '<graphml><key id="c" attr.name="capacity"/><graph>',
        '<edge source="%d" target="%d"><data key="c">%d</data></edge>',
        "\n",
        "</graph></graphml>",
    ),
}


def sample(layout: tuple[str, str, str, str], records: int) -> bytes:
    before, record, between, after = layout
    return (before + between.join(record % (n // 2, n // 2 + 1, n + 1) for n in range(records)) + after).encode()


def mean_time_s(read: Callable[[], object], runs: int) -> float:
    started = time.process_time()
    for _ in range(runs):
        read()
    return (time.process_time() - started) / runs


def peak_bytes(read: Callable[[], object]) -> int:
    tracemalloc.start()
    read()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def main() -> None:
    print(f"{'':16} {LARGE:,} records   over {SMALL:,} records")
    for kind, parse, layouts in (("coflow", parse_coflow, COFLOWS), ("network", parse_network, NETWORKS)):
        for name, layout in layouts.items():
            small, large = (partial(parse, sample(layout, records)) for records in (SMALL, LARGE))
            # In turns of equal length, so that a busy spell falls on both sizes alike.
            turns = [(mean_time_s(small, LARGE // SMALL), mean_time_s(large, 1)) for _ in range(3)]
            small_s, time_s = map(min, zip(*turns, strict=True))
            memory = peak_bytes(large)
            ratios = f"{time_s / small_s:4.1f}x time  {memory / peak_bytes(small):4.1f}x memory"
            print(f"{kind + ' ' + name:16} {time_s:5.2f} s {memory / 1e6:3.0f} MB   {ratios}")
    request = sample(COFLOWS["JSON"], REQUEST_FLOWS)
    time_s, baseline_s = (mean_time_s(partial(parse, request), 500) for parse in (parse_coflow, json.loads))
    print(f"A request of {REQUEST_FLOWS} flows: {time_s * 1e3:.2f} ms, {time_s / baseline_s:.0f}x json.loads alone")


if __name__ == "__main__":
    main()
