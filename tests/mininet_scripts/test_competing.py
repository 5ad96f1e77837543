import pytest

from corba.coflow import Flow
from mininet_scripts.competing import Conduct, run_jobs
from mininet_scripts.jobs import Job
from mininet_scripts.traffic import Delays
from topology.generators import leaf_spine


@pytest.mark.mininet
def test_a_job_declares_its_belief_and_keeps_its_delays_whether_or_not_it_registers(emulate):
    testbed = emulate(leaf_spine(leaves=1, spines=1, hosts=2, capacity_bps=10e6))
    job = Job("rough", "small", 0, (Flow("h1", "h2", 20_000),), (900_000,), (Delays(late_s=0.2, stall_s=0.3),))
    [registered] = run_jobs(testbed, [job], Conduct(reads_eta=True))
    [unregistered] = run_jobs(testbed, [job], Conduct(registered=False))
    assert registered.time_s > registered.registration_s + 0.5 > 0.5
    assert 0 < registered.left_s < registered.time_s
    assert unregistered.time_s > 0.5
    [coflow] = testbed.client.coflows()
    assert (coflow["name"], coflow["state"]) == ("rough", "completed")
    assert coflow["cct_s"] > 0.5  # the 20 kB that it sent would be planned at 0.02 s
