import numpy as np
import pytest

from benchmarks.loads import draw
from benchmarks.routing_bound import least_mean_cct_s
from corba.simulation.engine.arrivals import Arrival
from corba.simulation.engine.network import Settings
from corba.simulation.traces.model import Trace
from corba.simulation.traces.replay import cct_statistics, replay
from topology.generators import leaf_spine


def test_the_bound_is_reached_where_one_rack_holds_up_all():
    network, ends = leaf_spine(leaves=2, spines=1, hosts=1, capacity_bps=8.0), np.int32([[0], [1]])
    trace = Trace(2, (Arrival("a", 0, *ends, np.array([80.0])), Arrival("b", 3, *ends, np.array([16.0]))))
    assert least_mean_cct_s(trace, network) == pytest.approx((12 + 2) / 2)


def test_the_simulator_does_not_beat_the_bound():
    network, trace = leaf_spine(leaves=4, spines=2, hosts=4, capacity_bps=1e9), draw("shuffles", 0).slice(count=30)
    assert least_mean_cct_s(trace, network) <= cct_statistics(replay(trace, network, Settings()))["mean_cct_s"]
