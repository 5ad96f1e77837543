"""Real ranks on a Mininet leaf-spine."""

import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import corba
from mininet_scripts.namespaces import network_of
from tests.testbed import eventually
from tests.timing import assert_time
from tests.torch.ranks import NETWORK, SHARDED_BYTES, Cluster, Work, across_racks, limit_s

pytestmark = [pytest.mark.mininet, pytest.mark.torch]

EXAMPLE = Path(__file__).parents[2] / "examples/train_model.py"
MB = 1_000_000
WAYS = {
    "switches": {"enforcement": "auto"},
    "agents": {"enforcement": "priorities", "agents": across_racks(1, 2)},
}


def test_an_all_reduce_is_one_coflow_runs_at_the_links_limit_and_sends_what_is_predicted(emulate):
    testbed, hosts, steps = emulate(NETWORK, enforcement="auto"), across_racks(1, 2), 7
    [job] = Cluster(testbed).start(Work(steps, size_bytes=MB, compute_s=1.0), hosts)
    job.await_steps(2)  # the counters have caught up during the compute
    [coflow] = testbed.client.coflows()
    before = testbed.client.status(coflow["id"])["flows"]
    results = job.results()
    status = testbed.client.status(coflow["id"])
    assert (status["state"], status["repeats"], len(list(testbed.client.coflows()))) == ("completed", True, 1)
    assert [result.warnings for result in results] == [[]] * 8
    ring = corba.collective("all-reduce", map(testbed.layout.address, hosts), MB, method="gloo")
    predicted = pytest.approx({(flow.src, flow.dst): flow.size_bytes for flow in ring.flows}, rel=0.05)
    pairs = zip(before, status["flows"], strict=True)
    counted = {(a["src"], a["dst"]): (b["delivered_bytes"] - a["delivered_bytes"]) / (steps - 2) for a, b in pairs}
    print("counted over predicted", sum(counted.values()) / sum(flow.size_bytes for flow in ring.flows))
    assert counted == predicted
    assert {(flow["src"], flow["dst"]): flow["bytes"] for flow in status["flows"]} == predicted
    eventually(lambda: not [rule for rule in testbed.flows() if "tp_dst" in rule])
    assert_time(results[0].step_s - 1.0, below=1.2 * limit_s(8, MB))


def sizes_by_step(testbed, job, first, last):
    """After each of these steps, what the newest coflow declares between each two hosts."""
    job.await_steps(first - 1)
    seen = []
    for _ in range(first, last + 1):
        job.await_steps(1)
        seen.append(sizes := Counter())
        for flow in testbed.client.status(next(testbed.client.coflows())["id"])["flows"]:
            sizes[tuple(f"h{flow[end].split('.')[-1]}" for end in ("src", "dst"))] += flow["bytes"] or 0
    return seen


def ring(hosts, way, size_bytes):
    """What each sends to the rank above, or with `way` -1 below, when that many bytes go round once."""
    ranks = len(hosts)
    return {(host, hosts[(rank + way) % ranks]): size_bytes * (ranks - 1) / ranks for rank, host in enumerate(hosts)}


@pytest.mark.parametrize("size_bytes", [MB, None], ids=["all-reduce", "training"])
def test_with_two_interfaces_a_job_is_one_coflow_and_a_round_counts_once(emulate, size_bytes):
    testbed, hosts = emulate(NETWORK, enforcement="auto"), across_racks(1)
    (cluster := Cluster(testbed)).add_interfaces(hosts)
    [job] = cluster.start(Work(10, size_bytes=size_bytes, compute_s=0.3), hosts)
    seen, results = sizes_by_step(testbed, job, 6, 9), job.results()
    coflows = [(each["flow_count"], each["state"]) for each in testbed.client.coflows()]
    print(coflows, [sum(sizes.values()) for sizes in seen], results[0].step_s)
    assert seen == [pytest.approx(ring(hosts, -1, 2 * MB), rel=0.05)] * 4
    assert (coflows, [result.warnings for result in results]) == ([(8, "completed")], [[]] * 4)
    assert_time(results[0].step_s - 0.3, below=1.2 * limit_s(4, MB))


