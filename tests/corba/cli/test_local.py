import io
import json
import re
from itertools import product
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import pytest

from corba import plan as plan_from_python
from corba.cli.main import main
from corba.scheduling.algorithms import ALGORITHMS
from corba.simulation.jobs.reading import read_jobs
from corba.version import VERSION
from topology.reading import read_network

EXAMPLES = Path(__file__).parents[3] / "examples"
NETWORK, COFLOW = EXAMPLES / "network.json", EXAMPLES / "coflow.json"


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def lines(self):
        return [" ".join(line.split()) for line in self.out.splitlines()]


@pytest.fixture
def corba(monkeypatch, capsys):
    def run(*arguments, stdin=""):
        monkeypatch.setattr("sys.argv", ["corba", *map(str, arguments)])
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        with pytest.raises(SystemExit) as stop:
            main()
        return Result(stop.value.code, *capsys.readouterr())

    return run


def test_every_example_gives_the_same_plan(corba):
    for network, coflow in product(EXAMPLES.glob("network.*"), EXAMPLES.glob("coflow.*")):
        assert corba("plan", network, coflow, "--json").json["cct_s"] == pytest.approx(4)


@pytest.mark.parametrize("command", ["plan", "compare"])
def test_a_plan_needs_every_size(corba, command):
    result = corba(command, NETWORK, "-", stdin="src,dst,size\nh1,h2,1 GB\nh1,h3,unknown")
    assert (result.status, result.out) == (2, "")
    assert "line 3" in result.err and 'size: is "unknown", but a plan' in result.err


def test_the_table_shows_routes_the_full_direction_of_each_bottleneck_and_the_bound(corba):
    flows = "id,src,dst,size\nbig,h2,h1,1 GB\n,h1,h2,500 MB\n,h1,h1,1 GB"
    lines = corba("plan", "switch:ports=2,capacity=1G", "-", stdin=flows).lines
    assert lines[2:5] == [
        "big 1 GB 1 Gbps 8 s h2 > s1 > h1",
        "1 500 MB 1 Gbps 4 s h1 > s1 > h2",
        "2 1 GB - 0 s h1 to h1: local",
    ]
    assert lines[8:12] == [
        "s1 > h1 0 1 Gbps 1 1 GB",
        "h2 > s1 1 1 Gbps 1 1 GB",
        "",
        "CCT 8 s, optimal: it meets the lower bound of 8 s",
    ]


def test_a_wide_coflow_fits_on_a_screen_or_two(corba):
    flows = "\n".join(f"h{src},h{dst},1 MB" for src, dst in product(range(1, 51), repeat=2))
    lines = corba("plan", "switch:ports=50", "-", "--algorithm", "ecmp", stdin=flows).lines
    assert len(lines) < 45
    assert "The 20 of 2,500 flows that finish last; --json lists them all." in lines
    assert "and 92 more" in lines


def test_names_stay_text_in_tables_and_errors(corba, tmp_path):
    name = "[/bold]:smile:\x1b[2J"
    (tmp_path / "net.json").write_text(json.dumps({"edges": [[name, "b", "1G"]]}))
    flows = json.dumps([{"src": name, "dst": "b", "size": 1}])
    assert r"[/bold]:smile:\x1b[2J > b" in corba("plan", tmp_path / "net.json", "-", stdin=flows).out
    assert r'no node "[/bold]:smile:\x1b[2J"' in corba("plan", "fattree", "-", stdin=flows).err


def test_numeric_ids_come_out_as_they_went_in(corba, tmp_path):
    (tmp_path / "flows.csv").write_text("src,dst,size\n1,007,5")
    plan = corba("plan", "-", tmp_path / "flows.csv", "--json", stdin='{"edges": [[1, 2, 8], [2, "007", 8]]}').json
    assert plan["flows"][0]["path"] == [1, 2, "007"]


def test_a_written_network_plans_as_its_generator_does(corba):
    written = corba("network", "fattree:k=4,capacity=1G").out
    from_file = corba("plan", "-", COFLOW, "--json", stdin=written).json
    assert from_file["flows"] == corba("plan", "fattree:k=4,capacity=1G", COFLOW, "--json").json["flows"]


def test_compare_measures_every_algorithm_against_one_bound(corba):
    comparison = corba("compare", NETWORK, COFLOW, "--json").json
    assert [row["algorithm"] for row in comparison["algorithms"]] == list(ALGORITHMS)
    for row in comparison["algorithms"]:
        assert row["cct_s"] == pytest.approx(comparison["lower_bound_s"] * (1 + row["gap"]))
        assert row["mean_hops"] == 4
    assert corba("compare", NETWORK, COFLOW, "--algorithm", "corba-fast").lines[2].startswith("corba-fast 4 s ")


