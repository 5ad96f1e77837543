import pytest

from mininet_scripts.jobs import Mix, make_jobs
from mininet_scripts.traffic import Delays
from topology.errors import InputError

HOSTS = [f"h{number}" for number in range(1, 17)]
BUSY = Mix(large=4, small=16, span_s=14)


def test_a_seed_gives_the_same_jobs_every_time_and_another_gives_others():
    assert make_jobs(HOSTS, BUSY, 1, rough=True) == make_jobs(HOSTS, BUSY, 1, rough=True)
    assert make_jobs(HOSTS, BUSY, 1, rough=True) != make_jobs(HOSTS, BUSY, 2, rough=True)


def test_exact_jobs_are_the_mix_asked_for_and_do_as_they_declare():
    jobs = make_jobs(HOSTS, BUSY, 0, rough=False)
    assert sum(len(job.flows) == 25 and 24e6 <= job.size_bytes <= 28e6 for job in jobs) == 4
    assert sum(1e6 <= job.size_bytes <= 3e6 for job in jobs) == 16
    for job in jobs:
        assert 0 <= job.arrival_s <= 14
        assert job.declared_bytes == tuple(flow.size_bytes for flow in job.flows)
        assert set(job.delays) == {Delays()}
        assert {flow.src for flow in job.flows}.isdisjoint(flow.dst for flow in job.flows)


def test_rough_jobs_send_what_exact_ones_do_but_misjudge_start_late_and_stall():
    rough, exact = (make_jobs(HOSTS, BUSY, 0, rough=each) for each in (True, False))
    assert [(job.arrival_s, job.flows) for job in rough] == [(job.arrival_s, job.flows) for job in exact]
    errors = [told / flow.size_bytes for job in rough for told, flow in zip(job.declared_bytes, job.flows, strict=True)]
    assert 0.5 <= min(errors) < 0.6 < 1.8 < max(errors) <= 2
    for kind, longest_s in (("large", 3), ("small", 1)):
        delays = [each for job in rough if job.kind == kind for each in job.delays]
        assert 0.9 < max(each.late_s for each in delays) <= 1
        assert 0.9 * longest_s < max(each.stall_s for each in delays) <= longest_s


def test_too_few_hosts_are_refused():
    with pytest.raises(InputError, match="need 10 hosts, and there are 8"):
        make_jobs(HOSTS[:8], BUSY, 0, rough=False)
