import json
import os
import pty
import subprocess
import sys
import time
from pathlib import Path

import pytest

from controller.api.service import Page
from tests.controller.api.fake_service import FLOWS, TOKEN, UNSIZED, FakeService, serving
from tests.corba.cli.test_local import corba  # noqa: F401

NAME = "[red]a\x1b[2J"


@pytest.fixture
def ask(corba, live_controller, monkeypatch):  # noqa: F811
    monkeypatch.setenv("CORBA_URL", live_controller.url)
    return corba


def test_a_coflow_is_submitted_listed_and_awaited(ask, live_controller):
    submit = ("submit", "-", "--algorithm", "ecmp", "--idempotency-key", "from the command line")
    coflow = ask(*submit, "--json", stdin=json.dumps({"name": NAME, "flows": FLOWS})).json
    shown = rf"Coflow {coflow['id']} ([red]a\x1b[2J)"
    again = ask(*submit, stdin=json.dumps({"name": NAME, "flows": FLOWS}))
    assert again.lines[2].startswith("10.0.0.1 10.0.0.2 1 kB 0%") and f"{shown}: active" in again.lines
    assert ask("status", "--state", "active").lines[2].startswith(rf"{coflow['id']} [red]a\x1b[2J active 1 1 kB 0%")
    assert [each["id"] for each in ask("status", "--limit", 1, "--json").json["coflows"]] == [coflow["id"]]
    assert ask("wait", coflow["id"], "--timeout", 0).status == 1

    live_controller.deliver(coflow)
    waited = ask("wait", coflow["id"])
    assert (waited.status, waited.err) == (0, "") and waited.out.startswith(f"{shown}: completed in ")
    assert ask("status", coflow["id"]).lines[2].startswith("10.0.0.1 10.0.0.2 1 kB 100% done")


def test_terms_are_given_as_options_and_shown(ask, live_controller):
    first = live_controller.client.submit(FLOWS)["id"]
    stdin = json.dumps({"weight": 2, "flows": [FLOWS[0] | {"dst": "10.0.0.3", "size": "1 GB"}]})
    refused = ask("submit", "-", "--deadline", "500ms", stdin=stdin)
    assert refused.status == 1 and "0.5 s cannot be promised; the earliest" in refused.err
    taken = ask("submit", "-", "--deadline", "2min", "--after", first, stdin=stdin)
    assert taken.lines[-1] == f"Terms: weight 2; deadline 120 s, promised; after {first}"
    for option, value in ("--weight", "0"), ("--deadline", "soon"), ("--after", ""):
        bad = ask("submit", "-", option, value, stdin=stdin)
        assert bad.status == 2 and bad.err.startswith(f"error: {option}: ")


def test_waiting_for_a_cancelled_coflow_fails(ask, live_controller):
    coflow_id = live_controller.client.submit(FLOWS)["id"]
    assert ask("cancel", coflow_id).lines[0] == f"Coflow {coflow_id}: cancelled"
    waited = ask("wait", coflow_id, "--json")
    assert (waited.status, json.loads(waited.out)["state"]) == (1, "cancelled")


def test_a_terminal_gets_a_progress_bar(live_controller):
    coflow = live_controller.client.submit([FLOWS[0] | {"size": "10 MB"}])
    time.sleep(coflow["cct_s"])  # bytes that come faster than the meter's rate are counted as dropped
    live_controller.deliver(coflow, 0.5)
    screen, terminal = pty.openpty()
    command = [Path(sys.executable).with_name("corba"), "wait", coflow["id"], "--url", live_controller.url]
    with subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as waiting:
        os.close(terminal)
        shown = b""
        while b"5.0/10.0 MB" not in shown:
            shown += os.read(screen, 4096)
        live_controller.client.complete(coflow["id"])
    os.close(screen)
    assert waiting.returncode == 0


def unsized_service(status=UNSIZED):
    service = FakeService()
    service.status, service.coflows = status, lambda *_: Page([status], None)
    return service


