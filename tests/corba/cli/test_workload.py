import csv
import json
from collections import defaultdict
from pathlib import Path
from statistics import fmean, median

import pytest

NETWORK = "--network switch:ports=8,capacity=1Gbps"


@pytest.fixture
def draw(corba):
    def draw(words, *more):
        status, out, err = corba(f"workload {words}", *more)
        assert status == 0, err
        return list(csv.DictReader(out.splitlines()))

    return draw


def sizes_by_coflow(rows):
    sizes = defaultdict(list)
    for row in rows:
        sizes[row["coflow"]].append(int(row["size"]))
    return list(sizes.values())


@pytest.mark.parametrize("size", ["10MB", "pareto:mean=10MB,shape=1.1", "lognormal:1MB,2"])
@pytest.mark.parametrize(("load", "coflows"), [(0.3, 10), (1.5, 500)])
def test_the_offered_load_is_what_was_asked_even_with_a_heavy_tail(draw, size, load, coflows):
    rows = draw(f"{NETWORK} --load {load} --coflows {coflows} --size {size} --skew exponential:4")
    span_s = float(rows[-1]["arrival_s"]) - float(rows[0]["arrival_s"])
    assert 8 * sum(int(row["size"]) for row in rows) / span_s / 8e9 == pytest.approx(load, rel=1e-4)
    assert (len(sizes_by_coflow(rows)), any(row["src"] == row["dst"] for row in rows)) == (coflows, False)


def test_a_seed_decides_the_file_and_terms_leave_the_flows_alone(draw):
    plain = draw(f"{NETWORK} --seed 1")
    assert plain == draw(f"{NETWORK} --seed 1") != draw(f"{NETWORK} --seed 2")
    termed = draw(f"{NETWORK} --seed 1 --weights uniform:1,4 --deadlines 1")
    assert [{key: row[key] for key in plain[0]} for row in termed] == plain


def test_the_simulator_takes_it_with_weights_and_deadlines(corba):
    Path("w.csv").write_text(corba(f"workload {NETWORK} --coflows 20 --weights uniform:1,4 --deadlines 1")[1])
    coflows = json.loads(corba(f"simulate trace w.csv {NETWORK} --json")[1])["coflows"]
    assert all(1 <= each["weight"] <= 4 and 1 <= each["deadline_s"] / each["alone_s"] <= 2.001 for each in coflows)


def test_widths_and_skews_are_as_named(draw):
    coflows = sizes_by_coflow(draw(f"{NETWORK} --coflows 600 --width uniform:low=2,high=4 --size 1MB --skew 10"))
    assert [sum(len(each) == width for each in coflows) for width in (2, 3, 4)] == pytest.approx([200] * 3, rel=0.2)
    assert [(fmean(each), max(each) / min(each)) for each in coflows[:1]] == [pytest.approx((1e6, 10), rel=1e-4)]
    assert [len(each) for each in sizes_by_coflow(draw("--network switch:ports=2 --coflows 1 --width 7"))] == [7]


@pytest.mark.parametrize("name", ["uniform:1kB,19kB", "exponential:10kB", "lognormal:10kB,0.5", "pareto:10kB,3"])
def test_a_distribution_has_its_mean(draw, name):
    rows = draw(f"{NETWORK} --coflows 3000 --width 1 --size {name}")
    assert fmean(int(row["size"]) for row in rows) == pytest.approx(10_000, rel=0.06)


@pytest.mark.parametrize(
    "text",
    [
        "0 0\n2000 50\n10000 100\n",
        "# web\n0 1 0\n2e3 1 0.5\n1e4 1 1\n",
        "Sizes\r\n\r\nsize (kB);share\r\n0;0\r\n2;0,5\r\n10;1\r\n",
        "size,cdf\n0,0%\n2 kB,50%\n10 kB,100%\n",
        'size,cdf\n0,0\n"2,000",50\n"10,000",100\n',
        "0 0\n2000 0,5\n10000 1\n",
        "size;cdf\n0;0\n2.000;0,5\n10.000;1\n",
        "# A bit of traffic, in KB\nsize cdf\n0 0\n2 50\n10 100\n",
    ],
)
def test_a_table_of_sizes_is_followed_however_it_was_saved(draw, text):
    Path("sizes.txt").write_text(text)
    sizes = [int(row["size"]) for row in draw(f"{NETWORK} --coflows 2000 --width 1 --size sizes.txt")]
    assert (median(sizes), fmean(sizes), max(sizes)) == pytest.approx((2000, 3500, 10_000), rel=0.1)


def test_sizes_that_were_seen_are_drawn_as_they_are(draw):
    Path("seen.csv").write_text("size\n1 MB\n5 MB\n")
    assert {row["size"] for row in draw(f"{NETWORK} --size seen.csv")} == {"1000000", "5000000"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--load 0", "--load: 0.0 is out of range"),
        ("--load nan", "--load: nan is out of range"),
        ("--size paretto:1MB", '--size: no distribution "paretto"; perhaps you meant "pareto"'),
        ("--size pareto:1MB,1", "--size: a Pareto distribution has a mean only if its shape is above 1"),
        ("--size uniform:low=1MB", "--size: high is missing; the form is uniform:low=X,high=X"),
        ("--size 1Gbps", "is a rate, not a size"),
        ("--size absent.txt", "absent.txt: no such file"),
        ("--size falling.txt", "falling.txt: line 3: sizes and shares must rise"),
        ("--size short.txt", "short.txt: line 2: the last share is 60"),
        ("--size doubtful.txt", 'doubtful.txt: line 1: "2.000" could be read two ways'),
        ("--width uniform:8,2", "--width: low is above high"),
        ("--width 1e9", "more than the limit of 1,000,000 flows"),
        ("--skew 0.5", "--skew: it is a coflow's largest flow over its smallest"),
    ],
)
def test_a_mistake_is_named(corba, words, message):
    Path("falling.txt").write_text("1 10\n2 70\n3 20\n")
    Path("doubtful.txt").write_text("2.000 50\n9.000 100\n")
    Path("short.txt").write_text("1 10\n2 60\n")
    status, out, err = corba(f"workload {NETWORK} {words}")
    assert (status, out, message in err) == (2, "", True), err


def test_a_load_that_only_the_hosts_links_could_carry_is_warned_of(corba):
    assert "the links between switches are offered 1." in corba("workload --network fattree:k=4,alpha=2 --load 0.9")[2]
    assert "warning" not in corba("workload --network fattree:k=4,alpha=1 --load 0.9")[2]


def test_a_network_that_marks_no_hosts_is_warned_of(corba):
    Path("net.csv").write_text("source,target,capacity\na,s,1Gbps\nb,s,1Gbps\n")
    assert "marks no hosts" in corba("workload --network net.csv")[2]
    assert "warning" not in corba("workload --network net.csv --hosts a,b")[2]