def test_plot_draws_the_plan(corba, tmp_path):
    assert corba("plan", NETWORK, COFLOW, "--plot", tmp_path / "plan.svg").status == 0
    assert "<svg" in (tmp_path / "plan.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "stdin", "status", "message"),
    [
        (["-", COFLOW], "h1,h2,1G\nh3,h4,1G", 1, 'no route from "h1" to "h3"'),
        ([NETWORK, COFLOW, "--plot", "no/such/folder.svg"], "", 1, "No such file or directory"),
        ([NETWORK, "-"], "src,dst,size\nh1,h33,1", 2, 'line 2, dst: no node "h33"; perhaps you meant "h3"'),
        ([NETWORK, "absent.json"], "", 2, "absent.json: no such file"),
        (["-", "-"], "", 2, "not both"),
        ([NETWORK, COFLOW, "--capacity", "1GB"], "", 2, "is a size, not a rate"),
        ([NETWORK, COFLOW, "--algorithm", "best"], "", 2, "corba-fast"),
        ([NETWORK, COFLOW, "--time-limit", "-1"], "", 2, "time limit"),
    ],
)
def test_a_failure_has_its_exit_status_and_prints_only_a_message(corba, arguments, stdin, status, message):
    result = corba("plan", *arguments, stdin=stdin)
    assert (result.status, result.out) == (status, "")
    assert message in result.err


def test_ctrl_c_exits_with_130(corba, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("topology.reading.read_network", interrupt)
    assert corba("network", "fattree").status == 130


def test_version(corba):
    assert corba("--version") == (0, f"corba {VERSION}\n", "")


def test_any_form_of_a_network_and_any_of_a_coflow_give_the_same_plan(corba, tmp_path):
    """6 GB and 1.5 GB go from a to z, and take 6 s only if the first has the wide way and the second the narrow."""
    links = [("a", "wide", 8e9), ("wide", "z", 8e9), ("a", "narrow", 2e9), ("narrow", "z", 2e9)]
    graph = nx.Graph((source, target, {"capacity": bps}) for source, target, bps in links)
    flows = json.dumps([{"src": "a", "dst": "z", "size": size} for size in (6e9, 1.5e9)], indent=4)
    files = {
        "net.json": json.dumps({"edges": links}).encode(),
        "net.graphml": "\n".join(nx.generate_graphml(graph)).encode(),
        "net.gml": "\n".join(nx.generate_gml(graph)).encode(),
        "net-spelt.csv": b"from,to,capacity\na,wide,8G\nwide,z,1 GB/s\na,narrow,2000 Mbps\nnarrow,z,2 Gbit/s",
        "net-excel.csv": "From;To;Capacity (Gbps)\r\na;wide;8,0\r\nwide;z;8\r\na;narrow;2\r\nnarrow;z;2".encode(
            "utf-8-sig"
        ),
        "flows.json": flows.encode(),
        "flows-powershell.json": flows.replace("\n", "\r\n").encode("utf-16"),
        "flows-bits.yaml": b"flows:\n- {src: a, dst: z, size: 48 Gbit}\n- {src: a, dst: z, size: 12 Gb}",
        "flows-titled.csv": b"Nightly copy,,\n,,\nSender,Receiver,Size (MB)\na,z,6000\na,z,1500\n,,\n",
        "flows-local.tsv": b"src\tdst\tsize\na\tz\t6 GB\na\tz\t1,5 GB\nz\tz\t90 GB\n",
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    for pair in product(tmp_path.glob("net*"), tmp_path.glob("flows*")):
        plan = corba("plan", *pair, "--json").json
        assert (plan["cct_s"], [flow["rate_bps"] for flow in plan["flows"][:2]]) == (6, [8e9, 2e9]), pair


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ({"size": "7 Mbps"}, 'flows[1].size: "7 Mbps" is a rate, not a size'),
        ({"size": "7 mb"}, '"7 mb" could be bits or bytes; write "7 MB" for bytes or "7 Mbit" for bits'),
        ({"size": float("nan")}, "flows[1].size: NaN is not a finite number"),
        ({"scr_port": 80}, 'unknown key "scr_port"; perhaps you meant "src_port"'),
    ],
)
def test_a_slip_in_a_flow_is_explained(corba, slip, message):
    flow = {"src": "h1", "dst": "h3", "size": 1}
    result = corba("plan", NETWORK, "-", stdin=json.dumps([flow, flow | slip]))
    assert result.status == 2
    assert message in result.err


