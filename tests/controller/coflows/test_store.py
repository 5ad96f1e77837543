import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from controller.api.service import RefusalError
from controller.coflows.store import SCHEMA_VERSION, Store
from tests.controller.rig import Rig, flow
from topology.errors import InputError
from topology.generators import switch


def test_a_coflow_is_stored_before_any_switch_hears_of_it(tmp_path):
    rig = Rig(database=tmp_path / "db")

    def check():
        with closing(sqlite3.connect(tmp_path / "db")) as database:
            assert not rig.coflow_entries() or database.execute("SELECT * FROM coflows").fetchall()

    rig.after_each_event = check
    assert rig.register(flow(1, 32))["state"] == "active"


def test_a_database_that_cannot_be_written_refuses_the_coflow(tmp_path):
    rig = Rig(database=tmp_path / "db")
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        database.execute("CREATE TRIGGER full BEFORE INSERT ON coflows BEGIN SELECT RAISE(FAIL, 'disk full'); END")
    with pytest.raises(RefusalError, match="disk full"):
        rig.register(flow(1, 32))
    assert (rig.coflow_entries(), rig.health()["coflows"]) == ([], 0)


def test_the_history_is_bounded_and_paged_and_keeps_live_coflows():
    rig = Rig(history=3)
    live = rig.register(flow(1, 32))
    ended = [rig.end(rig.register(flow(2, 31)), "cancelled")["id"] for _ in range(5)]
    first = rig.api.coflows(None, None, 2)
    second = rig.api.coflows(None, first.next, 2)
    assert ([c["id"] for c in first.coflows + second.coflows], second.next) == ([*ended[:1:-1], live["id"]], None)
    assert [c["id"] for c in rig.api.coflows("active", None, 9).coflows] == [live["id"]]


def version_1(path, change=""):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(Path(__file__).with_name("version-1.sql").read_text() + change)
        return [json.loads(row) for (row,) in database.execute("SELECT summary FROM coflows ORDER BY serial DESC")]


def test_a_database_of_version_1_lists_what_it_listed_and_keeps_its_pages(tmp_path):
    listed = version_1(tmp_path / "db")
    rig = Rig(database=tmp_path / "db")
    rig.restart()
    for old, new in zip(listed, rig.api.coflows(None, None, 9).coflows, strict=True):
        assert len(new["bottleneck_links"]) == len(old.pop("bottleneck_links"))  # numbered as in the present view
        assert new.items() >= old.items()
    assert rig.api.coflows(None, None, 1).next == "5"


def test_a_migration_that_fails_leaves_the_database_as_it_was(tmp_path):
    version_1(tmp_path / "db", "UPDATE coflows SET record = '{}' WHERE serial = 5;")
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        before = list(database.iterdump())
        with pytest.raises(InputError, match=r"coflow a6309a766392 in .* is damaged"):
            Store(str(tmp_path / "db"), 9)
        assert (list(database.iterdump()), database.execute("PRAGMA user_version").fetchone()) == (before, (1,))


def test_a_wide_coflow_is_not_written_again_for_one_flows_progress_or_for_a_small_coflow(tmp_path):
    rig = Rig(switch(4, 1e9), database=tmp_path / "db")
    wide = rig.register(*(flow(1, 2, 10**6, dst_port=port) for port in range(1, 401)))
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        database.executescript(f"""
            CREATE TABLE written (kind, first_flow);
            CREATE TRIGGER note AFTER UPDATE ON pages WHEN new.coflow = '{wide["id"]}'
            BEGIN INSERT INTO written VALUES (new.kind, new.first_flow); END;
        """)
        rig.run(1)
        rig.core.coflows.ledger.save(rig.now_s, with_counters=True)
        rig.fakes.transfer(wide["flows"][300], 1000)
        database.executescript("DELETE FROM written")
        small = rig.register(flow(1, 3, 10**6))
        assert rig.status(wide)["state"] == "waiting"
        rig.end(small, "cancelled")
        rig.run(0.5)
        rig.core.coflows.ledger.save(rig.now_s, with_counters=True)
        written = database.execute("SELECT * FROM written WHERE kind NOT IN ('rate', 'limit')").fetchall()
    assert written == [("progress", 256)]
    rig.restart()
    assert rig.status(wide)["delivered_bytes"] == 1000


