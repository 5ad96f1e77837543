import csv
import json
from dataclasses import replace
from pathlib import Path

import pytest

from corba.cli import simulate
from corba.simulation.paper.experiments import COMPARED, experiments
from corba.simulation.traces import read_trace

TRACE = Path(__file__).parents[3] / "examples/trace.txt"
TIMED_FLOWS = TRACE.with_name("timed_flows.csv")


def read_csv(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_offline_gives_the_four_metrics_at_each_point(corba):
    status, out, _ = corba("simulate offline --k 4 --flows 5 --flows 9 --algorithm ecmp --runs 2 --jobs 1 --json")
    means, runs = json.loads(out).values()
    assert (status, [mean["flows"] for mean in means]) == (0, [5, 9])
    for metric in ("cct_s", "allocated_bps", "mean_hops", "cpu_s"):
        assert means[1][metric] == pytest.approx((runs[2][metric] + runs[3][metric]) / 2)
        assert means[1][metric] > 0


def test_online_prints_a_table_and_writes_each_run(corba):
    status, out, _ = corba(
        "simulate online --k 4 --flows 3 --noise-per-s 0 --noise-per-s 5 --duration 300 --policy fair"
        " --algorithm ecmp --runs 2 --jobs 1 --csv runs.csv"
    )
    assert (status, out.split()[:3]) == (0, ["noise_per_s", "algorithm", "CCT"])
    quiet, _, noisy, _ = (float(row["cct_s"]) for row in read_csv("runs.csv"))
    assert 70 <= quiet < noisy


def test_a_trace_gives_each_coflows_cct_and_the_summary(corba):
    status, out, err = corba("simulate trace --network switch:ports=8,capacity=1048576000 --json", TRACE)
    document = json.loads(out)
    cct_s = {coflow["id"]: coflow["cct_s"] for coflow in document["coflows"]}
    assert (status, err, list(cct_s)) == (0, "", list("123456"))
    assert cct_s["2"] == pytest.approx(0.16)
    assert document["mean_cct_s"] == pytest.approx(sum(cct_s.values()) / 6)
    assert document["median_cct_s"] < document["p95_cct_s"] < document["p99_cct_s"] < cct_s["1"]


def test_hiding_sizes_changes_the_schedule_but_not_the_times_alone(corba):
    words = "simulate trace --network switch:ports=8,capacity=1048576000 --json"
    known, hidden = (json.loads(corba(words + flag, TRACE)[1]) for flag in ("", " --hide-sizes"))
    assert (known["hide_sizes"], hidden["hide_sizes"]) == (False, True)
    assert hidden["mean_cct_s"] > known["mean_cct_s"]
    assert hidden["mean_alone_s"] == pytest.approx(known["mean_alone_s"])


def test_deadlines_are_drawn_from_the_seed_and_a_refused_coflow_has_no_cct(corba):
    words = "simulate trace --network switch:ports=8,capacity=1048576000 --load 10 --deadlines 0.1 --json"
    first, again, other = (json.loads(corba(words + seed, TRACE)[1]) for seed in ("", "", " --seed 1"))
    assert first == again != other
    assert all(1 <= coflow["deadline_s"] / coflow["alone_s"] <= 1.1 for coflow in first["coflows"])
    assert all(coflow["admitted"] == (coflow["cct_s"] is not None) for coflow in first["coflows"])
    assert 0 < first["deadlines_met"] == 6 - first["refused"] < first["deadlines"] == 6
    assert first["coflows"][1]["arrival_s"] == pytest.approx(read_trace(TRACE).coflows[1].arrival_s / 10)


def test_a_table_of_timed_flows_shows_its_terms(corba):
    status, out, err = corba("simulate trace --network switch:ports=4,capacity=1Gbps", TIMED_FLOWS)
    assert (status, err, out.split()[5:7]) == (0, "", ["weight", "deadline"])
    assert "refused" in out and "Deadlines: 2 asked, 1 admitted, 1 met" in out and "weighted" in out


def test_compare_gives_each_policys_own_figures_and_a_plot(corba):
    network = "--network switch:ports=8,capacity=1048576000"
    status, out, _ = corba(f"simulate compare {network} --plot ccts.png --csv policies.csv", TRACE)
    rows = read_csv("policies.csv")
    assert [row["policy"] for row in rows] == ["smallest-first", "varys", "sincronia", "aalo"]
    assert (status, [line.split()[0] for line in out.splitlines()[2:]]) == (0, [row["policy"] for row in rows])
    alone = json.loads(corba(f"simulate trace {network} --policy aalo --json", TRACE)[1])
    assert float(rows[3]["mean_cct_s"]) == alone["mean_cct_s"] > float(rows[0]["mean_cct_s"])
    assert Path("ccts.png").read_bytes().startswith(b"\x89PNG")


def test_compare_sets_each_number_of_classes_beside_ideal_rates(corba):
    Path("two.csv").write_text("coflow,arrival_s,src,dst,size\na,0,h1,h2,1 kB\nb,0,h1,h2,3 kB\n")
    given = "two.csv --network switch:ports=2,capacity=8kbps --policy varys"
    status, out, _ = corba(f"simulate compare {given} --classes 1 --classes 2 --classes 1 --csv all.csv --plot all.svg")
    rows = [line.split() for line in out.splitlines()[2:]]
    assert (status, [(row[1], row[-1]) for row in rows]) == (0, [("ideal", "1.000"), ("1", "1.200"), ("2", "1.000")])
    assert [(row["classes"], row["mean_cct_s"]) for row in read_csv("all.csv")] == [
        ("", "2.5"),
        ("1", "3.0"),
        ("2", "2.5"),
    ]
    assert "varys, 2 classes" in Path("all.svg").read_text()
    alone = json.loads(corba(f"simulate trace {given} --classes 1 --json")[1])
    assert (alone["classes"], alone["mean_cct_s"]) == (1, 3)
    assert "under varys and corba-plus, in 8 classes" in corba(f"simulate trace {given} --classes 8")[1]
    assert all("classes" not in corba(f"simulate {command} {given} --json")[1] for command in ("trace", "compare"))


def test_jobs_get_a_column_for_each_number_of_classes(corba):
    job = {"kind": "all-reduce", "hosts": "h[1-2]", "size": "1 kB", "compute_s": 1, "start_s": 0}
    Path("jobs.json").write_text(json.dumps([job, job]))
    words = "simulate jobs jobs.json --network switch:ports=2,capacity=8kbps --runs 1"
    status, out, _ = corba(f"{words} --classes 1 --classes 2")
    headings, _, first, _ = (line.split() for line in out.splitlines())
    assert (status, headings[-4:], first[-4:]) == (0, ["1", "class", "2", "classes"], ["3", "s", "2", "s"])
    ideal, classed = (json.loads(corba(f"{words} --json {more}")[1])["jobs"][0] for more in ("", "--classes 1"))
    assert classed == ideal | {"step_s_by_classes": {"1": 3}} != ideal


def test_compare_gets_by_when_every_coflow_is_refused(corba):
    Path("late.csv").write_text("coflow,arrival_s,src,dst,size,deadline_s\na,0,h1,h2,1 TB,1 ms\n")
    status, out, err = corba("simulate compare late.csv --network switch:ports=2 --policy varys --plot none.svg")
    assert (status, err, out.splitlines()[-1].split()) == (0, "", ["varys", *"----00"])


def test_a_cut_trace_on_too_few_hosts_warns_and_ids_stay_text(corba):
    Path("cut.txt").write_text("4 3\n[red]\x1b[2J 0 1 0 1 3:1\n")
    status, out, err = corba("simulate trace cut.txt --network switch:ports=2")
    assert (status, "2 fewer coflows" in err, "ports share hosts" in err) == (0, True, True)
    assert r"[red]\x1b[2J" in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("simulate offline --k 5", "even k"),
        ("simulate offline --k 2000", "limit"),
        ("simulate offline --flows 0", "flows: 0 is out of range"),
        ("simulate offline --noise-share nan", "noise share"),
        ("simulate offline --algorithm best", 'no algorithm "best"'),
        ("simulate offline --csv nowhere/runs.csv", "no folder"),
        ("simulate online --policy sebf", 'no policy "sebf"'),
        ("simulate online --interval 0", "interval"),
        ("simulate trace absent.txt --network switch:ports=2", "no such file"),
        ("simulate trace absent.txt --network switch:ports=2 --deadlines -1", "--deadlines: -1.0 is out of range"),
        ("simulate trace absent.txt --network switch:ports=2 --load nan", "--load: nan is out of range"),
        ("simulate compare absent.txt --network switch:ports=2 --policy sebf", 'no policy "sebf"'),
        ("simulate compare absent.txt --network switch:ports=2 --plot ccts.txt", "must end in one of .png"),
        ("simulate trace absent.txt --network switch:ports=2 --classes 0", "classes: 0 is not a number of priority"),
        ("simulate compare absent.txt --network switch:ports=2 --classes 8 --classes -1", "classes: -1 is not"),
        ("simulate jobs absent.txt --network switch:ports=2 --classes 0", "classes: 0 is not"),
        ("reproduce --experiment offline", "choose from offline-flows"),
    ],
)
def test_bad_input_exits_with_2(corba, words, message):
    status, out, err = corba(words)
    assert (status, out) == (2, "")
    assert message in err


