import pytest

from corba.cli.output import plain_console
from corba.coflow import Coflow, Flow
from mininet_scripts.layout import Layout
from mininet_scripts.measuring import Measurement, check_sendable, resized, tabulate
from topology.errors import InputError
from topology.generators import leaf_spine


def test_a_size_that_is_unknown_is_refused_by_its_place():
    coflow = Coflow((Flow("h1", "h2", 1000), Flow("h1", "h3", "unknown")))
    with pytest.raises(InputError, match=r'flows\[1\]: the size is "unknown"'):
        resized(coflow, 2)
    with pytest.raises(InputError, match=r'flows\[1\]: the size is "unknown"'):
        check_sendable([coflow], Layout(leaf_spine(capacity_bps=10e6)))


def test_several_coflows_are_averaged_from_their_arrival_and_their_names_stay_text(capsys):
    flows = (Flow("h1", "h2", 1000),)
    planned = Measurement(Coflow(flows, "[red]\x1b[2J"), "corba", True, 0.1, 2.0, 3.0, [3.0])
    hashed = Measurement(Coflow(flows, "plain"), None, False, 0.0, None, 5.0, [5.0])
    plain_console().print(tabulate([planned, hashed]))
    assert [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()] == [
        "coflow routes senders flows size planned CCT measured CCT ratio register job time",
        r"[red]\x1b[2J corba paced 1 1 kB 2.00 s 3.00 s 1.50 0.10 s 3.10 s",
        "plain ECMP, no coflow unpaced 1 1 kB - 5.00 s - 0.00 s 5.00 s",
        "mean 4.00 s 0.05 s 4.05 s",
    ]


def test_the_table_of_a_trace_fits_a_terminal():
    coflows = [Coflow((Flow("h1", "h2", 123_456_789),), name) for name in ("large", "small")]
    table = tabulate([Measurement(coflow, "corba-plus", True, 0.1, 20.0, 30.0, [30.0]) for coflow in coflows])
    assert plain_console().measure(table).maximum <= 80
