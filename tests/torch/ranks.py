"""Real gloo ranks on an emulation's hosts. They are forked from a process that has PyTorch loaded, which is quick."""

import itertools
import logging
import multiprocessing
import os
import time
from dataclasses import dataclass
from logging.handlers import BufferingHandler
from statistics import fmean

from mininet_scripts.controller_process import API_ADDRESS
from mininet_scripts.namespaces import network_of
from mininet_scripts.traffic import DEFAULT_CONGESTION_CONTROL
from topology.generators import leaf_spine

os.environ["TORCH_CPP_LOG_LEVEL"] = "ERROR"  # it warns of every address that has no name
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["examples.train_model", "torch._dynamo"])
WARM_STEPS = 2
LINK_BPS, PAYLOAD_PART = 10e6, 1448 / 1514
NETWORK = leaf_spine(leaves=4, spines=2, hosts=4, capacity_bps=LINK_BPS)


def across_racks(*places):
    """The hosts at these places in each rack, in an order in which every hop of a ring leaves its rack."""
    return [f"h{4 * rack + place}" for place in places for rack in range(4)]


def limit_s(ranks, size_bytes):
    """How long a link needs for one rank's part of a ring all-reduce, with TCP's headers."""
    return 2 * (ranks - 1) / ranks * size_bytes * 8 / PAYLOAD_PART / LINK_BPS


@dataclass(frozen=True)
class Work:
    """The example's training, or with `size_bytes` an all-reduce alone. `compute_s` stands in for an accelerator."""

    steps: int
    is_attached: bool = True
    size_bytes: int | None = None
    compute_s: float = 0.0


@dataclass(frozen=True)
class Result:
    """What a rank has seen."""

    ends_s: list  # of the start and of each step
    weights: str | None
    warnings: list

    @property
    def step_s(self):
        """The mean, after the first few."""
        return fmean(later - earlier for earlier, later in itertools.pairwise(self.ends_s[WARM_STEPS:]))


class Job:
    """`stepped` is released at the end of each of the first rank's steps."""

    def __init__(self, places, master, work, together):
        self.stepped, self._results = FORKS.Semaphore(0), FORKS.Queue()
        self._together = together  # a child opens it by name, perhaps after this call
        shared = len(places), master, work, together, self.stepped, self._results
        self.processes = [FORKS.Process(target=run_rank, args=(*each, *shared), daemon=True) for each in places]
        for process in self.processes:
            process.start()

    def await_steps(self, count):
        assert all(self.stepped.acquire(timeout=120) for _ in range(count))

    def results(self):
        by_rank = dict(self._results.get(timeout=240) for _ in self.processes)
        for process in self.processes:
            process.join(10)
        assert {process.exitcode for process in self.processes} == {0}
        return [by_rank[rank] for rank in sorted(by_rank)]


class Cluster:
    def __init__(self, emulation, congestion_control=DEFAULT_CONGESTION_CONTROL):
        self.emulation, self._ports, self._relayed = emulation, itertools.count(29500), set()
        for host in emulation.net.hosts:  # gloo's sockets would take the machine's default
            said = host.cmd(f"ip -4 route show | xargs -L1 sh -c 'ip route change $* congctl {congestion_control}' -")
            assert not said, said

    def start(self, work, *host_lists):
        """A job on each list of hosts. They begin their first steps together."""
        together = FORKS.Barrier(sum(map(len, host_lists)))
        jobs = []
        for hosts in host_lists:
            self.relay_on(hosts[0])
            nodes = [self.emulation.net[host] for host in hosts]
            places = [(rank, node.pid, node.defaultIntf().name) for rank, node in enumerate(nodes)]
            jobs.append(Job(places, (self.emulation.layout.address(hosts[0]), next(self._ports)), work, together))
        return jobs

    def run(self, work, *host_lists):
        """The result of each job's first rank."""
        return [job.results()[0] for job in self.start(work, *host_lists)]

    def relay_on(self, host):
        """Let a host reach the controller at the default URL."""
        if host not in self._relayed:
            self._relayed.add(host)
            self.emulation.reach_rest(host, API_ADDRESS[1])


def run_rank(rank, pid, interface, size, master, work, together, stepped, results):
    import torch
    import torch.distributed as dist

    import corba.torch
    from examples.train_model import fingerprint, make_model, train

    torch.set_num_threads(1)
    os.environ.update(GLOO_SOCKET_IFNAME=interface, CORBA_URL="http://{}:{}".format(*API_ADDRESS))
    logging.getLogger("corba").addHandler(log := BufferingHandler(1000))
    with network_of(pid):
        dist.init_process_group("gloo", "tcp://{}:{}".format(*master), rank=rank, world_size=size)
        if work.is_attached:
            corba.torch.attach()
        model = None if work.size_bytes else make_model()
        numbers = torch.zeros((work.size_bytes or 0) // 4)
        together.wait(120)
        ends_s = [time.monotonic()]
        for _ in train(model, work.steps) if model else (dist.all_reduce(numbers) for _ in range(work.steps)):
            time.sleep(work.compute_s)
            ends_s.append(time.monotonic())
            if rank == 0:
                stepped.release()
        dist.barrier()
        dist.destroy_process_group()
    results.put((rank, Result(ends_s, model and fingerprint(model), [each.getMessage() for each in log.buffer])))