def test_reproduce_writes_tables_and_plots_and_repeats_no_run(corba, monkeypatch):
    def tiny(*arguments):
        small = [replace(e, scenario=replace(e.scenario, k=4, flows=3), runs=2) for e in experiments(*arguments)]
        return [replace(experiment, values=experiment.values[:1]) for experiment in small]

    monkeypatch.setattr(simulate, "experiments", tiny)
    command = "reproduce --quick --jobs 1 --experiment offline-network --experiment online-noise"
    status, out, _ = corba(command)
    assert (status, "mincct-sm / corba" in out) == (0, True)
    for name in ("offline-network", "online-noise"):
        assert [row["algorithm"] for row in read_csv(f"results/{name}.csv")] == list(COMPARED)
        assert len(read_csv(f"results/{name}-runs.csv")) == 2 * len(COMPARED)
        assert Path(f"results/{name}.png").read_bytes().startswith(b"\x89PNG")
    journal = Path("results/journal.jsonl").read_text()
    assert corba(command)[:2] == (0, out)
    assert Path("results/journal.jsonl").read_text() == journal


def test_a_traces_network_takes_a_unit_and_hosts(corba):
    Path("net.txt").write_text("a b 8000\nb c 8000\na c 800")
    Path("flows.csv").write_text("coflow,arrival_s,src,dst,size\nj,0,a,c,1 GB")
    _, out, errors = corba("simulate trace flows.csv --network net.txt --capacity-unit Mbps --hosts a,b,c --json")
    assert (json.loads(out)["coflows"][0]["cct_s"], errors) == (pytest.approx(10), "")
