"""Comparing schedulers, a user's own among them, and seeing why they differ."""

import json
import shutil
from collections import Counter
from pathlib import Path

import pytest

from corba.scheduling.plugins import finding
from corba.simulation.intervals import mean_of
from tests.corba.cli.test_simulate import read_csv
from tests.corba.scheduling.plugins.test_plugins import FAULTY, MINE

NETWORK = "--network leafspine:leaves=2,spines=2,hosts=3,capacity=1Gbps"
ONE_SWITCH = "--network switch:ports=3,capacity=8kbps"


@pytest.fixture
def compare(corba):
    def compare(words):
        status, out, err = corba(f"simulate compare w.csv {NETWORK} --json {words}")
        assert status == 0, err
        return json.loads(out)

    Path("w.csv").write_text(corba(f"workload {NETWORK} --coflows 12 --width uniform:1,6 --load 1")[1])
    return compare


def test_each_policy_runs_with_each_algorithm(corba, compare):
    rows = compare("--policy fifo --policy varys --algorithm ecmp --algorithm corba-fast")["policies"]
    assert [(row["policy"], row["algorithm"]) for row in rows] == [
        (policy, algorithm) for policy in ("fifo", "varys") for algorithm in ("ecmp", "corba-fast")
    ]
    for row in rows:
        words = f"simulate trace w.csv {NETWORK} --json --policy {row['policy']} --algorithm {row['algorithm']}"
        assert json.loads(corba(words)[1])["mean_cct_s"] == row["mean_cct_s"]
    assert len({row["mean_cct_s"] for row in rows}) == 4


def test_an_interval_is_that_of_the_runs_means(compare):
    words = "--policy fair --algorithm ecmp"
    singles = mean_of([compare(f"{words} --seed {seed}")["policies"][0]["mean_cct_s"] for seed in range(3)])
    [row] = compare(f"{words} --runs 3 --same-arrivals")["policies"]
    assert (row["mean_cct_s"], row["ci95_mean_cct_s"]) == pytest.approx((singles.value, singles.margin))
    assert singles.margin > 0


@pytest.mark.parametrize("words", ["", "--hide-sizes", "--hide-sizes --interval 1"])
def test_a_users_copy_of_our_policy_gains_nothing_and_pairing_narrows_the_interval(compare, words):
    _, twin = compare(f"--policy varys --policy corba.scheduling.policy.functions:varys --runs 3 {words}")["policies"]
    assert twin["ratio"] == pytest.approx(1, abs=0.02)
    assert "--interval" in words or twin["ci95_ratio"] < twin["ci95_mean_cct_s"] / twin["mean_cct_s"] / 2


def test_later_runs_also_shuffle_coflows_that_arrive_together(corba, compare):
    Path("w.csv").write_text(corba(f"workload {NETWORK} --coflows 12 --load inf")[1])
    [row] = compare("--policy fifo --runs 3")["policies"]
    assert row["ci95_mean_cct_s"] > 0.05 * row["mean_cct_s"]


def test_what_a_policy_prints_stays_out_of_the_results_and_a_second_policy_is_not_dropped_in_silence(corba, compare):
    Path("loud.py").write_text("def order(coflows):\n    print('asked')\n    return coflows\n")
    _, out, err = corba(f"simulate trace w.csv {NETWORK} --json --policy fifo --policy loud:order")
    assert (json.loads(out)["policy"], "asked" in err, "takes one --policy" in err) == ("loud:order", True, True)


def test_the_groups_by_size_and_by_width_each_add_up_to_the_whole(compare):
    result = compare("--policy fifo --runs 2 --by width --csv out.csv --plot out.svg")
    for groups in result["by_size"], result["by_width"]:
        assert (len(groups) > 1, sum(group["coflows"] for group in groups)) == (True, 12)
        total_s = sum(group["coflows"] * group["mean_cct_s"] for group in groups)
        assert total_s == pytest.approx(12 * result["policies"][0]["mean_cct_s"])
    widths = Counter(row["coflow"] for row in read_csv("w.csv")).values()
    assert result["by_width"][0]["coflows"] == sum(width < 4 for width in widths)
    assert [(row["by"], row["from"]) for row in read_csv("out.csv")] == [("", ""), ("width", "1"), ("width", "4")]
    assert "flows in the coflow" in Path("out.svg").read_text()


