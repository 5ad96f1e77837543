import json

import pytest

import corba
from corba.simulation import simulate, simulate_jobs

# A kilobyte takes a second.
STAR = "switch:ports=6,capacity=8kbps"
RACKS = "leafspine:leaves=4,spines=2,hosts=2,capacity=8kbps"


def ring(hosts, **fields):
    """A job whose round takes a second on links of its own."""
    flows = corba.collective("all-gather", hosts, 1).flows
    return {"flows": [{"src": f.src, "dst": f.dst, "size": "1 kB"} for f in flows], "compute_s": 0} | fields


def steps_s(network, *jobs, runs=1):
    return [pytest.approx((job.ecmp_step_s, job.step_s), rel=0.03) for job in simulate_jobs(network, jobs, runs=runs)]


def test_a_step_is_the_compute_time_and_one_round():
    job = {"name": "a", "kind": "all-reduce", "hosts": "h[1-4]", "size": "2 kB", "compute_s": "500 ms"}
    [outcome] = simulate_jobs(STAR, [job], runs=2)
    assert (outcome.name, outcome.compute_s, len(outcome.ecmp_steps_s)) == ("a", 0.5, 2)
    assert [outcome.alone_step_s, outcome.ecmp_step_s, outcome.step_s, outcome.ratio] == pytest.approx([3.5] * 3 + [1])


def test_jobs_that_start_together_collide_at_every_step_unless_they_take_turns():
    job = ring("h1,h2", compute_s=1, start_s=0)
    assert steps_s(STAR, job, job) == [(3, 2), (3, 2.05)]


def test_two_classes_let_jobs_take_turns_and_one_does_not():
    job = ring("h1,h2", compute_s=1, start_s=0)
    one, two = ([each.step_s for each in simulate_jobs(STAR, [job, job], runs=1, classes=count)] for count in (1, 2))
    assert (one, two) == (pytest.approx([3, 3]), pytest.approx([2, 2.05]))


def test_jobs_that_give_no_start_are_not_made_to_collide():
    job = ring("h1,h2", compute_s=9, rounds=2)
    assert min(simulate_jobs(STAR, [job, job], runs=5)[0].ecmp_steps_s) == pytest.approx(10)


def test_every_job_competes_for_as_long_as_any_is_timed():
    early, late = ring("h1,h2", start_s=0, rounds=1), ring("h1,h2", start_s=10.5, rounds=30)
    assert steps_s(STAR, early, late) == [(2, 2), (2, 2)]


def test_a_heavier_job_gets_more_turns():
    heavy, light = simulate_jobs(STAR, [ring("h1,h2", weight=3), ring("h1,h2")], runs=1)
    assert heavy.step_s < 0.75 * heavy.ecmp_step_s
    assert 1 / heavy.step_s + 1 / light.step_s == pytest.approx(1, rel=0.05)


def test_a_ring_that_is_held_up_on_one_link_leaves_its_other_links_to_others():
    def one(src, dst):
        return {"flows": [{"src": src, "dst": dst, "size": "1 kB"}], "compute_s": 0}

    held_up, *_, other = simulate_jobs(STAR, [ring("h1,h2"), *[one("h1", "h3")] * 3, one("h2", "h4")], runs=1)
    assert [held_up.ecmp_step_s, other.ecmp_step_s] == pytest.approx([4, 4 / 3])


def test_flows_that_are_not_a_ring_end_by_themselves():
    flows = [{"src": "h1", "dst": "h2", "size": "1 kB"}, {"src": "h1", "dst": "h3", "size": "3 kB"}]
    assert steps_s(STAR, {"flows": flows, "compute_s": 1}) == [(5, 5)]


def test_two_rings_across_racks_are_routed_apart_and_both_gain():
    for outcome in simulate_jobs(RACKS, [ring("h[1-7/2]", rounds=3), ring("h[8-2/2]", rounds=3)], runs=20):
        assert outcome.step_s == pytest.approx(1)
        assert outcome.ecmp_step_s > 1.8


def test_with_the_ecmp_algorithm_only_the_turns_differ_from_the_baseline():
    [outcome] = simulate_jobs(RACKS, [ring("h[1-7/2,2-8/2]", rounds=1)], "ecmp", runs=5)
    assert outcome.step_s == pytest.approx(outcome.ecmp_step_s)
    assert outcome.step_s > 1.5


