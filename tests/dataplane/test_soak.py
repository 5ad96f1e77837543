"""Random faults of every kind, under real TCP that never stops. Nobody calls `complete`."""

import os
import random
import secrets
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from statistics import median

import pytest

from corba.client import Client, NoControllerError, RefusedError
from corba.coflow import Flow
from tests.dataplane.checks import leftovers
from tests.dataplane.faults import FAULTS, OUTAGES
from tests.dataplane.verdicts import Witness
from tests.testbed import eventually
from topology.generators import leaf_spine

SEED = int(os.environ.get("CORBA_SOAK_SEED", "0"))
JOBS = 3  # that are honest, beside one that is not
IDLE_TIMEOUT_S = 15
PATIENCE_S = 200  # for TCP to come back from the longest outage
OVERLAPPING = 0.2  # of the faults come before the last has been got over
LONG = [pytest.mark.mininet, pytest.mark.soak, pytest.mark.timeout(3600)]


class PersistentClient(Client):
    def submit(self, coflow, algorithm=None):
        """It is refused while a host is cut off, and unheard while the controller is away."""
        key, deadline_s = secrets.token_hex(8), time.monotonic() + PATIENCE_S
        while True:
            try:
                return super().submit(coflow, algorithm, idempotency_key=key)
            except (NoControllerError, RefusedError) as error:
                if getattr(error, "field", None) == "deadline_s":
                    offer_s = error.earliest_deadline_s
                    key, coflow = secrets.token_hex(8), replace(coflow, deadline_s=offer_s and offer_s + 1)
                if time.monotonic() > deadline_s:
                    raise
                time.sleep(0.1)


class Traffic:
    """Jobs that each send one coflow after another, and a witness of each coflow."""

    def __init__(self, bed):
        self.bed, self.witnesses, self.running, self.stopping = bed, [], set(), threading.Event()
        self.longest_stall_s = 0.0

    def job(self, rng, is_honest):
        """An honest one may have a deadline or no sizes. Another's senders never start, or die part-way."""
        while not self.stopping.is_set():
            pairs = [rng.sample(self.bed.layout.hosts, 2) for _ in range(rng.randint(1, 3))]
            flows = [Flow(*pair, rng.randint(200_000, 2_000_000)) for pair in pairs]
            sizes, kind = [flow.size_bytes for flow in flows], rng.randrange(4)
            if is_honest:
                terms = [{}, {}, {"declared_bytes": ["unknown"] * len(flows)}, {"deadline_s": rng.uniform(3, 8)}][kind]
                self._follow(self.bed.send(flows, paced=False, **terms), sizes)
            elif kind % 2:
                parts = [replace(flow, size_bytes=round(flow.size_bytes * rng.uniform(0.1, 0.7))) for flow in flows]
                self._follow(self.bed.send(parts, paced=False, declared_bytes=sizes), sizes)
            else:
                self.witnesses.append(Witness(self.bed.client.submit(list(self.bed.addressed(flows))), None, sizes))
            self.stopping.wait(0 if is_honest else rng.uniform(2, 8))

    def _follow(self, transfer, sizes):
        self.witnesses.append(witness := Witness(transfer.coflow, transfer, sizes))
        self.running.add(transfer)
        while not transfer.ends_within(0.01):
            assert transfer.silent_s < PATIENCE_S, transfer.coflow["id"]
            witness.silence_s = max(witness.silence_s, transfer.silent_s)
            self.longest_stall_s = max(self.longest_stall_s, transfer.silent_s)
        self.running.remove(transfer)
        transfer.wait()  # which has checked every byte

    def collect_verdicts(self):
        while (unjudged := [each for each in self.witnesses if not each.status]) or not self.stopping.is_set():
            for witness in unjudged:
                with suppress(NoControllerError, RefusedError):
                    witness.hear(self.bed.client.status(witness.coflow["id"]))
            time.sleep(0.2)

    def has_moved_since(self, moment_s):
        return all(time.monotonic() - transfer.silent_s > moment_s for transfer in set(self.running))


