"""Seeing who is ahead, and changing things, against the real controller."""

import re
import threading

import pytest
from playwright.sync_api import expect

from corba.client import Client
from tests.controller.api.dashboard.pages import ARROW, DASH, answer_with, button, cell, made_up, open_coflow, row_of
from tests.controller.api.fake_service import UNSIZED
from tests.controller.live import LiveController
from tests.controller.rig import flow
from topology.generators import leaf_spine


def drains(page, live):
    return [(drain["node"], drain["other"]) for drain in page.request.get(f"{live.url}/v1/drains").json()["drains"]]


@pytest.fixture
def rivals(live_controller):
    """Two coflows to one host. They keep sending, since one that is silent for 5 s loses its place."""

    def send():
        while not is_over.wait(0.1):
            live_controller.deliver(small, 1e-4)
            live_controller.deliver(large, 1e-5)

    small = live_controller.client.submit({"name": "small", "flows": [flow(1, 9, "50 GB")]})
    large = live_controller.client.submit({"name": "large", "flows": [flow(17, 9, "100 GB")]})
    is_over, sender = threading.Event(), threading.Thread(target=send)
    sender.start()
    yield small, large
    is_over.set()
    sender.join()


def test_who_is_ahead_is_named_with_the_link_and_a_new_weight_passes_them(page, live_controller, rivals):
    small, large = rivals
    open_coflow(page, live_controller, large)
    expect(page.locator("#ahead li")).to_have_text([re.compile(rf"small: about [\d.]+ min on f3 {ARROW} 10\.0\.0\.9")])
    expect(page.locator(".cable.wait")).to_have_count(1)
    expect(row_of(page, large)).to_contain_text("behind small")
    expect(cell(page.locator("#coflows"), "Name")).to_contain_text(["small", "large"])

    page.get_by_label("Weight", exact=True).fill("10")
    page.wait_for_event("response", lambda response: response.url.endswith(large["id"]))
    button(page, "Set weight").click()
    expect(page.locator("#change-outcome")).to_have_text("Its weight is now 10.")
    expect(cell(row_of(page, large), "Rank")).to_have_text("1")

    row_of(page, small).locator(".name").click()
    expect(page.get_by_label("Weight", exact=True)).to_have_value("1")
    page.locator("#ahead").get_by_role("link", name="large").click()
    expect(page.locator("#chosen-name")).to_have_text("large")

    page.get_by_label("Weight", exact=True).fill("-1")
    button(page, "Set weight").click()
    expect(page.locator("#change-outcome .refusal")).to_contain_text("weight")


def test_a_link_that_has_gone_is_left_out_of_a_route_and_of_a_wait(page, live_controller):
    ahead = [{"id": "2", "name": None, "seconds": 3, "link": None}]
    flows = [UNSIZED["flows"][0] | {"links": [None, 2]}]
    answer_with(page, [coflow := made_up("1", held_up_by=ahead, bottleneck_links=[None], flows=flows)])
    open_coflow(page, live_controller, coflow)
    expect(page.locator("#ahead li")).to_have_text(["Coflow 2: about 3 s"])
    expect(page.locator(".cable.route")).to_have_count(1)
    expect(page.locator(".cable.wait, .cable.bottleneck")).to_have_count(0)


def test_a_coflow_is_cancelled_only_once_that_is_confirmed(page, live_controller):
    coflow = live_controller.client.submit({"name": "doomed", "flows": [flow(1, 9)]})
    changes = []
    page.on("request", lambda request: request.method == "GET" or changes.append(request.method))
    open_coflow(page, live_controller, coflow)
    button(page, "Cancel coflow…").click()
    expect(page.get_by_role("dialog")).to_contain_text("Cancel doomed?")
    page.keyboard.press("Enter")  # on the harmless choice
    expect(page.get_by_role("dialog")).to_have_count(0)

    button(page, "Cancel coflow…").click()
    assert not changes
    button(page, "Cancel it").click()
    expect(cell(row_of(page, coflow), "State")).to_have_text("cancelled")
    expect(button(page, "Cancel coflow…")).to_be_hidden()
    assert changes == ["DELETE"]


def test_a_switch_and_a_link_are_drained_once_that_is_confirmed_and_undrained(page, live_controller):
    rack, other_rack, above = (f"{dpid:016x}" for dpid in (1, 3, 11))
    page.goto(live_controller.url)
    try:
        page.locator(".node.switch").first.click()
        expect(page.locator("#drain-node")).to_have_value(rack)
        assert drains(page, live_controller) == []
        button(page, "Drain it").click()
        expect(page.locator(".node.drained")).to_have_count(1)
        expect(page.locator("#repairs .warning")).to_contain_text(["10.0.0.1"])

        button(page, "Drain…").click()
        page.locator("#drain-node").select_option(label="f3")
        page.locator("#drain-other").select_option(label="Its link to f11")
        button(page, "Drain it").click()
        expect(page.locator("#repairs li")).to_have_count(2)
        assert set(drains(page, live_controller)) == {(rack, None), (other_rack, above)}

        button(page, "Undrain switch f1").click()
        expect(page.locator(".cable.drained")).to_have_count(1)
        button(page, f"Undrain link f3 {DASH} f11").click()
        expect(page.locator(".drained:is(.cable, .node)")).to_have_count(0)
        assert drains(page, live_controller) == []
    finally:
        for node, other in drains(page, live_controller):
            page.request.delete(f"{live_controller.url}/v1/drains?node={node}" + f"&other={other}" * bool(other))


@pytest.mark.parametrize("screen", ["desktop"])
def test_a_token_is_asked_for_and_its_refusals_are_shown_until_the_controller_goes(page, tmp_path):
    def log_in(token):
        page.get_by_label("Token", exact=True).fill(token)
        page.keyboard.press("Enter")

    (tmp_path / "token").write_text("operator")
    (tmp_path / "tokens").write_text("wall read reader\nann submit submitter\n")
    tokens = {"api_token_file": tmp_path / "token", "api_tokens": tmp_path / "tokens"}
    with LiveController(tmp_path, leaf_spine(2, 2, 2, 1e9), **tokens) as live:
        coflow = Client(live.url, "submitter").submit({"flows": [flow(1, 3)]})
        open_coflow(page, live, coflow)
        expect(page.locator("#connection")).to_have_text("locked")
        expect(page.get_by_role("alert")).to_be_hidden()
        log_in("wrong")
        expect(page.get_by_role("alert")).to_be_visible()
        log_in("reader")
        expect(page.locator("#chosen-note")).to_contain_text("owner ann")

        refusal = "the token of wall has the role read, and only"
        button(page, "Set weight").click()
        expect(page.locator("#change-outcome")).to_contain_text(refusal)
        page.locator(".node.switch").first.click()
        button(page, "Drain it").click()
        expect(page.get_by_role("dialog")).to_contain_text(refusal)
        button(page, "Leave it").click()

        button(page, "Change token").click()
        log_in("submitter")
        expect(page.locator("#connection")).to_have_text("live")
        page.reload()
        button(page, "Set weight").click()
        expect(page.locator("#change-outcome")).to_have_text("Its weight is now 1.")
        live.process.kill()
        expect(page.locator("#connection")).to_have_text("offline")