def test_every_pair_of_the_shared_inputs_takes_eight_seconds(corba, shared):
    pairs = list(product((shared / "inputs").glob("net*"), (shared / "inputs").glob("flows*")))
    assert {corba("plan", *pair, "--json").json["cct_s"] for pair in pairs} == {8}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bad-unit.json", 'flows[1].size: "4 Gbps" is a rate, not a size'),
        ("bad-ambiguous.json", '"4 gb" could be bits or bytes; write "4 GB" for bytes or "4 Gbit" for bits'),
        ("bad-nan.json", "flows[1].size: NaN is not a finite number"),
        ("bad-key.json", 'unknown key "dst_prot"; perhaps you meant "dst_port"'),
        ("bad-host.csv", 'line 3, dst: no node "h44"; perhaps you meant "h4"'),
    ],
)
def test_each_bad_shared_input_is_explained(corba, shared, name, message):
    result = corba("plan", shared / "inputs/net.json", shared / "inputs" / name)
    assert result.status == 2
    assert message in result.err


def test_every_public_topology_plans_a_coflow(corba, shared):
    paths = sorted((shared / "data/topologies").iterdir())
    assert paths
    for path in paths:
        edges = corba("network", path, "--capacity", "1G").json["edges"]
        flows = json.dumps([{"src": edge["source"], "dst": edge["target"], "size": "1 GB"} for edge in edges])
        assert corba("plan", path, "-", "--capacity", "1G", "--json", stdin=flows).json["cct_s"] > 0


def test_each_command_in_the_overview_has_its_own_help(corba):
    names = re.findall(r"^  ([a-z]+)  ", corba("--help").out, re.M)
    assert len(names) == 18
    assert all(f" {name} [OPTIONS]" in (out := corba(name, "--help").out) and "--version" not in out for name in names)


def test_prove_ends_with_a_plan_that_is_known_to_be_optimal(corba):
    flows = "src,dst,size\n" + "".join(f"h{host},h{(host + 3) % 8 + 1},{host + 10} GB\n" for host in range(1, 9))
    words = "plan", "leafspine:leaves=4,spines=2,hosts=2,uplink=1Gbps", "-", "--json", "--prove"
    plan = corba(*words, stdin=flows).json
    assert plan["cct_s"] == plan["lower_bound_s"]
    assert "use corba-plus" in corba(*words, "--algorithm", "ecmp", stdin=flows).err


def test_a_long_list_is_printed_as_valid_json(corba):
    assert len(corba("network", "switch:ports=2000").json["edges"]) == 2000


def test_a_plan_that_misses_its_deadline_is_given_with_a_warning(corba):
    flows = [{"src": "h1", "dst": "h2", "size": "1 GB"}]
    late, timely = (
        corba("plan", "switch:ports=2,capacity=1Gbps", "-", "--json", stdin=json.dumps({"flows": flows, "deadline": s}))
        for s in (7, 9)
    )
    assert json.loads(late.out)["cct_s"] == timely.json["cct_s"] == 8
    assert "takes 8 s, and so misses its deadline of 7 s" in late.err and not timely.err


def test_a_collective_is_a_coflow_that_plan_takes(corba):
    options = ["--hosts", "h[4-1]", "--size", "1GB", "--name", "step", "--repeats", "--port", 29500]
    printed = corba("collective", "allreduce", *options)
    assert (printed.json["name"], printed.json["repeats"]) == ("step", True)
    assert printed.json["flows"][0] == {"src": "h4", "dst": "h3", "size": 1_500_000_000, "dst_port": 29500}
    assert corba("plan", "switch:ports=4,capacity=1Gbps", "-", "--json", stdin=printed.out).json["cct_s"] == 12


def test_a_collective_takes_a_method_and_a_root(corba):
    options = ["--hosts", "h[1-4]", "--size", "1GB"]
    assert len(corba("collective", "all-reduce", *options, "--method", "halving-doubling").json["flows"]) == 8
    assert corba("collective", "broadcast", *options, "--root", "h3").json["flows"][0]["src"] == "h3"


def test_a_bad_collective_prints_only_an_error(corba):
    result = corba("collective", "all-reduce", "--hosts", "h[1-4],h2", "--size", "1GB")
    assert (result.status, result.out) == (2, "")
    assert result.err.startswith('error: hosts: "h2" is listed twice')