def test_hashes_differ_between_runs_and_between_jobs_but_last_from_round_to_round():
    network = "leafspine:leaves=2,spines=2,hosts=1,capacity=1Gbps,uplink=8kbps"
    job = {"flows": [{"src": "h1", "dst": "h2", "size": "1 kB"}], "compute_s": 0, "start_s": 0, "rounds": 3}
    first, again, other = (simulate_jobs(network, [job, job], runs=16, seed=seed)[0] for seed in (0, 0, 1))
    assert {round(step_s, 6) for step_s in first.ecmp_steps_s} == {1, 2}
    assert first == again != other


def test_no_job_in_a_crowd_is_slower_than_under_fair_sharing():
    pairs = ["h1,h2", "h2,h3", "h3,h4", "h4,h5", "h5,h1", "h1,h3", "h2,h4"]
    assert max(job.ratio for job in simulate_jobs(STAR, [ring(hosts, rounds=5) for hosts in pairs], runs=1)) < 1.03


def test_simulate_refuses_a_coflow_that_repeats():
    with pytest.raises(corba.InputError, match=r"coflows\[0\]: repeats: .*simulate_jobs"):
        simulate(STAR, [(0, corba.collective("all-reduce", "h1,h2", 8, repeats=True))])


def test_a_job_with_no_route_is_named():
    with pytest.raises(corba.NoRouteError, match="lost"):
        simulate_jobs({"directed": True, "edges": [["a", "b", 1]]}, [ring("a,b", name="lost")])


JOB = {"kind": "all-reduce", "hosts": "h[1-2]", "size": "1 kB", "compute_s": 1}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("jobs.json", json.dumps({"jobs": [JOB]})),
        ("list.txt", json.dumps([JOB])),
        ("one.json", json.dumps(JOB)),
        ("jobs.yaml", "Jobs:\n- collective: AllReduce\n  hosts: [h1, h2]\n  Size (kB): 1\n  compute: 1000 ms\n"),
        ("jobs", "jobs:\n  - flows:\n    - {from: h1, to: h2, size: 1 kB}\n    compute_s: 1.0\n    rounds: '2'\n"),
    ],
)
def test_a_file_may_be_written_in_several_ways(tmp_path, name, text):
    (tmp_path / name).write_text(text, "utf-16")
    assert [job.step_s for job in simulate_jobs(STAR, tmp_path / name, runs=1)] == [pytest.approx(2)]


@pytest.mark.parametrize(
    ("jobs", "message"),
    [
        ([], "expected JSON or YAML with a list of one job or more"),
        ({"job": [JOB]}, 'job: unknown key "job"; perhaps you meant "jobs"'),
        ([JOB, 3], "jobs[1]: expected an object"),
        ([JOB | {"compute_s": None}], "jobs[0].compute_s: missing"),
        ([JOB | {"compute_s": -1}], "jobs[0].compute_s: -1 is negative"),
        ([JOB | {"start_s": 1.7e9}], "jobs[0].start_s: 1700000000.0 is more than 1,000,000 s"),
        ([JOB | {"round": 3}], 'jobs[0].round: unknown key "round"; perhaps you meant "rounds"'),
        ([JOB | {"rounds": 0}], "jobs[0].rounds: 0 is not a number of rounds"),
        ([JOB | {"weight": 0}], "jobs[0].weight: 0 is not a weight"),
        ([JOB | {"size": None}], "jobs[0].size: missing; a job needs kind, hosts and size, or else flows"),
        ([JOB | {"hosts": "h[1-7]"}], 'jobs[0].hosts: no node "h7"'),
        ([JOB | {"hosts": "h[1-"}], "jobs[0].hosts: the brackets"),
        ([JOB | ring("h1,h2")], "jobs[0].kind: is for a collective, and this job lists its flows"),
        ([ring("h1,x")], 'jobs[0].flows[0].dst: no node "x"'),
        ([ring("h1,h2", flows="other.csv")], "jobs[0].flows: expected a list of flows"),
        ([ring("h1,h2", flows=[corba.Flow("h1", "h2", "unknown")])], 'jobs[0].flows[0].size: is "unknown"'),
        ([ring("h1,h2", flows=[corba.Flow("h1", "h1", 5)])], "jobs[0].flows: none sends anything"),
        ([JOB, JOB | {"compute_s": "1 day"}], "jobs: timing them all would take more than 100,000 rounds"),
        ([JOB] * 201, "more than the limit of 200 jobs"),
    ],
)
def test_bad_jobs_are_refused_with_their_place_and_cause(jobs, message):
    with pytest.raises(corba.InputError) as refusal:
        simulate_jobs(STAR, jobs)
    assert str(refusal.value).startswith(message)
