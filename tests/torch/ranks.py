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
FORKS.set_forkserver_preload(["examples.train_model", "torch._dynamo", "torch.distributed.fsdp"])
WARM_STEPS = 2
WIDTHS = 128, 128, 512, 192, 64  # of the sharded model's layers
SHARDED_BYTES = 4 * sum(inputs * outputs for inputs, outputs in itertools.pairwise(WIDTHS))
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
    is_sharded: bool = False  # train under FSDP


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
        self._interfaces = {host.name: host.defaultIntf().name for host in emulation.net.hosts}
        self._congestion_control = congestion_control
        for host in emulation.net.hosts:
            self._set_congestion_control(host)

    def _set_congestion_control(self, host, routes=""):
        """Or gloo's sockets would take the machine's default."""
        change = f"ip route change $* congctl {self._congestion_control}"
        said = host.cmd(f"ip -4 route show {routes} | xargs -L1 sh -c '{change}' -")
        assert not said, said

    def add_interfaces(self, hosts):
        """Give each a second address under a name of its own, and give gloo both names."""
        for host in hosts:
            first, address = self._interfaces[host], self.emulation.layout.address(host).replace("10.0.0.", "10.0.1.")
            said = self.emulation.net[host].cmd(f"ip address add {address}/24 dev {first} label {first}:1")
            assert not said, said
            self._set_congestion_control(self.emulation.net[host], "10.0.1.0/24")
            self._interfaces[host] += f",{first}:1"

    def start(self, work, *host_lists):
        """A job on each list of hosts. They begin their first steps together."""
        together = FORKS.Barrier(sum(map(len, host_lists)))
        jobs = []
        for hosts in host_lists:
            self.relay_on(hosts[0])
            nodes = [self.emulation.net[host] for host in hosts]
            places = [(rank, node.pid, self._interfaces[node.name]) for rank, node in enumerate(nodes)]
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


def train_sharded(steps):
    """FSDP gathers each layer for the forward pass and again for the backward, and then scatters its gradients."""
    import torch
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    model = torch.nn.Sequential(*(torch.nn.Linear(*ends, bias=False) for ends in itertools.pairwise(WIDTHS)))
    mesh = init_device_mesh("cpu", (torch.distributed.get_world_size(),))
    for module in *model, model:
        fully_shard(module, mesh=mesh)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.001)
    for _ in range(steps):
        model(torch.ones(4, WIDTHS[0])).sum().backward()
        optimizer.step()
        yield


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
        model = None if work.size_bytes or work.is_sharded else make_model()
        numbers = torch.zeros((work.size_bytes or 0) // 4)
        steps = train(model, work.steps) if model else (dist.all_reduce(numbers) for _ in range(work.steps))
        together.wait(120)
        ends_s = [time.monotonic()]
        for _ in train_sharded(work.steps) if work.is_sharded else steps:
            time.sleep(work.compute_s)
            ends_s.append(time.monotonic())
            if rank == 0:
                stepped.release()
        dist.barrier()
        dist.destroy_process_group()
    results.put((rank, Result(ends_s, model and fingerprint(model), [each.getMessage() for each in log.buffer])))
