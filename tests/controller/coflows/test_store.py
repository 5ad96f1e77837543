import json
import os
import sqlite3
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest

from controller.api.service import RefusalError
from controller.coflows.ledger.store import SCHEMA_VERSION, Store
from tests.controller.fabric.test_fabric import greet
from tests.controller.rig import Rig, flow
from topology.errors import InputError
from topology.generators import switch


def test_a_registration_and_an_end_are_answered_only_once_they_are_stored():
    rig = Rig(switch(2))
    rig.writer.is_stuck = True
    answer = rig.ask(flow(1, 2))
    rig.run(1)
    assert (answer.done(), bool(rig.coflow_entries())) == (False, True)
    rig.writer.is_stuck = False
    coflow = rig.answer(answer)
    rig.writer.is_stuck = True
    with pytest.raises(RefusalError, match="the database did not confirm it"):
        rig.end(coflow, "cancelled")


def test_a_database_that_is_stuck_holds_up_no_reroute_and_no_read_and_says_so():
    rig = Rig()
    [sent] = (coflow := rig.register(flow(1, 32)))["flows"]
    rig.writer.is_stuck = True
    rig.fakes.set_link(rig.path(sent)[1], False)
    rig.run(0.1)
    assert rig.path(sent)
    rig.run(2.5)
    assert [listed["id"] for listed in rig.api.coflows("active", None, 9).coflows] == [coflow["id"]]
    assert "a write to the database has taken over 2 s" in rig.fault()
    rig.writer.is_stuck = False
    rig.run(0.1)
    assert rig.health()["status"] == "ok"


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
    greet(rig)  # or the links to hosts that have not spoken would have no position
    assert listed[0].pop("reason") is None  # it had been idle for 5 s, which now has its diagnosis
    for old, new in zip(listed, rig.api.coflows(None, None, 9).coflows, strict=True):
        assert len(new["bottleneck_links"]) == len(old.pop("bottleneck_links"))  # numbered as in the present view
        assert {key: new[key] for key in old} == old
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
        rig.save_counters()
        rig.fakes.transfer(wide["flows"][300], 1000)
        database.executescript("DELETE FROM written")
        small = rig.register(flow(1, 3, 10**6))
        assert rig.status(wide)["state"] == "waiting"
        rig.end(small, "cancelled")
        rig.run(0.5)
        rig.save_counters()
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


@pytest.mark.parametrize("alias", [os.symlink, os.link])
def test_another_name_does_not_get_past_the_lock(tmp_path, alias):
    with closing(Store(str(tmp_path / "db"), 1)):
        alias(tmp_path / "db", tmp_path / "other")
        with pytest.raises(OSError, match="another controller"):
            Store(str(tmp_path / "other"), 1)


@pytest.mark.parametrize("state", ["cancelled", "completed"])
def test_an_end_that_cannot_be_stored_is_refused_until_it_is(tmp_path, state):
    rig = Rig(switch(2), database=tmp_path / "db")
    coflow = rig.register(flow(1, 2))
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        database.execute("CREATE TRIGGER full BEFORE INSERT ON coflows BEGIN SELECT RAISE(FAIL, 'disk full'); END")
        for _ in range(2):
            with pytest.raises(RefusalError, match=r"a restart would undo that: .* disk full") as refusal:
                rig.end(coflow, state)
            rig.run(5)
        assert (refusal.value.status, rig.status(coflow)["state"], rig.coflow_entries()) == (503, state, [])
        assert "disk full" in rig.fault()
        database.execute("DROP TRIGGER full")
    rig.run(1.1)
    assert rig.health()["status"] == "ok"
    rig.restart()
    assert rig.end(coflow, state)["state"] == state


def test_a_database_that_is_read_only_is_refused_at_the_start(tmp_path):
    Store(str(tmp_path / "db"), 1).close()
    with open(tmp_path / "db", "r+b") as file:  # root may write anything, but for a file of a later write version
        file.seek(18)
        file.write(b"\3")
    with pytest.raises(InputError, match="readonly database; let the controller write"):
        Store(str(tmp_path / "db"), 1)


def test_a_lock_at_the_start_is_no_mistake_in_the_configuration(tmp_path, monkeypatch):
    """So that systemd tries again."""
    Store(str(tmp_path / "db"), 1).close()
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        database.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
        monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, timeout=0))
        with pytest.raises(OSError, match="database is locked; end the other program's transaction"):
            Store(str(tmp_path / "db"), 1)


def test_whichever_page_is_damaged_the_start_says_so(tmp_path):
    rig = Rig(switch(2), database=tmp_path / "db")
    rig.end(rig.register(*(flow(1, 2, dst_port=port) for port in range(1, 40))), "cancelled")
    rig.register(flow(1, 2), key="k")
    rig.kill()
    whole = (tmp_path / "db").read_bytes()
    for start in range(0, len(whole), 4096):
        first = max(start, 100)  # the file's header says whose it is
        (tmp_path / "db").write_bytes(whole[:first] + b"x" * (start + 4096 - first) + whole[start + 4096 :])
        with pytest.raises(InputError, match="is damaged"):
            rig.restart()


@pytest.mark.parametrize("damage", ["UPDATE pages SET flows = '[7]'", "DELETE FROM pages WHERE kind = 'route'"])
def test_a_row_that_is_damaged_later_is_a_503_that_names_it(tmp_path, damage):
    rig = Rig(switch(2), database=tmp_path / "db")
    coflow = rig.end(rig.register(flow(1, 2)), "cancelled")
    rig.run(3)
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        database.executescript(damage)
    with pytest.raises(RefusalError, match=f"coflow {coflow['id']} in .* is damaged") as refusal:
        rig.status(coflow)
    assert (refusal.value.status, refusal.value.cause) == (503, rig.fault())


def test_after_the_clock_steps_back_the_oldest_history_still_goes_first_and_flows_still_end(tmp_path):
    rig = Rig(switch(3, 1e9), database=tmp_path / "db", history=2, prepare=lambda rig: rig.pass_time(10**6))
    for _ in range(2):
        rig.end(rig.register(flow(1, 2)), "cancelled")
    live = rig.register(flow(1, 3, 10**6))
    rig.fakes.transfer(live["flows"][0], 10**6)
    rig.run(0.4)
    rig.save_counters()
    rig.pass_time(-(10**6))
    rig.restart()
    assert "the clock is 1,000,000 s behind" in rig.fault()
    rig.run(1)
    assert (rig.status(live)["state"], rig.status(live)["measured_cct_s"] < 1) == ("completed", True)
    new = rig.end(rig.register(flow(1, 2), key="k"), "cancelled")["id"]
    rig.run(3)
    assert [each["id"] for each in rig.api.coflows(None, None, 9).coflows] == [new, live["id"]]
    assert rig.register(flow(1, 2), key="k")["id"] == new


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


def test_a_key_is_found_for_as_long_as_it_is_in_the_history_and_a_new_one_costs_no_read(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.coflows.ledger.store._SPARE_KEYS", 0)
    rig = Rig(switch(2), database=tmp_path / "db", history=2)
    ids = [rig.register(flow(1, 1), key=f"k{number}")["id"] for number in range(12)]
    assert len(rig.store._keys) < 8
    for _ in "before", "after a restart":
        found = [rig.store.find_by_key(f"k{number}") for number in range(12)]
        assert [each and each.id for each in found] == [None] * 10 + ids[10:]
        rig.restart()
    monkeypatch.setattr(rig.store._database, "read", None)
    assert rig.store.find_by_key("new") is None
