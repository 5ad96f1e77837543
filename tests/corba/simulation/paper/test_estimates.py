import pytest

from corba.simulation.paper.claims import claim_rows
from corba.simulation.paper.estimates import Samples
from corba.simulation.paper.experiments import experiments
from corba.simulation.paper.scenarios import Offline, Run


def samples(cct_s):
    runs = {Run(Offline(), name, seed): value for name, values in cct_s.items() for seed, value in enumerate(values)}
    return Samples({run: {"cct_s": value} for run, value in runs.items()})


def test_a_mean_has_students_interval():
    estimate = samples({"ecmp": [1, 2, 3]}).mean(Offline(), "ecmp", "cct_s")
    assert (estimate.value, estimate.margin) == pytest.approx((2, 4.3027 / 3**0.5), rel=1e-4)
    assert samples({"ecmp": [1]}).mean(Offline(), "ecmp", "cct_s").margin is None


def test_a_ratio_pairs_runs_by_seed():
    both = samples({"ecmp": [2, 20, 200], "corba": [1, 10, 100], "corba-fast": [100, 10, 1]})
    in_step, out_of_step = (both.ratio(Offline(), "ecmp", base, "cct_s") for base in ("corba", "corba-fast"))
    assert (in_step.value, in_step.margin, out_of_step.value) == (2, 0, 2)
    assert out_of_step.margin > 2


def test_claims_are_set_beside_the_points_that_they_speak_of():
    [experiment] = experiments(["offline-flows"], quick=False, noise_share=0.25)
    results = {
        run: dict.fromkeys(["cct_s", "allocated_bps", "cpu_s"], run.scenario.flows if run.algorithm == "corba" else 200)
        for run in experiment.all_runs(0)
    }
    rows = {(row["metric"], row["of"]): row["measured"] for row in claim_rows([(experiment, Samples(results))])}
    assert rows["CCT", "mincct-sm / corba"] == "2"
    assert rows["bandwidth", "corba / mincct-s"] == "0.05 to 0.5"
    assert rows["running time", "corba, s"] == "100"
