import json
import os
import pty
import re
import socket
import subprocess
import sys

import pytest

from corba.client import Client
from mininet_scripts.main import main
from tests.timing import assert_rate, assert_time

COMMAND = [sys.executable, "-c", "from mininet_scripts.main import main; main()"]
SMALL = ["--network", "switch:ports=4,capacity=10Gbps"]


@pytest.fixture
def as_user(monkeypatch, capsys, tmp_path):
    """Run the command here, as a user who is not root. Gives the exit status, the output and the errors."""
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["corba-mininet", *arguments])
        with pytest.raises(SystemExit) as exit:
            main()
        return exit.value.code, *capsys.readouterr()

    return call


def as_root(*arguments, **options):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def test_without_root_the_demo_says_why_and_shows_the_plans(as_user):
    status, output, errors = as_user("demo")
    plans = {name: float(cct_s) for name, cct_s in re.findall(r"(\S+) +([\d.]+) s", output)}
    assert status == 0
    assert "needs root" in errors
    assert 5 < plans["corba-plus"] <= plans["corba-fast"] < plans["ecmp"]


@pytest.mark.parametrize(
    ("flow", "arguments", "status", "message"),
    [
        ({}, [], 1, "needs root"),
        ({}, ["--scale", "1"], 2, "TCLink shapes only"),
        ({}, ["--scale", "nan"], 2, "not a number above 0"),
        ({}, ["--algorithm", "corba-fats"], 2, 'perhaps you meant "corba-fast"'),
        ({}, ["--trace", "trace.txt"], 2, "either a coflow file or --trace"),
        ({"dst": "h99"}, [], 2, 'no node "h99"'),
        ({"protocol": "udp"}, [], 2, "only TCP"),
    ],
)
def test_run_refuses_before_it_builds_anything(as_user, tmp_path, flow, arguments, status, message):
    (tmp_path / "coflow.json").write_text(json.dumps({"flows": [{"src": "h1", "dst": "h2", "size": 1000} | flow]}))
    found, _, errors = as_user("run", "coflow.json", *arguments)
    assert found == status
    assert message in errors


def test_a_network_is_read_with_its_unit_and_its_hosts_or_else_doubted(as_user, tmp_path):
    (tmp_path / "net.txt").write_text("a s 800\nb s 800\n")
    (tmp_path / "coflow.csv").write_text("a,b,1 MB\n")
    arguments = "run", "coflow.csv", "--network", "net.txt", "--hosts", "a,b"
    assert as_user(*arguments)[2].startswith("warning: net.txt: line 1, capacity: ")
    assert re.fullmatch(r"error: .*needs root.*\n", as_user(*arguments, "--capacity-unit", "Mbps")[2])


def test_up_names_a_port_that_is_in_use(as_user):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        status, _, errors = as_user("up", "--port", str(port))
    assert status == 1
    assert f"127.0.0.1:{port}: address already in use; choose another port with --port" in errors


@pytest.mark.mininet
def test_the_demo_finishes_about_when_it_plans(tmp_path):
    done = as_root("demo", "--algorithm", "corba-plus", "--no-jobs", "--plot", tmp_path / "demo.svg")
    rows = {(row[0], row[1]): row[2:] for row in map(re.compile(r"\s{2,}").split, done.stdout.splitlines()[1:])}
    assert list(rows) == [("ECMP, no coflow", "unpaced"), ("corba-plus", "paced"), ("corba-plus", "unpaced")]
    drawn_s = map(float, re.findall(r"the job waits ([\d.]+) s", (tmp_path / "demo.svg").read_text()))
    printed_s = [float(rows[name, "unpaced"][-1].split()[0]) for name in ("ECMP, no coflow", "corba-plus")]
    assert list(drawn_s) == pytest.approx(printed_s, abs=0.06)
    for pacing, most in ("paced", 1.12), ("unpaced", 1.25):
        assert_rate(float(rows["corba-plus", pacing][2]), over_s=printed_s[1], above=0.95, below=most)


@pytest.mark.mininet
def test_a_trace_is_replayed_at_its_own_times(tmp_path):
    trace = tmp_path / "trace.txt"
    trace.write_text("4 3\nskipped 0 1 0 1 1:9\nlarge 60000 2 0 1 1 2:2400\nsmall 60500 1 3 1 2:300\n")
    result = json.loads(as_root("run", "--trace", trace, "--skip", 1, "--json", *SMALL).stdout)
    large, small = result["coflows"]
    assert [(flow["src"], flow["dst"], flow["bytes"]) for flow in small["flows"]] == [("h4", "h3", 314_573)]
    assert result["mean_cct_s"] == pytest.approx((large["measured_cct_s"] + small["measured_cct_s"]) / 2)
    registration_s = (large["registration_s"] + small["registration_s"]) / 2
    assert result["mean_time_s"] == pytest.approx(result["mean_cct_s"] + registration_s)
    assert registration_s > 0
    assert_time(large["measured_cct_s"], above=2.3, below=3.1)  # alone it would take 2.1 s
    assert_time(small["measured_cct_s"], below=2 * small["planned_cct_s"])  # an even share takes three times as long


