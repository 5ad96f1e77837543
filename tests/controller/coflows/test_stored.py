import json
from dataclasses import fields, is_dataclass, replace

import pytest
from pydantic_core import to_json

from controller.coflows.ledger.stored import KINDS, head_of, record_from
from controller.coflows.model.progress import FlowProgress, Progress, Reading, Window
from controller.coflows.model.records import Allocation, Burst, CoflowRecord, Forecast, Phase, Route
from controller.coflows.model.turns import Turn
from controller.fabric.view import Hop, Leg
from corba.agent.protocol import Job
from corba.coflow import Coflow, Flow
from topology.estimator import PortDirection
from topology.links import Port

ROUTE = Route((Hop(1, 2, 3),), (4, 5), 6.0, 7, 8, (0,), True, (Leg("a", "b", "mac", True),), (9,))
PROGRESS = FlowProgress(
    True, 1.0, 2.0, 3.0, Reading(4, 5, 6), 7.0, 8.0, 9.0, 10.0, 11.0, True, 12.0, True, True, True, 13
)
FORECAST = Forecast((1.0,), 2.0, 3.0, 4.0, 5.0, (PortDirection(Port(6, 7), True),), (8,))
RECORD = CoflowRecord(
    *("id", Coflow((Flow("10.0.0.1", "10.0.0.2", 9),), "name"), "ecmp", "key"),
    *(
        Progress((PROGRESS,), 1.0, 1.5, 2.0, 3.0, "trouble", "outran", 7.5, Window(7.1, 7.6, True), Turn(age_s=8.5)),
        Allocation((ROUTE,), (4.0,), (4.5,), FORECAST, 2, 5.5, 6.5, 3),
        Phase.FAILED,
        "why",
        (5,),
    ),
    *(6.0, 7.0, 8.0, 9.0, {"10.0.0.1": 10}, 1, Burst(Job("sort", 11), 12), "ann", 13.0),
)
# What schema 2 holds for RECORD. Users' databases hold the like, so it must always read the same.
HEAD = {
    "id": "id",
    "request": {"flows": [], "name": "name"},
    "algorithm": "ecmp",
    "idempotency_key": "key",
    "state": "failed",
    "reason": "why",
    "registered_s": 6.0,
    "started_s": 7.0,
    "ended_s": 8.0,
    "measured_cct_s": 9.0,
    "gained_count": 1,
    "job": ["sort", 11],
    "burst": 12,
    "owner": "ann",
    "given_weight": 13.0,
    "totals": [1, 9, 1, False],
    "waited_s": 1.0,
    "quiet_s": 1.5,
    "idle_s": 2.0,
    "rank": 2,
    "eta_s": 5.5,
    "reviewed_s": 6.5,
    "class": 3,
    "unrouted_s": 3.0,
    "trouble": "trouble",
    "lapse": "outran",
    "sent_s": 7.5,
    "window": [7.1, 7.6, True],
    "doubted": [0],
    "lost_entries": [0],
    "source_bytes": {"10.0.0.1": 10},
    "forecast": {
        "cct_s": 2.0,
        "lower_bound_s": 3.0,
        "relaxed_cct_s": 4.0,
        "solve_s": 5.0,
        "bottlenecks": [[6, 7, True]],
        "bottleneck_links": [8],
    },
}
ROWS = {
    "request": [{"src": "10.0.0.1", "dst": "10.0.0.2", "size": 9}],
    "serial": [5],
    "finish": [1.0],
    "route": [[[[1, 2, 3]], [4, 5], 6.0, 7, 8, [0], True, [["a", "b", "mac", True]], [9]]],
    "rate": [4.0],
    "limit": [4.5],
    "progress": [[[True, True], [1.0, 2.0, 3.0, 12.0], [4, 5, 6, True], [7.0, 8.0, 9.0, 10.0, 11.0]]],
}


@pytest.mark.parametrize("value", [RECORD, RECORD.progress, RECORD.allocation, ROUTE, PROGRESS, FORECAST])
def test_the_example_has_no_field_at_its_default(value):
    defaults = {field.name: field.default for field in fields(value)} if is_dataclass(value) else value._field_defaults
    assert [name for name, default in defaults.items() if getattr(value, name) == default] == []


def test_a_record_is_written_in_the_stored_form():
    rows = {name: list(map(kind.row, kind.values(RECORD))) for name, kind in KINDS.items()}
    assert json.loads(to_json([head_of(RECORD), rows])) == [HEAD, ROWS]


def test_a_head_from_0_2_0_reads_without_the_later_keys():
    later = "class", "window", "lost_entries", "source_bytes", "gained_count", "job", "burst", "owner", "given_weight"
    record = record_from({key: value for key, value in HEAD.items() if key not in later}, ROWS)
    assert (record.gained_count, record.burst) == (0, None)
    assert record.progress.flows[0].lost_entry
    assert (record.priority_class, record.progress.window, record.source_bytes) == (None, Window(), {})


def test_the_stored_form_reads_as_the_whole_record_but_for_the_turn_and_the_backlog_which_are_observed_anew():
    progress = replace(RECORD.progress, flows=(PROGRESS._replace(backlog_bytes=None),), turn=None)
    assert vars(record_from(HEAD, ROWS)) == vars(replace(RECORD, progress=progress))