def test_a_timeline_says_who_had_each_link_and_who_waited_for_whom(corba):
    rows = ["=big,0,h1,h2,10000,", "small,2,h1,h3,1000,", "last,0,h2,h3,1000,small"]
    Path("t.csv").write_text("\n".join(["coflow,arrival_s,src,dst,size,after", *rows]))
    assert corba(f"simulate trace t.csv {ONE_SWITCH} --timeline t.json --timeline out.csv --timeline t.png")[0] == 0
    [timeline] = json.loads(Path("t.json").read_text())["timelines"]
    uses = [(u["coflow"], u["start_s"], u["end_s"], u["rate_bps"]) for u in timeline["uses"] if u["link_src"] == "h1"]
    assert uses == [("=big", 0, 2, 8000), ("small", 2, 3, 8000), ("=big", 3, 11, 8000)]
    waits = [(w["coflow"], w["waited_for"], w["link_src"], w["start_s"], w["seconds"]) for w in timeline["waits"]]
    assert waits == [("=big", "small", "h1", 2, 1), ("last", "small", None, 0, 3)]
    assert (read_csv("out.csv")[0]["coflow"], Path("t.png").read_bytes()[1:4]) == ("'=big", b"PNG")


@pytest.mark.parametrize("words", ["", "--policy fair", "--hide-sizes", "--classes 2", "--count-local"])
def test_a_coflows_waits_add_up_to_its_delay_and_its_first_links_carry_its_bytes(corba, compare, words):
    coflows = json.loads(corba(f"simulate trace w.csv {NETWORK} --json --timeline t.json {words}")[1])["coflows"]
    [timeline] = json.loads(Path("t.json").read_text())["timelines"]
    for coflow in coflows:
        waited_s = sum(wait["seconds"] for wait in timeline["waits"] if wait["coflow"] == coflow["id"])
        assert waited_s == pytest.approx(coflow["cct_s"] - coflow["alone_s"], abs=1e-4)
    sent = [use for use in timeline["uses"] if use["link_src"].startswith("h")]
    sent_bytes = sum(use["rate_bps"] * (use["end_s"] - use["start_s"]) / 8 for use in sent)
    assert sent_bytes == pytest.approx(sum(int(row["size"]) for row in read_csv("w.csv")), rel=1e-5)


def test_a_comparison_has_a_timeline_for_each_scheduler(compare):
    compare("--policy fifo --policy varys --runs 2 --timeline t.json --timeline t.pdf")
    assert [each["scheduler"] for each in json.loads(Path("t.json").read_text())["timelines"]] == ["fifo", "varys"]


def test_the_planner_takes_a_users_algorithm_and_a_fault_is_one_line(corba):
    files = MINE.with_name("network.json"), MINE.with_name("coflow.json")
    out = corba(f"compare --json --algorithm {MINE}:shortest --algorithm corba-plus", *files)[1]
    own, ours = json.loads(out)["algorithms"]
    assert (own["algorithm"], own["cct_s"] > ours["cct_s"]) == (f"{MINE}:shortest", True)
    status, out, err = corba(f"plan --algorithm {FAULTY}:leaps", *files)
    assert (status, out, err.count("\n"), err.startswith(f"error: the algorithm {FAULTY}:leaps")) == (1, "", 1, True)


def test_a_journal_does_not_pass_off_an_earlier_version_of_a_policy(corba):
    def mean_s(key):
        Path("mine.py").write_text(f"def order(coflows):\n    return sorted(coflows, key=lambda c: {key})\n")
        finding.forget()
        words = "--k 4 --flows 20 --noise-per-s 0 --duration 200 --coflows-per-s 0.03 --algorithm ecmp --runs 1 --json"
        return json.loads(corba(f"simulate online {words} --policy mine:order --journal j")[1])["means"][0]["cct_s"]

    assert mean_s("c.alone_s") < mean_s("-c.alone_s") == mean_s("-c.alone_s")
    assert len(Path("j").read_text().splitlines()) == 3


@pytest.mark.process
@pytest.mark.parametrize("where", ["processes", "dask"])
def test_a_sweep_takes_a_users_file_to_its_workers(corba, tmp_path_factory, where):
    from distributed import LocalCluster

    def sweep(policy, *more):
        words = "--k 4 --flows 3 --noise-per-s 0 --duration 100 --coflows-per-s 0.03 --runs 2 --json"
        return corba(f"simulate online {words} --algorithm mine:shortest --policy {policy}", *more)

    def check(*more):
        shutil.copy(MINE, "mine.py")
        shutil.copy(FAULTY, "faulty.py")
        finding.forget()
        here, there = (json.loads(sweep("mine:least_attained_service", *each)[1]) for each in (["--jobs", 1], more))
        assert [run["cct_s"] for run in there["runs"]] == [run["cct_s"] for run in here["runs"]]
        status, _, err = sweep("faulty:drops_one", *more)
        assert (status, "error: the policy faulty:drops_one left coflow" in err) == (1, True), err

    if where == "processes":
        check("--jobs", 2)
        return
    with pytest.MonkeyPatch.context() as elsewhere:  # so that the worker cannot just find the files
        elsewhere.chdir(tmp_path_factory.mktemp("worker"))
        cluster = LocalCluster(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1")
    with cluster:
        check("--dask", cluster.scheduler_address)