def test_the_history_leaves_no_pages_behind(tmp_path):
    rig = Rig(switch(2), database=tmp_path / "db", history=1)
    last = [rig.end(rig.register(flow(1, 2)), "cancelled") for _ in range(3)][-1]
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        assert database.execute("SELECT DISTINCT coflow FROM pages").fetchall() == [(last["id"],)]


def test_reading_a_coflow_changes_no_record(rig):
    coflow = rig.register(flow(1, 32))
    rig.fakes.set_link(rig.fakes.end_towards("t1.0", "a1.0"), False)
    rig.run(0.1)
    record = rig.core.coflows.ledger.live[coflow["id"]]
    assert rig.status(coflow)["flows"][0]["links"] != coflow["flows"][0]["links"]
    assert rig.core.coflows.ledger.live[coflow["id"]] is record
    assert list(record.flow(0).route.links) == coflow["flows"][0]["links"]


def test_a_database_of_version_1_opens_whole(tmp_path):
    version_1(tmp_path / "db")
    rig = Rig(database=tmp_path / "db")
    live, ended = map(rig.status, rig.api.coflows(None, None, 9).coflows)
    assert (ended["state"], ended["delivered_bytes"], ended["flows"][0]["id"]) == ("completed", 10**8, "first")
    assert (live["state"], live["delivered_bytes"], live["flows"][0]["dst_port"]) == ("active", 10**8, 5001)
    assert [f"{switch.dpid:016x}" for switch, _ in rig.path(live["flows"][0])] == live["flows"][0]["path"][1:-1]
    assert rig.register(flow(1, 32, 10**10, dst_port=5001), key="kept")["id"] == live["id"]


@pytest.mark.parametrize(
    ("change", "message"),
    [(f"PRAGMA user_version = {SCHEMA_VERSION + 1}", "later CoRBA"), ("PRAGMA application_id = 7", "other program")],
)
def test_a_database_that_is_not_ours_to_read_is_refused_untouched(tmp_path, change, message):
    Store(str(tmp_path / "db"), 1).close()
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        database.execute(change)
    before = (tmp_path / "db").read_bytes()
    with pytest.raises(InputError, match=message):
        Store(str(tmp_path / "db"), 1)
    assert (tmp_path / "db").read_bytes() == before


def test_two_controllers_cannot_share_a_database(tmp_path):
    with closing(Store(str(tmp_path / "db"), 1)), pytest.raises(OSError, match="another controller"):
        Store(str(tmp_path / "db"), 1)


def test_an_end_that_could_not_be_stored_is_stored_later(tmp_path):
    rig = Rig(switch(2), database=tmp_path / "db")
    coflow = rig.register(flow(1, 2))
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        database.execute("CREATE TRIGGER full BEFORE INSERT ON coflows BEGIN SELECT RAISE(FAIL, 'disk full'); END")
        rig.end(coflow, "cancelled")
        rig.run(2)
        assert rig.status(coflow)["state"] == "cancelled"
        database.execute("DROP TRIGGER full")
    rig.run(6)
    rig.restart()
    assert rig.status(coflow)["state"] == "cancelled"


def test_a_retry_finds_a_coflow_that_ended_before_it_was_stored():
    rig = Rig(switch(2))
    answers = [rig.ask(flow(1, 1), key="k") for _ in range(2)]
    assert len({rig.answer(answer)["id"] for answer in answers}) == 1


def test_a_coflow_ends_though_its_controller_died_just_after_its_last_flow(tmp_path):
    rig = Rig(switch(2, 1e9), database=tmp_path / "db", enforcement="none")
    coflow = rig.register(flow(1, 2, 10**6))
    rig.fakes.transfer(coflow["flows"][0], 10**6)
    while not rig.status(coflow)["flows"][0]["done"]:
        rig.run(0.025)
    rig.restart()
    assert rig.status(coflow)["state"] == "completed"
