"""Who is ahead of a coflow, and what a new weight does to that."""

import pytest

from controller.api.service import RefusalError
from corba.reading import read_coflow
from tests.controller.rig import Rig, flow
from topology.generators import switch

SECOND_BYTES = round(0.97e9 / 8 * 1448 / 1514)  # what a link carries for coflows in a second
WAYS = pytest.mark.parametrize("enforcement", ["auto", "priorities"])


def taking(seconds, src, dst, **more):
    return flow(src, dst, round(seconds * SECOND_BYTES), **more)


def ahead_of(rig, coflow):
    edges = rig.topology()["edges"]
    return [
        (each["name"], pytest.approx(each["seconds"], rel=0.05), None if each["link"] is None else edges[each["link"]])
        for each in rig.status(coflow)["held_up_by"]
    ]


def ends(edge):
    return [end for end in (edge["source"], edge["target"]) if "." in end]


@WAYS
def test_a_coflow_is_told_who_is_ahead_on_which_link_and_for_how_long(enforcement):
    rig = Rig(switch(8, 1e9), enforcement=enforcement)
    apart = rig.register(taking(1, 7, 8), name="apart")
    first = rig.register(taking(2, 1, 3), name="first")
    second = rig.register(taking(5, 4, 5), name="second")
    last = rig.register(taking(20, 2, 3), taking(20, 4, 6), name="last")
    assert last["held_up_by"]
    rig.run(0.3)
    assert [rig.status(each)["rank"] for each in (apart, first, second, last)] == [1, 2, 3, 4]
    found = [(name, seconds, ends(edge)) for name, seconds, edge in ahead_of(rig, last)]
    assert found == [("second", 5, ["10.0.0.4"]), ("first", 2, ["10.0.0.3"])]
    assert ahead_of(rig, second) == []
    [listed] = rig.api.coflows(None, None, 1).coflows
    assert listed["held_up_by"] == rig.status(last)["held_up_by"]

    assert [rig.end(second, "cancelled")[key] for key in ("rank", "held_up_by")] == [None, []]
    assert [each["id"] for each in rig.status(last)["held_up_by"]] == [first["id"]]


def test_one_that_is_ahead_only_on_a_link_with_room_for_both_holds_nobody_up():
    rig = Rig(switch(6, 1e9))
    rig.register(taking(2, 1, 3))
    assert rig.register(taking(1, 2, 3), taking(20, 4, 5))["held_up_by"] == []


def test_one_that_is_ahead_and_goes_on_for_longer_costs_only_what_it_sends_meanwhile():
    rig = Rig(switch(6, 1e9), policy="fair")
    rig.register(taking(100, 1, 3), name="large")
    assert [each[:2] for each in ahead_of(rig, rig.register(taking(4, 2, 3)))] == [("large", 4)]


def test_one_that_comes_after_another_is_held_up_by_it_on_no_link():
    rig = Rig(switch(6, 1e9))
    earlier = rig.register(taking(5, 1, 2), name="earlier")
    later = rig.register(taking(1, 3, 4), after=[earlier["id"]])
    assert (later["rank"], ahead_of(rig, later)) == (2, [("earlier", 5, None)])


def test_in_a_crowd_each_has_a_rank_of_its_own_and_the_ten_longest_waits():
    rig = Rig(switch(6, 1e9))
    crowd = [rig.register(taking(1.5**n, 1, 2, dst_port=5000 + n), name=str(n)) for n in range(20)]
    crowd += [rig.register(taking(10_000 + 2000 * n, 3, 4, dst_port=5000 + n)) for n in range(30)]
    rig.run(1)
    statuses = list(map(rig.status, crowd))
    assert sorted(each["rank"] for each in statuses) == list(range(1, 51))
    assert [each["name"] for each in statuses[15]["held_up_by"]] == [str(n) for n in range(14, 4, -1)]
    assert rig.api.reweight(crowd[19]["id"], 10**6)["rank"] == 1


@WAYS
def test_a_raised_weight_moves_a_coflow_to_the_front_and_survives_a_restart(tmp_path, enforcement):
    rig = Rig(switch(6, 1e9), tmp_path / "db", enforcement=enforcement)
    small, large = rig.register(taking(5, 1, 3), name="small"), rig.register(taking(20, 2, 3), name="large", key="k")
    raised = rig.api.reweight(large["id"], 50)
    assert (raised["weight"], raised["rank"], raised["held_up_by"]) == (50, 1, [])
    assert raised["flows"][0]["rate_bps"] == pytest.approx(0.97e9)
    rig.restart()
    assert (rig.status(large)["weight"], [each[:2] for each in ahead_of(rig, small)]) == (50, [("large", 20)])
    assert rig.register(taking(20, 2, 3), name="large", key="k")["id"] == large["id"]


def test_a_job_that_repeats_can_still_be_resized_by_an_owner_who_knows_nothing_of_its_new_weight():
    rig = Rig(switch(6, 1e9))
    job = rig.register(flow(1, 2), repeats=True)
    rig.api.reweight(job["id"], 3)
    renewed = rig.api.renew(job["id"], read_coflow({"flows": [flow(1, 2, 5000)], "repeats": True}))
    assert (renewed["weight"], renewed["bytes"]) == (3, 5000)


def test_a_weight_is_answered_only_once_it_is_stored():
    rig = Rig(switch(6, 1e9))
    coflow = rig.register(flow(1, 2))
    rig.writer.is_stuck = True
    with pytest.raises(RefusalError, match="a restart would undo that"):
        rig.api.reweight(coflow["id"], 3)


def test_only_a_live_coflow_gets_a_weight():
    rig = Rig(switch(6, 1e9))
    ended = rig.end(rig.register(flow(1, 2)), "completed")
    for coflow_id, status in (ended["id"], 409), ("nobody", 404):
        with pytest.raises(RefusalError) as refused:
            rig.api.reweight(coflow_id, 3)
        assert refused.value.status == status


def test_a_name_is_searched_for_as_plain_text():
    rig = Rig(switch(6, 1e9))
    for port, name in enumerate(["sort 50%", "sort_7", "train", None], 1):
        rig.register(flow(1, 2, dst_port=port), name=name)
    for text, names in {"sort": ["sort_7", "sort 50%"], "%": ["sort 50%"], "_": ["sort_7"], "'": []}.items():
        assert [each["name"] for each in rig.api.coflows(None, None, 10, text).coflows] == names
