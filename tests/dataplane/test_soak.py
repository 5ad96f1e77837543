"""Random faults of every kind, under real TCP that never stops. Nobody calls `complete`."""

import os
import random
import secrets
import threading
import time
from collections import defaultdict
from concurrent.futures import Future, ThreadPoolExecutor
from statistics import median

import pytest

from corba.client import Client, NoControllerError, RefusedError
from corba.coflow import Flow
from tests.dataplane.checks import leftovers
from tests.dataplane.faults import FAULTS
from tests.testbed import eventually
from topology.generators import leaf_spine

SEED = int(os.environ.get("CORBA_SOAK_SEED", "0"))
JOBS = 3
OVERLAPPING = 0.2  # of the faults come before the last has been got over


class PersistentClient(Client):
    def submit(self, coflow, algorithm=None):
        """It is refused while a host is cut off, and unheard while the controller is away."""
        key, deadline_s = secrets.token_hex(8), time.monotonic() + 60
        while True:
            try:
                return super().submit(coflow, algorithm, idempotency_key=key)
            except (NoControllerError, RefusedError):
                if time.monotonic() > deadline_s:
                    raise
                time.sleep(0.1)


class Traffic:
    """Jobs that each send one coflow after another."""

    def __init__(self, bed):
        self.bed, self.transfers, self.running, self.stopping = bed, [], set(), threading.Event()
        self.longest_stall_s = 0.0

    def job(self, rng):
        while not self.stopping.is_set():
            pairs = (rng.sample(self.bed.layout.hosts, 2) for _ in range(rng.randint(1, 3)))
            transfer = self.bed.send([Flow(*pair, rng.randint(200_000, 2_000_000)) for pair in pairs], paced=False)
            self.transfers.append(transfer)
            self.running.add(transfer)
            while not transfer.ends_within(0.01):
                assert transfer.silent_s < 120, transfer.coflow["id"]
                self.longest_stall_s = max(self.longest_stall_s, transfer.silent_s)
            self.running.remove(transfer)
            transfer.wait()  # which has checked every byte

    def has_moved_since(self, moment_s):
        return all(time.monotonic() - transfer.silent_s > moment_s for transfer in set(self.running))


def faults_in_turn(count, rng):
    """Every kind comes once before any comes again."""
    while True:
        for kind in rng.sample(list(FAULTS), len(FAULTS)):
            if (count := count - 1) < 0:
                return
            yield kind


@pytest.mark.parametrize(
    "count",
    [
        pytest.param(len(FAULTS), marks=pytest.mark.mininet(timed=False)),
        pytest.param(300, marks=[pytest.mark.mininet, pytest.mark.soak, pytest.mark.timeout(3600)]),
    ],
)
def test_no_fault_loses_a_byte_or_a_coflow_or_leaves_anything_behind(emulate, count):
    bed = emulate(leaf_spine(3, 2, 2, 10e6), enforcement="auto", history=100_000)
    bed.client = PersistentClient(bed.client.url, retries=0)
    for host in bed.net.hosts:  # by default, a connection fails if ARP does for 3 s
        host.cmd(f"echo 60 > /proc/sys/net/ipv4/neigh/{host.defaultIntf()}/mcast_solicit")
    rng, traffic, stalls_s = random.Random(SEED), Traffic(bed), defaultdict(list)
    with ThreadPoolExecutor(JOBS) as threads:
        jobs = [threads.submit(traffic.job, random.Random(f"{SEED} {number}")) for number in range(JOBS)]
        try:
            kinds = []
            for kind in faults_in_turn(count, rng):
                time.sleep(rng.uniform(0, 0.5))
                kinds.append(kind)
                with bed.controller.log_path.open("a") as log:
                    print(f"--- {kind}", file=log)
                FAULTS[kind](bed, rng)
                if rng.random() > OVERLAPPING:
                    time.sleep(0.3)
                    bed.settle()
                    eventually(lambda moment_s=time.monotonic(): traffic.has_moved_since(moment_s), 120)  # noqa: B008
                    stalls_s[kind if len(kinds) == 1 else "several together"].append(traffic.longest_stall_s)
                    kinds, traffic.longest_stall_s = [], 0.0
                for job in filter(Future.done, jobs):
                    job.result()
        finally:
            traffic.stopping.set()
        for job in jobs:
            job.result()
    bed.settle()
    for kind, times_s in sorted(stalls_s.items()):
        print(f"{kind}: {len(times_s)} times, median stall {median(times_s):.2f} s, longest {max(times_s):.2f} s")
    eventually(lambda: not bed.client.health()["coflows"], 120)
    ends = {each["id"]: (each["state"], each["reason"]) for each in bed.client.coflows()}
    sent_bytes = sum(sum(transfer.received_bytes) for transfer in traffic.transfers)
    print(f"{len(traffic.transfers)} coflows, {sent_bytes / 1e6:,.0f} MB; {len(ends) - len(traffic.transfers)} refused")
    assert sent_bytes == sum(flow.size_bytes for transfer in traffic.transfers for flow in transfer.flows) > 0
    outcomes = {transfer.coflow["id"]: ends[transfer.coflow["id"]] for transfer in traffic.transfers}
    assert {key: end for key, end in outcomes.items() if end[0] != "completed"} == {}
    eventually(lambda: not leftovers(bed))
