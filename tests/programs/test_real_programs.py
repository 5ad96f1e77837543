"""Open MPI, Dask and rsync, unmodified, are found and scheduled by their variable alone."""

import pytest

from benchmarks.programs.kinds import KINDS
from benchmarks.programs.trial import LARGE_BYTES, NETWORK, SMALL_BYTES, credited_bytes, run_trial
from tests.timing import assert_time

pytestmark = [pytest.mark.mininet, pytest.mark.programs]

HOSTS, PAIRS = ["h1", "h2", "h3", "h4"], 12


@pytest.mark.parametrize(("kind", "routers"), list(zip(KINDS, (True, False, False), strict=True)))
def test_a_small_job_passes_a_large_one_and_both_give_the_same_results(emulate, kind, routers):
    bed = emulate(NETWORK, enforcement="priorities", routers=routers, agents=HOSTS)
    ours = run_trial(bed, kind, is_named=True, arrival_s=3)
    credited = credited_bytes(bed)
    plain = run_trial(bed, kind, is_named=False, arrival_s=3)
    print({job: f"{ours[job].time_s:.2f} s and {plain[job].time_s:.2f} s" for job in ours}, credited)
    assert [each.result for each in ours.values()] == [each.result for each in plain.values()]
    assert credited == pytest.approx({"small": 2 * SMALL_BYTES * PAIRS, "large": LARGE_BYTES * PAIRS}, rel=0.05)
    assert credited_bytes(bed) == credited, "processes without the variable were counted"
    assert {each["state"] for each in bed.client.coflows()} == {"completed"}
    assert_time(ours["small"].time_s, below=0.7 * plain["small"].time_s)
    assert_time(ours["large"].time_s, below=1.15 * plain["large"].time_s)
