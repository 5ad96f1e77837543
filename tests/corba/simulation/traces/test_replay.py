import random
from collections import Counter

import numpy as np
import pytest

from corba.scheduling.algorithms import ALGORITHMS
from corba.scheduling.policy import POLICIES
from corba.simulation.engine.network import Settings
from corba.simulation.traces import read_trace
from corba.simulation.traces.port_lines import MB
from corba.simulation.traces.replay import cct_statistics, replay
from topology.errors import InputError
from topology.generators import switch
from topology.model import Link, Network, Node


@pytest.fixture
def trace(tmp_path):
    """Port 0 sends 3 MB to itself and 1 MB to port 1."""
    (tmp_path / "trace.txt").write_text("1 0 1 0 2 0:3 1:1\n")
    return read_trace(tmp_path / "trace.txt")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(("count_local", "cct_s"), [(False, 1), (True, 4)])
def test_a_local_flow_uses_its_port_only_if_counted(trace, algorithm, count_local, cct_s):
    [outcome] = replay(trace, switch(2, 8 * MB), Settings(algorithm=algorithm), count_local)
    assert (outcome.cct_s, outcome.alone_s) == pytest.approx((cct_s, cct_s))


@pytest.mark.parametrize("policy", POLICIES)
def test_sizes_at_both_extremes_end(tmp_path, policy):
    (tmp_path / "trace.txt").write_text("1 0 1 0 3 1:1e-320 1:1e-6 1:1e15\n2 0 1 0 1 1:1e-6\n")
    huge, _ = replay(read_trace(tmp_path / "trace.txt"), switch(2, 8 * MB), Settings(policy, "ecmp"))
    assert huge.cct_s == pytest.approx(1e15)


def test_ports_map_to_switches_where_there_are_no_hosts(trace):
    network = Network((Node("a"), Node("b")), (Link(0, 1, 4 * MB, 4 * MB),))
    assert replay(trace, network, Settings())[0].cct_s == pytest.approx(2)
    with pytest.raises(InputError, match="no hosts"):
        replay(trace, network, Settings(), count_local=True)


def test_on_a_heavy_tailed_trace_no_coflow_beats_its_busiest_port_and_the_default_policy_beats_fifo(tmp_path):
    rng, lines, bounds_s = random.Random(0), ["20 60"], []
    for number in range(60):
        mappers, reducers = (rng.sample(range(20), rng.randint(1, 8)) for _ in range(2))
        received_mb = Counter({port: round(10 ** rng.uniform(0, 1 + number % 3)) for port in reducers})
        shares = (f"{port}:{mb}" for port, mb in received_mb.items())
        lines.append(" ".join(map(str, [number, 500 * number, len(mappers), *mappers, len(reducers), *shares])))
        bounds_s.append(max(received_mb.total() / len(mappers), *received_mb.values()) / 100)
    (tmp_path / "trace.txt").write_text("\n".join(lines))
    trace, network = read_trace(tmp_path / "trace.txt"), switch(20, 800 * MB)
    outcomes, in_turn = (replay(trace, network, each, count_local=True) for each in (Settings(), Settings("fifo")))
    assert [outcome.alone_s for outcome in outcomes] == pytest.approx(bounds_s)
    assert min(outcome.slowdown for outcome in outcomes) >= 1 - 1e-9
    assert cct_statistics(outcomes)["mean_cct_s"] <= 0.82 * cct_statistics(in_turn)["mean_cct_s"]


def test_the_default_policy_beats_coflowsims_varys_on_the_facebook_trace_and_no_coflow_beats_its_bound(shared):
    trace = read_trace(shared / "data/traces/FB2010-1Hr-150-0.txt")
    outcomes = replay(trace, switch(150, 1_048_576_000), Settings(), count_local=True)
    _, _, varys_s, bound_s = np.loadtxt(shared / "data/coflowsim/SEBF.csv", delimiter=",", skiprows=1).T / 1000
    assert cct_statistics(outcomes)["mean_cct_s"] <= 0.82 * varys_s.mean()
    assert [outcome.alone_s for outcome in outcomes] == pytest.approx(bound_s, abs=1e-4)
    assert min(outcome.slowdown for outcome in outcomes) >= 1 - 1e-9