@pytest.mark.parametrize("interfaces", [1, 2])
def test_under_fsdp_a_job_is_one_coflow_whose_round_is_a_step(emulate, interfaces):
    testbed, hosts = emulate(NETWORK, enforcement="auto"), across_racks(1)
    (cluster := Cluster(testbed)).add_interfaces(hosts if interfaces == 2 else [])
    [job] = cluster.start(Work(9, is_sharded=True), hosts)
    seen, results = sizes_by_step(testbed, job, 5, 8), job.results()
    coflows = [(each["flow_count"], each["state"]) for each in testbed.client.coflows()]
    print(coflows, [sum(sizes.values()) for sizes in seen], results[0].step_s)
    step = ring(hosts, 1, 2 * SHARDED_BYTES) | ring(hosts, -1, 2 * SHARDED_BYTES)
    assert seen == [pytest.approx(step, rel=0.05)] * 4  # two all-gathers, and a reduce-scatter that goes twice round
    assert (coflows, [result.warnings for result in results]) == ([(8 * interfaces, "completed")], [[]] * 4)
    assert_time(results[0].step_s, below=1.2 * limit_s(4, 2 * SHARDED_BYTES))


def test_the_weights_are_the_same_without_us_with_us_and_with_the_controller_killed_halfway(emulate):
    testbed, hosts = emulate(NETWORK, enforcement="auto"), across_racks(1, 2)
    cluster = Cluster(testbed)
    runs = [cluster.start(Work(6, is_attached), hosts)[0].results() for is_attached in (False, True)]
    [job] = cluster.start(Work(6), hosts)
    job.await_steps(3)
    assert next(testbed.client.coflows())["state"] == "active"
    testbed.controller.kill()
    runs.append(job.results())
    assert len({result.weights for results in runs for result in results}) == 1
    assert [sum(len(result.warnings) for result in results) for results in runs] == [0, 0, 1]


@pytest.mark.parametrize("way", WAYS)
def test_two_jobs_on_the_same_hosts_are_told_apart_and_take_turns(emulate, way):
    testbed, compute_s = emulate(NETWORK, **WAYS[way]), 2.0
    results = Cluster(testbed).run(Work(8, size_bytes=MB, compute_s=compute_s), *[across_racks(1, 2)] * 2)
    assert [(each["flow_count"], each["state"]) for each in testbed.client.coflows()] == [(8, "completed")] * 2
    print([result.step_s for result in results])
    assert_time(max(result.step_s for result in results), below=compute_s + 1.4 * limit_s(8, MB))  # sharing evenly, 2


def test_without_openflow_a_job_is_one_coflow_whose_bytes_the_agents_count(emulate):
    hosts, steps = across_racks(1), 6
    testbed = emulate(NETWORK, enforcement="priorities", routers=True, agents=hosts)
    [result] = Cluster(testbed).run(Work(steps, size_bytes=MB, compute_s=0.5), hosts)
    [coflow] = testbed.client.coflows()
    assert (coflow["state"], coflow["flow_count"], result.warnings) == ("completed", 4, [])
    assert coflow["bytes"] == pytest.approx(6 * MB, rel=0.05)
    assert steps - 1 < coflow["delivered_bytes"] / (6 * MB) < steps + 0.05  # it registers in the first


def test_a_job_that_is_killed_is_cleared_away_and_one_that_pauses_is_not(emulate):
    testbed = emulate(NETWORK, idle_timeout_s=4)
    [job] = Cluster(testbed).start(Work(100, size_bytes=MB // 2, compute_s=8), across_racks(1))
    job.await_steps(1)
    assert [each["state"] for each in testbed.client.coflows()] == ["active"]
    for process in job.processes:
        process.terminate()  # as torchrun does
    [coflow] = testbed.client.coflows()
    assert testbed.client.wait(coflow["id"], 3)["state"] == "cancelled"
    eventually(lambda: not [rule for rule in testbed.flows() if "tp_dst" in rule])


def test_the_example_learns_under_torchrun_with_two_ranks_on_each_host(emulate):
    testbed, hosts, launchers = emulate(NETWORK), ["h1", "h5"], []
    Cluster(testbed).relay_on(hosts[0])
    for number, host in enumerate(hosts):
        options = f"--nnodes 2 --nproc-per-node 2 --node-rank {number} --master-addr {testbed.layout.address(hosts[0])}"
        command = [sys.executable, "-m", "torch.distributed.run", *options.split(), EXAMPLE, "8"]
        environment = os.environ | {"GLOO_SOCKET_IFNAME": testbed.net[host].defaultIntf().name}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with network_of(testbed.net[host].pid):
            testbed.net[host].cmd("ip link set lo up")
            launchers.append(subprocess.Popen(command, env=environment | {"CORBA_URL": testbed.client.url}, **pipes))
    said = "".join(launcher.communicate(timeout=120)[0] for launcher in launchers)
    assert ([launcher.returncode for launcher in launchers], "unscheduled" in said) == ([0, 0], False), said
    losses = [float(loss) for loss in re.findall(r"loss ([\d.]+)", said)]
    assert losses[-1] < losses[0] / 2
    coflows = [(each["name"], each["flow_count"], each["state"]) for each in testbed.client.coflows()]
    assert coflows == [("4 ranks of train_model.py", 2, "completed")]