def test_jobs_are_timed_as_a_table_or_as_json(corba):
    job = {"kind": "all-reduce", "hosts": "h1,h2", "size": "1 kB", "compute_s": 1, "start_s": 0}
    command = ["simulate", "jobs", "-", "--network", "switch:ports=2,capacity=8kbps", "--runs", 2]
    jobs = json.dumps([job | {"name": "first"}, job])
    assert corba(*command, stdin=jobs).lines[2] == "first 1 s 2 s 3 s 2 s 0.67"
    times = {"compute_s": 1, "alone_step_s": 2, "ecmp_step_s": 3, "step_s": 2, "ratio": 2 / 3, "ecmp_steps_s": [3, 3]}
    assert corba(*command, "--json", stdin=jobs).json["jobs"][0] == {"name": "first", **times}


def test_the_example_jobs_are_on_the_network_that_they_name():
    text = (EXAMPLES / "jobs.yaml").read_text()
    network = read_network(re.search(r"leafspine:\S+\w", text)[0])
    hosts = [host for job in read_jobs(EXAMPLES / "jobs.yaml", network) for host in set(job.round.src)]
    assert len(hosts) == len(set(hosts)) == 880


def test_an_unlikely_capacity_is_planned_with_a_warning_until_its_unit_is_given(corba, tmp_path):
    (network := tmp_path / "net.txt").write_text("a b 800")
    plain, meant = (
        corba("plan", network, "-", "--json", *unit, stdin="a,b,1 GB") for unit in ([], ["--capacity-unit", "Mbps"])
    )
    assert (plain.json["cct_s"], meant.json["cct_s"], meant.err) == (pytest.approx(1e7), pytest.approx(10), "")
    assert re.fullmatch(r"warning: .*net\.txt: line 1, capacity: .*800 bit/s is unlikely.*\n", plain.err)


def test_a_node_named_as_a_host_does_not_forward(corba, tmp_path):
    (network := tmp_path / "net.txt").write_text("h1 h2 8000\nh2 h3 8000\nh1 h3 800")
    options = "--json", "--capacity-unit", "Mbps", "--hosts", "h[1-3]"
    assert corba("plan", network, "-", *options, stdin="h1,h3,1 GB").json["cct_s"] == pytest.approx(10)
    flows = [{"src": "h1", "dst": "h3", "size": "1 GB"}]
    times_s = [plan_from_python(network, flows, capacity_unit="Mbps", hosts=hosts).cct_s for hosts in ((), "h[1-3]")]
    assert times_s == pytest.approx([1, 10])


@pytest.mark.parametrize("command", ["plan", "simulate trace", "status"])
def test_help_shows_no_value_after_a_flag(corba, command):
    out = corba(*command.split(), "--help").out
    assert "--json" in out and "<bool>" not in out


def test_a_trace_in_another_format_is_told_which_are_read(corba):
    result = corba("simulate", "trace", "-", "--network", "switch:ports=2", stdin="2 1\n1 5 0 1 0 1 1:8.0")
    assert result.status == 2 and "line 2" in result.err and "coflow-benchmark" in result.err


@pytest.mark.parametrize(
    ("words", "cct_s", "said"),
    [
        ("capacity-in-mbps.json one-flow.csv", 1e7, "800 bit/s"),
        ("capacity-in-mbps.json one-flow.csv --capacity-unit Mbps", 10, ""),
        ("weights.txt one-flow.csv --capacity 1Gbps", 8e9 / 12, "routing weight"),
        ("miniedit.mn one-flow.csv", 400, ""),
        ("sndlib.json one-flow.csv --capacity 1Gbps", 8, '"pre_installed_capacity" was not used'),
        ("type-host.json one-flow.csv", 0.8, ""),
        ("dual-homed.csv one-flow.csv --hosts a,b,c", 0.8, ""),
        ("both-ways.json two-flows.csv", 16, ""),
        ("one-reverse-missing.csv two-flows.csv", 8, "taken for two links"),
        ("star.csv matrix-3x3.csv", None, "a matrix or three flows"),
        ("star.csv pandas-unnamed.csv", None, "pandas"),
        ("switch:ports=3 matrix.csv", 24, ""),
        ("ns3-topology.txt ns3-flow.txt", 0.5, ""),
        ("networkx.edgelist one-flow.csv", 4, ""),
        ("two-columns.edgelist one-flow.csv --capacity 1Gbps", 8, ""),
        ("switch:ports=3 pandas-default.json", 12, ""),
        ("graphviz.dot one-flow.csv", None, "A network is"),
        ("star.csv htsim.cm", None, "A coflow is"),
    ],
)
def test_each_shared_file_of_another_tool_is_read_or_explained(corba, shared, monkeypatch, words, cct_s, said):
    monkeypatch.chdir(shared / "inputs/tools")
    result = corba("plan", *words.split(), "--json")
    assert said in result.err and bool(said) == bool(result.err)
    assert result.status == 2 if cct_s is None else result.json["cct_s"] == pytest.approx(cct_s)