def faults_in_turn(count, outages_s, rng):
    """Each as its kind and a function. Every kind comes once before any comes again, and so it is with outages."""
    faults = [(kind, FAULTS[kind]) for _ in range(count) for kind in rng.sample(list(FAULTS), len(FAULTS))]
    outages = [(kind, partial(inject, seconds=each)) for each in outages_s for kind, inject in OUTAGES.items()]
    del faults[count - len(outages) :]
    for outage in outages:
        faults.insert(rng.randrange(len(faults)), outage)
    return faults


@pytest.mark.parametrize(
    ("count", "outages_s", "has_agents"),
    [
        pytest.param(len(FAULTS), (), False, marks=pytest.mark.mininet(timed=False), id="each fault"),
        pytest.param(300, (9, 32, 60), False, marks=LONG, id="300"),
        pytest.param(300, (9, 32, 60), True, marks=LONG, id="300 with agents"),
    ],
)
def test_no_fault_loses_a_byte_or_falsifies_a_verdict_or_leaves_anything_behind(emulate, count, outages_s, has_agents):
    network, agents = leaf_spine(3, 2, 2, 10e6), [f"h{number}" for number in range(1, 7)] * has_agents
    bed = emulate(network, agents=agents, enforcement="auto", history=100_000, idle_timeout_s=IDLE_TIMEOUT_S)
    bed.client = PersistentClient(bed.client.url, retries=0)
    for host in bed.net.hosts:  # by default, a connection fails if ARP does for 3 s
        host.cmd(f"echo {PATIENCE_S} > /proc/sys/net/ipv4/neigh/{host.defaultIntf()}/mcast_solicit")
    rng, traffic, stalls_s, faults = random.Random(SEED), Traffic(bed), defaultdict(list), []
    threading.Thread(target=traffic.collect_verdicts, daemon=True).start()
    with ThreadPoolExecutor(JOBS + 1) as threads:
        jobs = [threads.submit(traffic.job, random.Random(f"{SEED} {n}"), n < JOBS) for n in range(JOBS + 1)]
        try:
            kinds = []
            for kind, inject in faults_in_turn(count, outages_s, rng):
                time.sleep(rng.uniform(0, 0.5))
                kinds.append(kind)
                with bed.controller.log_path.open("a") as log:
                    print(f"--- {kind}", file=log)
                faults.append((time.time(), kind))
                inject(bed, rng)
                faults.append((time.time(), "that fault is over"))
                if rng.random() > OVERLAPPING or kind in OUTAGES:
                    time.sleep(0.3)
                    bed.settle()
                    eventually(partial(traffic.has_moved_since, time.monotonic()), PATIENCE_S)
                    name = kind if len(kinds) == 1 or kind in OUTAGES else "several together"
                    stalls_s[name].append(traffic.longest_stall_s)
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
    eventually(lambda: not bed.client.health()["coflows"], PATIENCE_S)
    for witness in traffic.witnesses:
        witness.hear(bed.client.status(witness.coflow["id"]))
    transfers = [witness.transfer for witness in traffic.witnesses if witness.transfer]
    sent_bytes = sum(sum(transfer.received_bytes) for transfer in transfers)
    print(f"{len(traffic.witnesses)} coflows, {sent_bytes / 1e6:,.0f} MB:", dict(Counter(map(gist, traffic.witnesses))))
    false = [(each, why) for each in traffic.witnesses if (why := each.falsehood(IDLE_TIMEOUT_S))]
    wrong = [(each, "it is guessed wrong") for each in traffic.witnesses if each.is_guessed_wrong]
    for each, why in false + wrong:
        print(f"{each.coflow['id']}: {why}: {each.at_verdict} of {each.declared_bytes}, {each.status}")
        print(each.story(faults))
    assert sent_bytes == sum(flow.size_bytes for transfer in transfers for flow in transfer.flows) > 0
    assert not false
    # Without agents, one fault can hit every silent coflow at once.
    assert len(wrong) <= (0 if has_agents else 3 + len(traffic.witnesses) // 100)
    eventually(lambda: not leftovers(bed))


def gist(witness):
    status = witness.status
    deadline = status["deadline_s"] and (status["deadline_state"] or "not known")
    guess = witness.is_guessed and ("guessed wrong" if witness.is_guessed_wrong else "guessed right")
    return ", ".join(filter(None, [status["state"], guess, deadline]))