def test_unknown_and_outrun_sizes_are_shown_with_the_time_left(corba):  # noqa: F811
    service = unsized_service()
    with serving(service) as url:
        lines = corba("submit", "-", "--url", url, stdin="src,dst,size\n10.0.0.1,10.0.0.2,unknown").lines
        assert corba("status", "--url", url).lines[2] == "7 - active 2 unknown 3 MB 12.34 s 20 s -"
    assert service.calls[0][1].flows[0].size_bytes == "unknown"
    assert lines[2:4] == ["10.0.0.1 10.0.0.2 unknown 1 MB 8 Mbps -", "10.0.0.1 10.0.0.2 1 kB 2 MB 8 Mbps -"]
    assert lines[-1] == "3 MB of an unknown size delivered, about 12 s left; ecmp guessed a CCT of 20 s"


def test_a_controller_that_gives_no_time_left_is_understood(corba):  # noqa: F811
    status = {key: value for key, value in UNSIZED.items() if key not in ("eta_s", "size_unknown")} | {
        "bytes": 6_000_000
    }
    with serving(unsized_service(status)) as url:
        assert corba("status", "--url", url).lines[2] == "7 - active 2 6 MB 50% - 20 s -"
        assert corba("status", "7", "--url", url).lines[-1].startswith("50% of 6 MB delivered; ")
        assert "still active" in corba("wait", "7", "--url", url, "--timeout", 0).err


def test_the_status_shows_warnings_and_why_nothing_arrives(corba):  # noqa: F811
    service = unsized_service(UNSIZED | {"reason": "flows[0] never started"})
    service.health = lambda: {"status": "ok", "version": "1", "warnings": [NAME]}
    with serving(service) as url:
        lines, as_json = corba("status", "--url", url).lines, corba("status", "--url", url, "--json")
    assert lines[-2:] == ["7: flows[0] never started", r"Warning: [red]a\x1b[2J"]
    assert (len(json.loads(as_json.out)["coflows"]), as_json.err.strip()) == (1, lines[-1])


def test_the_progress_bar_has_the_time_left_even_with_no_size(corba, monkeypatch):  # noqa: F811
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("FORCE_COLOR", "1")
    with serving(unsized_service()) as url:
        shown = corba("wait", "7", "--url", url, "--timeout", 0).err
    assert "3.0/? MB" in shown and "about 12 s left" in shown


def test_the_topology_is_a_table(ask):
    lines = ask("topology").lines
    assert sum("1 Gbps port-speed" in line for line in lines) == 128
    assert lines[-1] == "Switches: 20; hosts: 32; links, each direction counted: 128"


@pytest.mark.parametrize(
    ("arguments", "flows", "status", "message"),
    [
        (["submit", "-"], [FLOWS[0] | {"dst": "10.0.2"}], 2, 'flows[0].dst: "10.0.2" is not the IPv4 address'),
        (["submit", "-", "--algorithm", "ecpm"], FLOWS, 2, 'perhaps you meant "ecmp"'),
        (["submit", "-"], FLOWS * 2, 1, "dst_port"),
        (["cancel", "nothing"], [], 2, 'no coflow "nothing"'),
    ],
)
def test_a_refusal_has_its_exit_status(ask, arguments, flows, status, message):
    result = ask(*arguments, stdin=json.dumps(flows))
    assert (result.status, result.out) == (status, "") and message in result.err


@pytest.mark.parametrize("words", ["submit -", "status", "wait 7", "cancel 7", "topology"])
def test_with_no_controller_a_command_says_where_it_looked(corba, monkeypatch, words):  # noqa: F811
    monkeypatch.setattr("corba.client.endpoint._FIRST_BACKOFF_S", 0)
    with serving(FakeService()) as url:
        pass
    result = corba(*words.split(), "--url", url, stdin=json.dumps(FLOWS))
    assert result.status == 1 and result.err.startswith(f"error: no controller at {url} (Connection refused)")


def test_the_token_may_come_from_a_file(corba, tmp_path):  # noqa: F811
    (tmp_path / "token").write_text(TOKEN)
    with serving(FakeService(), token=TOKEN) as url:
        assert "CORBA_TOKEN" in corba("status", "7", "--url", url).err
        assert corba("status", "7", "--url", url, "--token-file", tmp_path / "token", "--json").json["id"] == "7"
