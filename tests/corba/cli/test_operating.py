import csv
import io
import json

import pytest

from corba.client.history import history_rows
from tests.controller.api.fake_service import UNSIZED
from tests.controller.rig import flow
from tests.corba.cli.test_local import corba  # noqa: F401
from tests.corba.cli.test_remote import NAME, ask  # noqa: F401

HISTORY = """coflow,arrival_s,src,dst,size,deadline_s,measured_cct_s,note
a,0,h1,h3,125 MB,0.5,1.1,small
b,0,h2,h3,375 MB,,4.2,large
c,10,h1,h2,125 MB,,,cancelled
"""


def test_status_says_who_is_ahead_and_set_changes_that(ask, live_controller):  # noqa: F811
    client = live_controller.client
    first = client.submit({"name": NAME, "flows": [flow(1, 9, 10**9)]})["id"]
    second = client.submit({"name": "the report", "flows": [flow(2, 9, 4 * 10**9)]})["id"]
    *_, rank, held = ask("status", second).lines
    assert rank == "Rank 2 in the order"
    assert held.startswith(rf"Held up by {first} ([red]a\x1b[2J) for about ")
    assert held.endswith(" s, on the link from f3 to 10.0.0.9")
    assert [each["id"] for each in ask("status", "--name", "e rep", "--json").json["coflows"]] == [second]
    assert ask("set", second, "--weight", "10").lines[-2:] == ["Rank 1 in the order", "Terms: weight 10"]
    bad = ask("set", second, "--weight", "0")
    assert bad.status == 2 and bad.err.startswith("error: --weight: ")
    assert ask("complete", second, "--json").json["state"] == "completed"
    assert ask("set", second, "--weight", "2").status == 1


def test_a_switch_is_drained_with_a_warning_and_undrained(ask, live_controller):  # noqa: F811
    leaf = live_controller.client.plan([flow(1, 9)])["flows"][0]["path"][1]
    try:
        drained, warning = ask("drain", leaf).lines
        assert drained.startswith("Drained: switch ") and "it would cut off 10.0.0.1, 10.0.0.2, " in warning
        assert ask("drain", "--json").json["drains"][0]["node"] == leaf
        assert "Drained links: 2; corba drain lists them" in ask("topology").lines
        assert ask("network", "-", stdin=ask("topology", "--json").out).status == 0
        assert ask("drain", "nowhere").status == 2
    finally:
        assert ask("undrain").lines == ["Nothing is drained."]


def test_the_history_runs_in_the_simulator_beside_what_was_measured(ask, live_controller, tmp_path):  # noqa: F811
    client = live_controller.client
    first = client.submit({"name": "=past,\n1", "flows": [flow(1, 9, 10**6), flow(2, 10, 10**5)], "weight": 1.125})
    second = client.submit({"name": "=past 2", "flows": [flow(3, 9, 10**6)], "after": [first["id"]]})
    client.cancel(client.submit({"name": "=past 3", "flows": [flow(4, 9)], "repeats": True})["id"])
    live_controller.deliver(first)
    measured_s = [client.complete(each["id"])["measured_cct_s"] for each in (first, second)]
    history = ask("history", "--name", "=past")
    rows = list(csv.DictReader(io.StringIO(history.out)))
    assert [(row["coflow"], row["size"], row["after"], row["note"]) for row in rows] == [
        (first["id"], "1000000", "", r"'=past,\n1"),
        (first["id"], "100000", "", r"'=past,\n1"),
        (second["id"], "1000000", first["id"], "'=past 2"),
    ]
    assert history.err.startswith("1 that repeated are left out")
    (network := tmp_path / "network.json").write_text(ask("topology", "--json").out)
    replayed = ask("simulate", "trace", "-", "--network", network, "--json", stdin=history.out).json["coflows"]
    assert [(each["id"], each["weight"]) for each in replayed] == [(first["id"], 1.125), (second["id"], 1)]
    compared = ask("simulate", "compare", "-", "--network", network, "--json", stdin=history.out).json["policies"]
    assert compared[1]["mean_cct_s"] == pytest.approx(sum(measured_s) / 2, abs=1e-6)


def test_a_coflow_has_the_size_that_it_really_sent():
    ended = UNSIZED | {"state": "completed", "measured_cct_s": 3.0}
    lossy = ended | {"id": "8", "flows": [UNSIZED["flows"][1] | {"delivered_bytes": 1050}]}
    failed = UNSIZED | {"id": "9", "state": "failed", "flows": [UNSIZED["flows"][1] | {"delivered_bytes": 400}]}
    silent = failed | {"id": "10", "flows": [UNSIZED["flows"][1] | {"delivered_bytes": 0}]}
    rows = [(row["size"], row["measured_cct_s"]) for row in history_rows([ended, lossy, failed, silent])]
    assert rows == [(10**6, "3.000000"), (2 * 10**6, "3.000000"), (1000, "3.000000"), (400, "")]


def test_compare_says_which_row_was_measured_and_which_simulated(corba):  # noqa: F811
    compare = "simulate", "compare", "-", "--network", "switch:ports=3,capacity=1Gbps"
    rows = corba(*compare, "--policy", "smallest-first", "--json", stdin=HISTORY).json["policies"]
    assert [(row["policy"], row["source"], row["mean_cct_s"]) for row in rows] == [
        ("unscheduled", "simulated", pytest.approx(3)),
        ("as it happened", "measured", pytest.approx(2.65)),
        ("smallest-first", "simulated", pytest.approx(2.5)),
    ]
    unscheduled, happened = corba(*compare, stdin=HISTORY).lines[2:4]
    assert unscheduled.startswith("unscheduled simulated 3 s") and happened.startswith("as it happened measured 2.65 s")
    assert happened.endswith("- 0.883")
    faster = corba(*compare, "--load", 2, "--json", stdin=HISTORY)
    assert "what was measured of them is left out" in faster.err and "measured" not in json.dumps(faster.json)