@pytest.mark.mininet(timed=False)
def test_the_prompt_sends_a_coflow_survives_ctrl_c_and_is_reached_from_outside(tmp_path):
    (tmp_path / "coflow.json").write_text('{"name": "mine", "flows": [{"src": "h1", "dst": "h2", "size": "500 kB"}]}')
    pid, terminal = pty.fork()
    if pid == 0:
        os.chdir(tmp_path)
        os.execve(COMMAND[0], [*COMMAND, "up", "--port", "0", *SMALL], os.environ | {"HOME": str(tmp_path)})

    def type_until(keys, expected="mininet> "):
        os.write(terminal, keys.encode())
        shown = ""
        while expected not in shown:
            shown += os.read(terminal, 4096).decode()
        return shown

    client = Client(re.search(r"http://[\d.:]+", type_until(""))[0])
    assert 'no node "h9"' in type_until("blast h1 h9 1Mbps\n")
    assert "measured CCT" in type_until("coflow coflow.json\n")
    type_until("h1 ping h2\n", "64 bytes from 10.0.0.2")
    type_until("\x03")
    assert [(coflow["name"], coflow["state"]) for coflow in client.coflows()] == [("mine", "completed")]
    os.write(terminal, b"exit\n")
    assert os.waitpid(pid, 0)[1] == 0


@pytest.mark.mininet(timed=False)
def test_hosts_reach_rest_and_have_agents_on_plain_routers():
    lines = "h2 corba topology\nh1 corba-agent --check\nsh corba status\n"
    done = as_root("up", *SMALL, "--routers", "--agents", "--port", 0, input=lines)
    said = done.stdout + done.stderr
    assert "Hosts with an agent: 10.0.0.1, 10.0.0.2, 10.0.0.3, 10.0.0.4" in said
    assert ("another corba-agent is running on h1-eth0" in said, "No coflows." in said) == (True, True)


STAGES = """coflow,arrival_s,src,dst,size,after,deadline_s
map,0,h1,h2,1 GB,,
reduce,0,h2,h3,200 MB,map,
hasty,0,h4,h3,1 GB,,0.1
after hasty,0,h4,h1,1 MB,hasty,
"""


@pytest.mark.mininet(timed=False)
@pytest.mark.parametrize("manner", ["--register", "--ecmp"])
def test_a_table_of_timed_flows_is_replayed_with_its_dependencies_and_deadlines(manner):
    result = json.loads(as_root("run", "--trace", "-", "--count", 4, manner, "--json", *SMALL, input=STAGES).stdout)
    first, second, *rest = result["coflows"]
    assert (first["name"], second["flows"][0]["bytes"]) == ("map", 200_000)
    assert second["registration_s"] > 0.9 * first["time_s"] > 0.7
    assert (result.get("refused"), len(rest)) == (
        (["hasty", "after hasty"], 0) if manner == "--register" else (None, 2)
    )


def test_a_table_that_names_no_host_of_the_network_is_refused_before_anything_is_built(as_user, tmp_path):
    (tmp_path / "t.csv").write_text(STAGES.replace("h3", "h9"))
    status, _, errors = as_user("compare", "t.csv", *SMALL)
    assert (status, 't.csv: line 3, dst: no node "h9"' in errors) == (2, True), errors


@pytest.mark.mininet
def test_a_users_policy_gains_over_ecmp_on_real_tcp_as_the_simulator_says(tmp_path):
    (tmp_path / "t.csv").write_text("coflow,arrival_s,src,dst,size\nold,0,h1,h3,4 GB\nnew,1.5,h2,h3,1.5 GB\n")
    (tmp_path / "mine.py").write_text("def oldest_last(coflows):\n    return sorted(coflows, key=lambda c: c.age_s)\n")
    done = as_root(
        "compare", "t.csv", "--policy", "mine:oldest_last", "--policy", "fifo", "--json", *SMALL, cwd=tmp_path
    )
    assert "the processor" not in done.stderr
    ecmp, mine, fifo = json.loads(done.stdout)["schedulers"]
    assert [row["simulated_mean_s"] for row in (ecmp, mine, fifo)] == pytest.approx([3.55, 2.93, 3.22], abs=0.01)
    assert_time(mine["mean_time_s"], above=2.85, below=3.2)
    assert_time(mine["mean_time_s"], below=min(ecmp["mean_time_s"], fifo["mean_time_s"]))


@pytest.mark.mininet
def test_a_run_that_the_processor_limits_says_so(tmp_path):
    flows = [{"src": f"h{src}", "dst": f"h{src + 16}", "size": "8 MB"} for src in range(1, 17)]
    fast = as_root("run", "-", "--scale", 0.1, "--ecmp", input=json.dumps(flows))
    assert "warning: the processor was the limit, and not the links" in fast.stderr
