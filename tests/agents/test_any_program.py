"""Plain processes with CORBA_JOB, over real TCP."""

import os
import subprocess
import sys

import pytest

from benchmarks.competing.plain import run_plain_jobs
from corba.coflow import Flow
from mininet_scripts.competing import Conduct
from mininet_scripts.jobs import Job
from mininet_scripts.traffic import Delays
from tests.dataplane.checks import PAYLOAD_SHARE
from tests.testbed import eventually
from tests.timing import assert_time
from topology.generators import leaf_spine

LINK_BPS = 10e6
ONE_TRUNK = leaf_spine(2, 1, 2, LINK_BPS)


def job(name, arrival_s, *flows, stall_s=0.0):
    return Job(name, name, arrival_s, flows, (), (Delays(0.0, stall_s),) * len(flows))


def corba(*arguments):
    command = [sys.executable, "-m", "corba", *arguments]
    return subprocess.check_output(command, stderr=subprocess.STDOUT, text=True)


@pytest.mark.mininet
@pytest.mark.parametrize(
    ("routers", "enforcement", "tcp"),
    [
        (True, "priorities", "bbr"),
        (False, "priorities", "cubic"),
        pytest.param(False, "auto", "cubic", marks=pytest.mark.soak),
    ],
)
def test_a_small_job_passes_a_large_one_to_the_same_port_and_each_has_its_own_bytes(emulate, routers, enforcement, tcp):
    bed = emulate(ONE_TRUNK, enforcement=enforcement, routers=routers, agents=["h1", "h2"])
    large = job("large", 0, *(Flow(src, dst, 2 * 10**6) for src in ("h1", "h2") for dst in ("h3", "h4")))
    small = job("small", 3, Flow("h1", "h3", 10**6))
    twice = job("twice", 0, Flow("h2", "h1", 600_000), stall_s=1.0)
    times = run_plain_jobs(bed, [large, small, twice], Conduct(congestion_control=tcp))
    eventually(lambda: not bed.client.health()["coflows"])
    listed = {each["name"]: (each["state"], each["delivered_bytes"]) for each in bed.client.coflows()}
    sizes = {"large": 8 * 10**6, "small": 10**6, "twice": 300_000, "twice/2": 300_000}
    assert listed == {name: ("completed", pytest.approx(size, rel=0.01)) for name, size in sizes.items()}
    ideal_s = 8 * 10**6 / PAYLOAD_SHARE / LINK_BPS
    print(f"the small job took {times[1].time_s / ideal_s:.2f} of its time alone")
    assert_time(times[1].time_s, below=2.5 * ideal_s)  # five times, if nothing ordered them
    assert "twice/2" in corba("status")


@pytest.mark.mininet(timed=False)
def test_a_user_is_told_why_a_job_is_not_scheduled(emulate):
    bed = emulate(ONE_TRUNK, enforcement="priorities", routers=True, agents=["h1"])
    assert "No agent sees a process with CORBA_JOB" in corba("jobs")
    code = "import socket; sock = socket.socket(type=socket.SOCK_DGRAM); input()"
    options = {"env": os.environ | {"CORBA_JOB": "[red]udp"}, "stdin": subprocess.PIPE, "user": 12345, "cwd": "/"}
    with bed.popen("h1", ["/usr/bin/python3", "-c", code], **options) as process:
        eventually(lambda: "[red]udp: it uses UDP, and only TCP is scheduled" in corba("jobs"))
        assert [(each["uid"], each["hosts"]) for each in bed.client.jobs()["jobs"]] == [(12345, ["10.0.0.1"])]
        assert "Warning: no agent runs on 10.0.0.2, 10.0.0.3, 10.0.0.4" in corba("jobs")
        assert "Job [red]udp has had no coflow: it uses UDP" in corba("status")
        process.communicate(b"\n")
    eventually(lambda: not bed.client.jobs()["jobs"])
