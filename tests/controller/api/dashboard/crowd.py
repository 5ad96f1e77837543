"""A k = 8 fat-tree whose hosts have names, and coflows whose long names differ only at the end."""

import random
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.controller.live import LiveController
from topology.generators import fat_tree

HOST_COUNT = 128
STEM = "nightly-etl/customer-events/2027-01-02/shuffle-stage"


def named_fat_tree(folder):
    """Host 10.0.0.N is called nodeN. Use it in a `with`."""
    names = Path(folder, "hosts")
    names.write_text("".join(f"10.0.0.{number} node{number}\n" for number in range(1, HOST_COUNT + 1)))
    return LiveController(folder, fat_tree(8, 1, 1e9), host_names=names, idle_timeout_s=3600, algorithm="corba-fast")


def register_stages(live, numbers):
    """A coflow of one flow for each number. Stage N has N + 1 GB."""

    def register(number):
        src, dst = random.Random(number).sample(range(1, HOST_COUNT + 1), 2)
        flow = {"src": f"node{src}", "dst": f"node{dst}", "size": f"{number + 1} GB", "dst_port": 10_000 + number}
        return live.client.submit({"name": f"{STEM}-{number}", "flows": [flow]})

    with ThreadPoolExecutor(32) as threads:
        return list(threads.map(register, numbers))
